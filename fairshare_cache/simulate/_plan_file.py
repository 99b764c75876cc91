"""Plans as JSON, and as Python to paste."""

import json
import os
from collections.abc import Hashable
from typing import Any
from uuid import UUID

from fairshare_cache import SHARED

from ._planner import Plan
from ._reading.source import read_text
from ._requests import InputError, quoted
from ._tenants import OpaqueTenant, printable, tenant_from_json, tenant_source, tenant_to_json, unique_labels

PLAN_FORMAT = "fairshare-cache-plan"
PLAN_VERSION = 1
_MAX_LISTED = 20
_LINE_LENGTH = 80


def plan_to_json(plan: Plan) -> dict[str, Any]:
    labels = unique_labels(plan.curves)
    return {
        "format": PLAN_FORMAT,
        "version": PLAN_VERSION,
        "maxsize": plan.maxsize,
        "reserves": {labels[tenant]: room for tenant, room in plan.reserves.items()},
        # JSON's keys are strings, so other tenants are spelled out here.
        "typed_tenants": {
            labels[tenant]: tenant_to_json(tenant) for tenant in plan.reserves if not isinstance(tenant, str)
        },
        "tenants": {
            labels[tenant]: {"requests": curve.requests, "hit_ratio_at_reserve": plan.hit_ratio(tenant)}
            for tenant, curve in plan.curves.items()
        },
    }


def plan_to_python(plan: Plan) -> str:
    imports: set[str] = set()
    lines: list[str] = []
    is_long = len(plan.reserves) > _MAX_LISTED
    for tenant, room in plan.reserves.items():
        parts = _parts(tenant)
        if any(isinstance(part, UUID) for part in parts):
            imports.add("from uuid import UUID")
        if SHARED in parts:
            imports.add("from fairshare_cache import SHARED")
        is_opaque = any(isinstance(part, OpaqueTenant) for part in parts)
        note = "  # only a description: put the tenant itself here" if is_opaque else ""
        item = f"{tenant_source(tenant)}: {room},{note}"
        # Several to a line, or a long plan would scroll the table away. A comment ends its line.
        if is_long and lines and lines[-1].endswith(",") and len(lines[-1]) + len(item) < _LINE_LENGTH:
            lines[-1] += f" {item}"
        else:
            lines.append(f"    {item}")
    return "\n".join([*sorted(imports, reverse=True), "reserves = {", *lines, "}"])


def read_plan(path: str | os.PathLike[str]) -> dict[Hashable, float | str]:
    """The reserves in a file from `plan --json`, ready for `reserves=`. Integer tenants are integers."""
    try:
        try:
            document = json.loads(read_text(path), object_pairs_hook=_without_repeats)
        except json.JSONDecodeError as error:
            raise InputError(f"row {error.lineno}: not JSON ({error.msg}), as plan --json writes") from None
        return _reserves(document)
    except (ValueError, RecursionError) as error:
        raise InputError(printable(f"{os.fsdecode(path)}: {error}")) from None


def _reserves(document: object) -> dict[Hashable, float | str]:
    fields = document if isinstance(document, dict) else {}
    if fields.get("version", PLAN_VERSION) != PLAN_VERSION:
        raise InputError(
            f"the plan has format version {quoted(fields['version'])}, and this fairshare-cache reads "
            f"version {PLAN_VERSION}: use the release that wrote it"
        )
    reserves, typed = fields.get("reserves"), fields.get("typed_tenants", {})
    if not isinstance(reserves, dict) or not isinstance(typed, dict):
        raise InputError('a plan looks like {"reserves": {"acme": 200}}')
    for label, amount in reserves.items():
        if isinstance(amount, bool) or not isinstance(amount, int | float | str):
            raise InputError(
                f"the reserve of {quoted(label)} is {quoted(amount)}, not a number or percentage"
            )
    return {tenant_from_json(typed.get(label, label)): amount for label, amount in reserves.items()}


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, value in pairs:
        if name in fields:
            raise InputError(f"{quoted(name)} is given twice")
        fields[name] = value
    return fields


def _parts(tenant: Hashable) -> list[Hashable]:
    return [leaf for part in tenant for leaf in _parts(part)] if isinstance(tenant, tuple) else [tenant]
