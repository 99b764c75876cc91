"""Statistics, summed over the shards."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Hashable
from typing import Any

from .._remote import Steps
from .._stats import Stats
from ._encoding import decode
from ._server import Server


def totals(server: Server) -> Steps[Stats]:
    stats = yield from _summed(server, b"shard")
    return stats if stats.limit is not None else dataclasses.replace(stats, limit=math.inf)


def of_tenant(server: Server, tenant: bytes) -> Steps[Stats]:
    return _summed(server, b"tenant", tenant)


def by_tenant(server: Server) -> Steps[dict[Hashable, Stats]]:
    rows: defaultdict[bytes, dict[int, list[int]]] = defaultdict(dict)
    strangers = []  # each shard's row for a tenant that it has not met
    for shard in server.shards:
        cursor = None
        while cursor != b"":
            _, cursor, page, default_limit = yield from server.finish(
                "stats", shard, b"tenants", cursor or b""
            )
            for name, row in page:
                rows[name][shard] = row
        strangers.append([0] * 9 + [default_limit])
    return {
        decode(name): _add([found.get(shard, strangers[shard]) for shard in server.shards])
        for name, found in rows.items()
    }


def _summed(server: Server, *subject: bytes) -> Steps[Stats]:
    rows = []
    for shard in server.shards:
        rows.append((yield from server.finish("stats", shard, *subject))[1])
    return _add(rows)


def _add(rows: list[list[int]]) -> Stats:
    columns: list[Any] = [sum(column) for column in zip(*rows, strict=True)]
    if any(row[-1] < 0 for row in rows):
        columns[-1] = None
    return Stats(*columns)
