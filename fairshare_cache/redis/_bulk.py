"""The operations that go through many entries, shard by shard and a batch at a time."""

from collections.abc import Callable, Hashable
from typing import Any

from .._core.backend import Steps
from .._core.mapping import UNSET
from .._core.tags import checked_tag
from ._encoding import decode
from ._layout import tag_digests, tenant_prefix
from ._sealing import RejectedValueError
from ._table import Table


class Bulk:
    """A tenant of `UNSET` stands for all."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._server = table.server

    def popitem(self) -> Steps[Any]:
        for start in b"", b"m:":  # the second takes any member of the index
            for shard in self._server.shards:
                found, cursor = None, start
                while found != b"absent":
                    found, *row = yield from self._server.call_once("take_next", shard, cursor)
                    cursor = row[0] if found == b"again" else cursor
                    for pair in self._pairs([row] if found == b"present" else [], with_values=True):
                        return pair
        return UNSET

    def pop_first_of(self, tenant: Hashable, short_key: Callable[[Any], Any]) -> Steps[Any]:
        for shard in self._server.shards:
            cursor = None
            while cursor != b"":
                cursor, pairs = yield from self._page(shard, cursor or b"", tenant, with_values=False)
                for key, _ in pairs:
                    if (
                        short_key(key) is not UNSET
                        and (value := (yield from self._table.pop(key))) is not UNSET
                    ):
                        return short_key(key), value
        return UNSET

    def pairs(self, tenant: Hashable = UNSET, *, with_values: bool) -> Steps[list[tuple[Any, Any]]]:
        """The live entries of one tenant or all. Each that is there throughout is listed, once."""
        found = []
        for shard in self._server.shards:
            cursor = None
            while cursor != b"":
                cursor, pairs = yield from self._page(shard, cursor or b"", tenant, with_values=with_values)
                found += pairs
        return found

    def clear(self, tenant: Hashable = UNSET, function: bytes = b"") -> Steps[list[int]]:
        """Return how many entries the function has left in each shard."""
        self._table.uncached.void()
        prefix, name = self._selection(tenant)
        prefix += function if prefix else b""
        left = []
        for shard in self._server.shards:
            cursor = None
            while cursor != b"":
                _, cursor, count = yield from self._server.call(
                    "clear", shard, cursor or b"", prefix, name, function, tenant=name
                )
            left.append(count)
        return left

    def invalidate_tag(self, tag: object, tenant: Hashable = UNSET) -> Steps[int]:
        self._table.uncached.void()
        selection = tag_digests([checked_tag(tag)]), *self._selection(tenant)
        removed = 0
        for shard in self._server.shards:
            cursor = None
            while cursor != b"":
                _, cursor, count = yield from self._server.call_once(
                    "invalidate_tag", shard, cursor or b"", *selection, tenant=selection[-1]
                )
                removed += count
        return removed

    def expire(self) -> Steps[list[tuple[Any, Any]]]:
        expired = []
        for shard in self._server.shards:
            more = True
            while more:
                _, more, rows = yield from self._server.call_once("expire", shard)
                expired += self._pairs(rows, with_values=True)
        return expired

    def _page(
        self, shard: int, cursor: bytes, tenant: Hashable, *, with_values: bool
    ) -> Steps[tuple[bytes, list[tuple[Any, Any]]]]:
        prefix, name = self._selection(tenant)
        _, cursor, rows = yield from self._server.call("scan", shard, cursor, prefix, name, tenant=name)
        return cursor, self._pairs(rows, with_values=with_values)

    def _selection(self, tenant: Hashable) -> tuple[bytes, bytes]:
        if tenant is UNSET:
            return b"", b""
        name = self._table.keys.tenant(tenant)
        return tenant_prefix(name), name

    def _pairs(self, rows: list[list[bytes]], *, with_values: bool) -> list[tuple[Any, Any]]:
        pairs = []
        for entry_id, sealed in rows:
            try:
                key = decode(self._table.sealer.key_of(entry_id, sealed))
                pairs.append((key, self._table.sealer.unseal(entry_id, sealed) if with_values else None))
            except RejectedValueError as error:
                self._table.report(error)
        return pairs
