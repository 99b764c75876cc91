"""Events from what `cache.recording()` writes."""

import math
from collections import deque
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from cachetools import LRUCache

from .._requests import FOREVER, Event, InputError, quoted
from .._tenants import tenant_from_json
from .rows import Columns, Report, RowError, parse_size

RECORDING_FORMAT = "fairshare-cache-trace"
RECORDING_VERSION = 2
LOOKAHEAD = 50_000

_Entry = tuple[Hashable, str]


@dataclass(slots=True)
class _Line:
    event: str
    entry: _Entry
    size: float | None
    time: float
    ttl: float
    """What is left of the entry's life. For a miss, until a store answers it, none."""
    is_timed: bool


def read_recording(
    objects: Iterable[tuple[int, dict[str, Any]]], columns: Columns, report: Report
) -> Iterator[Event]:
    latest_sizes: LRUCache[Hashable, float] = LRUCache(LOOKAHEAD)
    lifetimes: LRUCache[_Entry, float] = LRUCache(LOOKAHEAD)
    for line in _with_stores_joined(_lines(objects, columns, report)):
        tenant, key = line.entry
        size: float = 1
        if columns.size is not None:
            # A miss that was never stored has no size, so it borrows its tenant's latest.
            size = latest_sizes[tenant] = latest_sizes.get(tenant, 1) if line.size is None else line.size
        ttl = line.ttl
        if 0 < ttl < FOREVER:
            # Should a replay miss what was a hit, the entry starts a whole life, not the rest of one.
            if line.event == "hit":
                ttl = max(ttl, lifetimes.get(line.entry, 0))
            lifetimes[line.entry] = ttl
        yield Event(tenant, key, size, line.time, ttl, line.event in ("hit", "miss") or not line.is_timed)


def _with_stores_joined(lines: Iterable[_Line]) -> Iterator[_Line]:
    """A store that answers misses gives them its size, and the last of them its lifetime, and is dropped."""
    delayed: deque[_Line] = deque()
    unanswered: dict[_Entry, deque[_Line]] = {}
    for line in lines:
        if line.event == "store" and line.entry in unanswered:
            for miss in unanswered.pop(line.entry):
                miss.size = line.size
            miss.ttl = line.ttl + max(0, line.time - miss.time)
            continue
        if line.event == "miss":
            unanswered.setdefault(line.entry, deque()).append(line)
        delayed.append(line)
        if len(delayed) > LOOKAHEAD:
            oldest = delayed.popleft()
            if oldest.event == "miss" and oldest.size is None:
                unanswered[oldest.entry].popleft()
                if not unanswered[oldest.entry]:
                    del unanswered[oldest.entry]
            yield oldest
    yield from delayed


def _lines(
    objects: Iterable[tuple[int, dict[str, Any]]], columns: Columns, report: Report
) -> Iterator[_Line]:
    is_timed = False
    start = latest = 0.0
    for row, fields in objects:
        if fields.get("format") == RECORDING_FORMAT:
            is_timed = _is_timed(row, fields.get("version"), columns)
            report.has_untimed_recording |= not is_timed
            start = latest  # recordings joined with cat each count from 0
            continue
        try:
            line = _parse(fields, columns, is_timed)
        except InputError as error:
            report.bad_row(row, error)
            continue
        line.time = latest = start + line.time
        report.recorded_lookups += line.event in ("hit", "miss")
        report.recorded_hits += line.event == "hit"
        yield line


def _is_timed(row: int, version: object, columns: Columns) -> bool:
    if version not in (1, RECORDING_VERSION):
        raise RowError(
            row,
            f"the recording has format version {quoted(version)}, and this fairshare-cache reads "
            f"versions 1 and {RECORDING_VERSION}: use the release that wrote it",
        )
    if version == 1 and columns.time is not None:
        raise RowError(row, "a version 1 recording has no times for --ttl to go by: make a new recording")
    return version != 1


def _parse(fields: dict[str, Any], columns: Columns, is_timed: bool) -> _Line:
    event, key = fields.get("event"), fields.get("key")
    if event not in ("hit", "miss", "store", "remove") or "tenant" not in fields or not isinstance(key, str):
        raise InputError(f"not a recorded hit, miss, store or removal: {quoted(fields)}")
    has_entry = event in ("hit", "store")
    size = parse_size(fields.get("size")) if has_entry else None
    time, ttl = 0.0, FOREVER
    if is_timed:
        time = _seconds(fields, "time")
        if not has_entry:
            ttl = 0
        elif "ttl" in fields:
            ttl = max(0, _seconds(fields, "ttl"))
    entry = columns.tenant_in(tenant_from_json(fields["tenant"])), key
    return _Line(event, entry, size, time, ttl, is_timed)


def _seconds(fields: dict[str, Any], name: str) -> float:
    value = fields.get(name)
    try:
        if isinstance(value, int | float) and math.isfinite(value):
            return value
    except OverflowError:
        pass
    raise InputError(f"the {name} {quoted(value)} is not a number of seconds")
