"""Tenants as JSON, as labels and as Python source. A name from a file is only ever data."""

import math
import unicodedata
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from uuid import UUID

from fairshare_cache import SHARED

from ._requests import InputError, quoted

_MAX_DEPTH = 50


@dataclass(frozen=True)
class OpaqueTenant:
    """A recorded tenant of a type that cannot be rebuilt from a file."""

    id: str
    description: str = field(compare=False)

    def __repr__(self) -> str:
        return self.description


def tenant_from_json(value: object, depth: int = 0) -> Hashable:
    match value:
        case str() | int() | None:
            return value
        case float() if math.isfinite(value):
            return int(value) if value.is_integer() else value
        case list() if depth < _MAX_DEPTH:
            return tuple(tenant_from_json(part, depth + 1) for part in value)
        case {"shared": True}:
            return SHARED
        case {"repr": str(description), "id": str(digest)}:
            return OpaqueTenant(digest, description)
        case {"uuid": str(text)}:
            try:
                return UUID(text)
            except ValueError:
                pass
    raise InputError(f"the tenant {quoted(value)} is not a string, a number or a list of them")


def tenant_to_json(tenant: Hashable) -> object:
    match tenant:
        case tuple():
            return [tenant_to_json(part) for part in tenant]
        case UUID():
            return {"uuid": str(tenant)}
        case OpaqueTenant():
            return {"repr": tenant.description, "id": tenant.id}
    return {"shared": True} if tenant is SHARED else tenant


def tenant_source(tenant: Hashable) -> str:
    """An expression for the tenant. An opaque one's description is quoted, since it could be any code."""
    if isinstance(tenant, tuple):
        return f"({', '.join(map(tenant_source, tenant))}{',' if len(tenant) == 1 else ''})"
    return repr(tenant.description if isinstance(tenant, OpaqueTenant) else tenant)


def tenant_text(tenant: Hashable) -> str:
    return repr(tenant) if tenant is SHARED else str(tenant)


def unique_labels(tenants: Iterable[Hashable]) -> dict[Hashable, str]:
    """A different text for each tenant. Strings keep theirs; 42 beside "42" becomes "42 (int)"."""
    tenants = list(tenants)
    taken = {tenant for tenant in tenants if isinstance(tenant, str)}
    labels = {}
    for position, tenant in enumerate(tenants):
        label = tenant_text(tenant)
        if not isinstance(tenant, str):
            if label in taken:
                label += f" ({type(tenant).__name__})"
            while label in taken:
                label += f" #{position}"
            taken.add(label)
        labels[tenant] = label
    return labels


def look_alikes(tenants: Iterable[Hashable]) -> tuple[str, str] | None:
    """Two names that differ only in letter case, outer spaces, a last dot or Unicode form, if any."""
    seen: dict[str, str] = {}
    for tenant in tenants:
        if isinstance(tenant, str):
            first = seen.setdefault(
                unicodedata.normalize("NFKC", tenant).strip().rstrip(".").casefold(), tenant
            )
            if first != tenant:
                return first, tenant
    return None


def printable(text: str, length: int | None = None) -> str:
    """`text` with control characters spelled out, and its middle dropped if it is over `length`."""
    if not text.isprintable():
        text = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
    if length is None or len(text) <= length:
        return text
    tail = (length - 3) // 2
    return f"{text[: length - 3 - tail]}...{text[-tail:]}"
