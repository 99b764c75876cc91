"""`RedisReservedCache` and its views, as mappings."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import closing
from contextvars import ContextVar
from typing import Any, Generic, NamedTuple, overload

from cachetools import Cache

from .._core.lifetimes import Duration, Lifetime
from .._core.mapping import UNSET, K, LiveItems, LiveValues, T, V
from .._core.shares import Amount
from .._core.stats import Stats
from .._core.view import ShortKey, TenantView
from . import _statistics
from ._base import CacheBase, ViewBase, found
from ._driver import SyncDriver
from ._observer import RedisObserver, dropping


class _Peeked(NamedTuple):
    value: Any


class RedisReservedCache(CacheBase[K, V], Cache[K, V], Generic[K, V]):
    """A `ReservedCache` on a Redis server, shared by every process that opens `name`.

    It is safe to share between threads. Every method raises a `redis.RedisError` if the server fails.
    """

    _driver_class = SyncDriver
    _driver: SyncDriver

    @classmethod
    def observe(cls, client: Any, name: str, *, timeout: Duration | None = UNSET) -> RedisObserver:
        """Return the statistics of an existing cache, without its settings or secret. It changes nothing."""
        return RedisObserver(name, cls._new_driver(client, name, timeout))

    @classmethod
    def drop(cls, client: Any, name: str) -> bool:
        """Remove a cache with its settings, and return whether there was one. Stop its workers first."""
        driver: SyncDriver = cls._new_driver(client, name)
        with closing(driver):
            return driver.run(dropping(name))

    def open(self) -> None:
        """Apply the settings now, as the first use otherwise would, and reach them."""
        self._driver.run(self._opening())

    def close(self) -> None:
        """Close the connections that the cache opened. The client's own and the entries stay."""
        self._driver.close()

    def __getitem__(self, key: K) -> V:
        value: V = self._driver.run(self._table.get(key), self._fail_fast)
        return self.__missing__(key) if value is UNSET else value

    @overload
    def get(self, key: K) -> V | None: ...
    @overload
    def get(self, key: K, default: V | T) -> V | T: ...
    def get(self, key: K, default: Any = None) -> Any:
        value: V = self._driver.run(self._table.get(key), self._fail_fast)
        return default if value is UNSET else value

    def __setitem__(self, key: K, value: V) -> None:
        self._driver.run(self._table.set(key, value), self._fail_fast)

    def set(self, key: K, value: V, *, ttl: Lifetime = UNSET, tags: Iterable[str] = ()) -> None:
        """Store a value with a lifetime or tags of its own. With `ttl=None` it never expires."""
        self._driver.run(self._table.set(key, value, ttl, tags), self._fail_fast)

    def add(self, key: K, value: V, *, ttl: Lifetime = UNSET, tags: Iterable[str] = ()) -> bool:
        """Store a value only if the key is absent, and return whether it was."""
        return self._driver.run(self._table.add(key, value, ttl, tags), self._fail_fast)

    def touch(self, key: K, *, ttl: Lifetime = UNSET) -> bool:
        """Give an entry a new lifetime, and return whether there was one."""
        return self._driver.run(self._table.touch(key, ttl), self._fail_fast)

    def modify(self, key: K, function: Callable[[V], V]) -> V:
        """Replace a value with `function(value)`, keeping its lifetime and tags, and return the new one.

        If another process changes the value first, `function` runs again.
        """
        value: V = found(self._driver.run(self._table.modify(key, function), self._fail_fast), UNSET, key)
        return value

    def invalidate_tag(self, tag: str) -> int:
        """Remove every tenant's entries with the tag, and return their number."""
        return self._invalidate_tag(tag, UNSET)

    def setdefault(self, key: K, default: V = None) -> V:  # type: ignore[assignment]
        value: V = self._driver.run(self._table.setdefault(key, default), self._fail_fast)
        return value

    def __delitem__(self, key: K) -> None:
        if not self._driver.run(self._table.delete(key)):
            raise KeyError(key)

    def pop(self, key: K, default: T = UNSET) -> V | T:
        value: V | T = found(self._driver.run(self._table.pop(key)), default, key)
        return value

    def popitem(self) -> tuple[K, V]:
        """Remove and return the entry that would be evicted next, or any if all are within reserves."""
        pair: tuple[K, V] = found(self._driver.run(self._bulk.popitem()), UNSET, "the cache is empty")
        return pair

    def clear(self) -> None:
        self._driver.run(self._bulk.clear())

    def __contains__(self, key: object) -> bool:
        return self._peek(key) is not None

    def __iter__(self) -> Iterator[K]:
        return iter([key for key, _ in self._driver.run(self._bulk.pairs(with_values=False))])

    def __len__(self) -> int:
        return self.stats().entries

    def items(self) -> LiveItems[K, V]:
        return LiveItems(self)

    def values(self) -> LiveValues[V]:
        return LiveValues(self)

    @property
    def maxsize(self) -> float:
        """The capacity of the cache, as the server now has it."""
        maxsize: float = self._driver.run(self._server.open()).given["maxsize"]
        return maxsize

    @property
    def currsize(self) -> float:
        """The total size of the live entries."""
        return self.stats().size

    def for_tenant(self, tenant: Hashable | ContextVar[Any]) -> "RedisTenantView[Any, V]":
        """Return a mapping in which `view[k]` is `cache[tenant, k]`. A `ContextVar` is read at each use."""
        return RedisTenantView(self, tenant)

    def stats(self) -> Stats:
        """Return the statistics of the whole cache, from all processes."""
        return self._driver.run(_statistics.totals(self._server))

    def tenant_stats(self) -> dict[Any, Stats]:
        """Return the statistics of named tenants, those with entries, and those that left lately."""
        return self._driver.run(_statistics.by_tenant(self._server))

    def configure(
        self,
        *,
        maxsize: float = UNSET,
        reserves: Mapping[Any, Amount] | None = UNSET,
        default_reserve: Amount | None = UNSET,
        limits: Mapping[Any, Amount] | None = UNSET,
        default_limit: Amount | None = UNSET,
    ) -> None:
        """Change settings for every process. A mapping replaces the old one, and None restores a default."""
        self._driver.run(
            self._opening(
                maxsize=maxsize,
                reserves=reserves,
                default_reserve=default_reserve,
                limits=limits,
                default_limit=default_limit,
            )
        )

    def expire(self) -> list[tuple[K, V]]:
        """Drop the expired entries now, and return them as `(key, value)` pairs."""
        return self._driver.run(self._bulk.expire())

    def __copy__(self) -> Any:
        self.__reduce__()

    def _pairs(self) -> list[tuple[K, V]]:
        return self._driver.run(self._bulk.pairs(with_values=True))

    def _peek(self, key: object) -> _Peeked | None:
        value = self._driver.run(self._table.peek(key), self._fail_fast)
        return None if value is UNSET else _Peeked(value)

    def _pairs_of(self, tenant: Hashable, *, with_values: bool) -> list[tuple[K, V]]:
        return self._driver.run(self._bulk.pairs(tenant, with_values=with_values))

    def _pop_first_of(self, tenant: Hashable, short_key: ShortKey) -> Any:
        return self._driver.run(self._bulk.pop_first_of(tenant, short_key))

    def _clear_for_view(self, tenant: Hashable) -> None:
        self._driver.run(self._bulk.clear(tenant))

    def _invalidate_tag(self, tag: str, tenant: Hashable) -> int:
        return self._driver.run(self._bulk.invalidate_tag(tag, tenant))

    def _stats_for_view(self, tenant: Hashable) -> Stats:
        return self._driver.run(_statistics.of_tenant(self._server, self._keys.tenant(tenant)))


class RedisTenantView(ViewBase, TenantView[K, V]):
    """The `TenantView` of a `RedisReservedCache`."""
