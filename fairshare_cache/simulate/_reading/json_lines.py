"""Requests from JSON Lines: other programs' logs, and the cache's own recordings."""

import json
from collections.abc import Hashable, Iterable, Iterator
from itertools import chain
from typing import Any

from .._requests import Event, InputError, quoted
from .._tenants import tenant_from_json
from .recorded import RECORDING_FORMAT, read_recording
from .rows import Columns, Report, fold, parse_size, parse_time

_ABSENT: Any = object()
_REPEATED = "(a repeated field)"


def read_json_lines(
    lines: Iterable[str], rows_above: int, columns: Columns, report: Report
) -> Iterator[Event]:
    objects = _objects(lines, rows_above, report)
    first = next(objects, None)
    if first is None:
        return
    objects = chain([first], objects)
    if first[1].get("format") == RECORDING_FORMAT:
        yield from read_recording(objects, columns, report)
        return
    for row, fields in objects:
        try:
            event = _event(fields, columns)
        except InputError as error:
            report.bad_row(row, error)
        else:
            yield event


def _objects(lines: Iterable[str], rows_above: int, report: Report) -> Iterator[tuple[int, dict[str, Any]]]:
    is_recording = False
    decode = json.JSONDecoder(object_pairs_hook=_mark_repeats).decode
    for row, line in enumerate(lines, rows_above + 1):
        try:
            fields = decode(line)
        except (ValueError, RecursionError) as error:
            if not line.strip().strip("\x1a") or line.lstrip().startswith(("#", "//")):
                continue
            if is_recording and not line.endswith("\n"):
                return  # its writer was killed, or is still at work
            cause = error.msg if isinstance(error, json.JSONDecodeError) else "too deep, or a number too long"
            report.bad_row(row, f"not a JSON object on one line ({cause}): {quoted(line.strip())}")
            continue
        if not isinstance(fields, dict):
            report.bad_row(row, f"not a JSON object: {quoted(line.strip())}")
            continue
        is_recording = is_recording or fields.get("format") == RECORDING_FORMAT
        yield row, fields


def _mark_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A field given twice with two values is ambiguous, but only matters if it is one that is read."""
    fields = dict(pairs)
    if len(fields) < len(pairs):
        fields.update({name: _REPEATED for name, value in pairs if value != fields[name]})
    return fields


def _event(fields: dict[str, Any], columns: Columns) -> Event:
    tenant = columns.decoded_tenant_in(tenant_from_json(_required(fields, "tenant", columns.tenant)))
    key = _required(fields, "key", columns.key)
    size = 1
    if columns.size is not None:
        if columns.size_is_required or _find(fields, columns.size) is not _ABSENT:
            size = _required(fields, "size", columns.size)
    time = 0 if columns.time is None else parse_time(_required(fields, "time", columns.time))
    return Event(tenant, _hashable(key), parse_size(size), time)


def _required(fields: dict[str, Any], role: str, name: str) -> Any:
    value = _find(fields, name)
    if value is _ABSENT:
        raise InputError(
            f"no field is named {quoted(name)} among {quoted(list(fields), 200)}: "
            f"name the right one with --{role}-column"
        )
    if value is None or value == "":
        raise InputError(f"the {role} is empty")
    return value


def _find(fields: dict[str, Any], name: str) -> Any:
    """The field called `name` in any letter case, or the one at that dotted path."""
    wanted = fold(name)
    matches = [value for field, value in fields.items() if fold(field) == wanted]
    if len(matches) > 1 or (matches and matches[0] is _REPEATED):
        raise InputError(f"more than one field is named {quoted(name)}")
    if matches:
        return matches[0]
    outer, dot, inner = name.partition(".")
    nested = _find(fields, outer) if dot else None
    return _find(nested, inner) if isinstance(nested, dict) else _ABSENT


def _hashable(key: Any) -> Hashable:
    if isinstance(key, str) or type(key) is int:
        return key
    # In a tuple, so that it equals no string key.
    return (json.dumps(key, sort_keys=True),)
