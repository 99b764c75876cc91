"""Requests from the events that `cache.recording()` writes."""

from collections import deque
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from cachetools import LRUCache

from ._requests import InputError, Request, RowError, parse_size, quoted
from ._tenants import tenant_from_json

RECORDING_FORMAT = "fairshare-cache-trace"
RECORDING_VERSION = 1
LOOKAHEAD = 50_000


@dataclass(slots=True)
class _Lookup:
    row: int
    entry: tuple[Hashable, Hashable]
    size: float | None


def read_recording(
    objects: Iterable[tuple[int, dict[str, Any]]], *, sizes: bool
) -> Iterator[tuple[int, Request]]:
    latest_sizes: LRUCache[Hashable, float] = LRUCache(LOOKAHEAD)
    for lookup in _lookups(objects):
        tenant, key = lookup.entry
        size: float = 1
        if sizes:
            # A miss that was never stored has no size, so it borrows its tenant's latest.
            size = latest_sizes[tenant] = latest_sizes.get(tenant, 1) if lookup.size is None else lookup.size
        yield lookup.row, Request(tenant, key, size)


def _lookups(objects: Iterable[tuple[int, dict[str, Any]]]) -> Iterator[_Lookup]:
    """One lookup per hit or miss. A store gives its size to the misses before it, or else is a lookup."""
    delayed: deque[_Lookup] = deque()
    unanswered: dict[tuple[Hashable, Hashable], deque[_Lookup]] = {}
    for row, fields in objects:
        try:
            if fields.get("format") == RECORDING_FORMAT:
                _check_version(fields.get("version"))
                continue
            event, lookup = _parse(row, fields)
        except InputError as error:
            raise RowError(row, error) from None
        if event == "store" and lookup.entry in unanswered:
            for miss in unanswered.pop(lookup.entry):
                miss.size = lookup.size
            continue
        if event == "miss":
            unanswered.setdefault(lookup.entry, deque()).append(lookup)
        delayed.append(lookup)
        if len(delayed) > LOOKAHEAD:
            oldest = delayed.popleft()
            if oldest.size is None:
                unanswered[oldest.entry].popleft()
                if not unanswered[oldest.entry]:
                    del unanswered[oldest.entry]
            yield oldest
    yield from delayed


def _check_version(version: object) -> None:
    if version != RECORDING_VERSION:
        raise InputError(
            f"the recording has format version {quoted(version)}, and this fairshare-cache reads "
            f"version {RECORDING_VERSION}: use the release that wrote it"
        )


def _parse(row: int, fields: dict[str, Any]) -> tuple[str, _Lookup]:
    event, key = fields.get("event"), fields.get("key")
    if event not in ("hit", "miss", "store") or "tenant" not in fields or not isinstance(key, str):
        raise InputError(f"not a recorded hit, miss or store: {quoted(fields)}")
    size = None if event == "miss" else parse_size(fields.get("size"))
    return event, _Lookup(row, (tenant_from_json(fields["tenant"]), key), size)
