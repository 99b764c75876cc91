"""Statistics, summed over the shards, and the warning of a shard that grows too large."""

import contextlib
import dataclasses
import math
from collections import defaultdict
from collections.abc import Hashable
from typing import Any, Final, Protocol

from redis import RedisError

from .._core.backend import Steps
from .._core.stats import Stats
from ._encoding import decode
from ._health import logger
from ._layout import Placement
from ._scripts import request

SAFE_BYTES: Final = 250_000_000  # half of what `proto-max-bulk-len` lets a key be, by default
SAFE_ENTRIES: Final = 250_000  # both nodes stand still while they are copied
WARNING_SHARE: Final = 0.8

_BYTES_BETWEEN_WEIGHINGS: Final = 2_000_000
_BOOKKEEPING_BYTES: Final = 400  # of an entry, roughly
_LIMIT: Final = 9  # its place in a row, which has the fields of `Stats`; -1 stands for none


class Reporter(Protocol):
    shards: range

    def report(self, shard: int, *subject: bytes) -> Steps[Any]:
        """Return the reply of reports.lua, or None if the shard is empty."""


def totals(server: Reporter) -> Steps[Stats]:
    stats = yield from _summed(server, b"shard")
    return stats if stats.limit is not None else dataclasses.replace(stats, limit=math.inf)


def of_tenant(server: Reporter, tenant: bytes) -> Steps[Stats]:
    return _summed(server, b"tenant", tenant)


def by_tenant(server: Reporter) -> Steps[dict[Hashable, Stats]]:
    rows: defaultdict[bytes, dict[int, list[int]]] = defaultdict(dict)
    strangers = [_empty_row() for _ in server.shards]  # each shard's row for a tenant that it has not met
    for shard in server.shards:
        cursor = None
        while cursor != b"" and (reply := (yield from server.report(shard, b"tenants", cursor or b""))):
            _, cursor, page, strangers[shard][_LIMIT] = reply
            for name, row in page:
                rows[name][shard] = row
    return {
        decode(name): _add([found.get(shard, strangers[shard]) for shard in server.shards])
        for name, found in rows.items()
    }


def _summed(server: Reporter, *subject: bytes) -> Steps[Stats]:
    rows = []
    for shard in server.shards:
        reply = yield from server.report(shard, *subject)
        rows.append(reply[1] if reply else _empty_row())
    return _add(rows)


def _add(rows: list[list[int]]) -> Stats:
    columns: list[Any] = [sum(column) for column in zip(*rows, strict=True)]
    if any(row[_LIMIT] < 0 for row in rows):
        columns[_LIMIT] = None
    return Stats(*columns)


def _empty_row() -> list[int]:
    return [0] * len(dataclasses.fields(Stats))


def is_time_to_weigh(sealed: bytes) -> bool:
    """A signature serves as a random number, so short-lived workers do their part with no count kept."""
    return int.from_bytes(sealed[:4]) % _BYTES_BETWEEN_WEIGHINGS < len(sealed) + _BOOKKEEPING_BYTES


class SizeWarning:
    """A shard is two keys, and a cluster moves a key in one piece."""

    def __init__(self, layout: Placement) -> None:
        self._layout = layout
        self._has_warned = False

    def weigh(self, shard: int) -> Steps[None]:
        if self._has_warned:
            return
        with contextlib.suppress(RedisError):  # the store that led here has succeeded
            _, entries, size = yield request("weigh", self._layout, shard)
            if max(entries / SAFE_ENTRIES, size / SAFE_BYTES) >= WARNING_SHARE:
                self._has_warned = True
                logger.warning(
                    "A shard of the cache %r holds %d entries and about %d MB. Past %d entries or %d MB, "
                    "moving it within a cluster can stall or fail. "
                    "Lower maxsize, or use a new name with more shards",
                    self._layout.name,
                    entries,
                    size // 1_000_000,
                    SAFE_ENTRIES,
                    SAFE_BYTES // 1_000_000,
                )
