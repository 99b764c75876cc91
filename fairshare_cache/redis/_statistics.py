"""Statistics, summed over the shards."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Hashable
from typing import Any, Final, Protocol

from .._core.backend import Steps
from .._core.stats import Stats
from ._encoding import decode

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
