"""`AsyncRedisReservedCache` and its views. Methods have the mapping's names where Python can await them."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable, Hashable, Iterable, Mapping
from contextvars import ContextVar
from typing import Any, Generic, NoReturn, overload

from .._core.backend import Steps
from .._core.lifetimes import Duration, Lifetime
from .._core.mapping import UNSET, K, T, V
from .._core.shares import Amount
from .._core.stats import Stats
from . import _statistics
from ._async_driver import AsyncDriver
from ._base import CacheBase, ViewBase, found
from ._observer import AsyncRedisObserver, dropping
from ._table import Table


class _AsyncMapping(ABC, Generic[K, V]):
    _driver: AsyncDriver
    _table: Table
    _fail_fast: bool

    @abstractmethod
    def _full_key(self, key: object) -> Any: ...

    @abstractmethod
    def _storable_key(self, key: object) -> Any: ...

    @abstractmethod
    def _listing(self, *, with_values: bool) -> Steps[list[tuple[Any, Any]]]: ...

    def _look_up_or_store(self, steps: Steps[T]) -> Awaitable[T]:
        return self._driver.run_async(steps, self._fail_fast)

    async def __getitem__(self, key: K) -> V:
        value: V = found(await self.get(key, UNSET), UNSET, key)
        return value

    @overload
    async def get(self, key: K) -> V | None: ...
    @overload
    async def get(self, key: K, default: V | T) -> V | T: ...
    async def get(self, key: K, default: Any = None) -> Any:
        value: V = await self._look_up_or_store(self._table.get(self._full_key(key)))
        return default if value is UNSET else value

    async def set(self, key: K, value: V, *, ttl: Lifetime = UNSET, tags: Iterable[str] = ()) -> None:
        """Store a value with a lifetime or tags of its own. With `ttl=None` it never expires."""
        await self._look_up_or_store(self._table.set(self._storable_key(key), value, ttl, tags))

    async def add(self, key: K, value: V, *, ttl: Lifetime = UNSET, tags: Iterable[str] = ()) -> bool:
        """Store a value only if the key is absent, and return whether it was."""
        return await self._look_up_or_store(self._table.add(self._storable_key(key), value, ttl, tags))

    async def touch(self, key: K, *, ttl: Lifetime = UNSET) -> bool:
        """Give an entry a new lifetime, and return whether there was one."""
        return await self._look_up_or_store(self._table.touch(self._full_key(key), ttl))

    async def modify(self, key: K, function: Callable[[V], V]) -> V:
        """Replace a value with `function(value)`, keeping its lifetime and tags, and return the new one.

        If another process changes the value first, `function` runs again.
        """
        value: V = found(
            await self._look_up_or_store(self._table.modify(self._full_key(key), function)), UNSET, key
        )
        return value

    async def setdefault(self, key: K, default: V = None) -> V:  # type: ignore[assignment]
        steps = self._table.setdefault(self._storable_key(key), default)
        value: V = await self._look_up_or_store(steps)
        return value

    async def update(self, pairs: Mapping[K, V] | Iterable[tuple[K, V]]) -> None:
        for key, value in dict(pairs).items():
            await self.set(key, value)

    async def delete(self, key: K) -> None:
        """`del cache[key]`."""
        if not await self._driver.run_async(self._table.delete(self._full_key(key))):
            raise KeyError(key)

    async def pop(self, key: K, default: T = UNSET) -> V | T:
        value: V | T = found(await self._driver.run_async(self._table.pop(self._full_key(key))), default, key)
        return value

    async def contains(self, key: object) -> bool:
        """`key in cache`."""
        return await self._look_up_or_store(self._table.peek(self._full_key(key))) is not UNSET

    async def keys(self) -> list[K]:
        return [key for key, _ in await self._driver.run_async(self._listing(with_values=False))]

    async def items(self) -> list[tuple[K, V]]:
        return await self._driver.run_async(self._listing(with_values=True))

    async def values(self) -> list[V]:
        return [value for _, value in await self.items()]

    async def __aiter__(self) -> AsyncIterator[K]:
        for key in await self.keys():
            yield key

    # Left out, these two would fall back on `__getitem__`, and loop for ever.
    def __contains__(self, key: object) -> NoReturn:
        raise TypeError("`in` cannot await; write `await cache.contains(key)`")

    def __iter__(self) -> NoReturn:
        raise TypeError("`for` cannot await; write `async for`, or `await cache.keys()`")


class AsyncRedisReservedCache(CacheBase[K, V], _AsyncMapping[K, V], Generic[K, V]):
    """`RedisReservedCache` over `redis.asyncio`. The two can share a name."""

    _driver_class = AsyncDriver
    _driver: AsyncDriver

    @classmethod
    def observe(cls, client: Any, name: str, *, timeout: Duration | None = UNSET) -> AsyncRedisObserver:
        """Return the statistics of an existing cache, without its settings or secret. It changes nothing."""
        return AsyncRedisObserver(name, cls._new_driver(client, name, timeout))

    @classmethod
    async def drop(cls, client: Any, name: str) -> bool:
        """Remove a cache with its settings, and return whether there was one. Stop its workers first."""
        driver: AsyncDriver = cls._new_driver(client, name)
        return await driver.run_async(dropping(name))

    async def open(self) -> None:
        """Apply the settings now, as the first use otherwise would, and reach them."""
        await self._driver.run_async(self._opening())

    async def popitem(self) -> tuple[K, V]:
        """Remove and return the entry that would be evicted next, or any if all are within reserves."""
        popped = await self._driver.run_async(self._bulk.popitem())
        pair: tuple[K, V] = found(popped, UNSET, "the cache is empty")
        return pair

    async def clear(self) -> None:
        await self._driver.run_async(self._bulk.clear())

    async def invalidate_tag(self, tag: str) -> int:
        """Remove every tenant's entries with the tag, and return their number."""
        return await self._driver.run_async(self._bulk.invalidate_tag(tag))

    async def length(self) -> int:
        """`len(cache)`."""
        return (await self.stats()).entries

    async def maxsize(self) -> float:
        """Return the capacity of the cache, as the server now has it."""
        maxsize: float = (await self._driver.run_async(self._server.open())).given["maxsize"]
        return maxsize

    async def currsize(self) -> float:
        """Return the total size of the live entries."""
        return (await self.stats()).size

    def for_tenant(self, tenant: Hashable | ContextVar[Any]) -> "AsyncRedisTenantView[Any, V]":
        """Return a view in which the key `k` is `(tenant, k)`. A `ContextVar` is read at each use."""
        return AsyncRedisTenantView(self, tenant)

    async def stats(self) -> Stats:
        """Return the statistics of the whole cache, from all processes."""
        return await self._driver.run_async(_statistics.totals(self._server))

    async def tenant_stats(self) -> dict[Any, Stats]:
        """Return the statistics of named tenants, those with entries, and those that left lately."""
        return await self._driver.run_async(_statistics.by_tenant(self._server))

    async def configure(
        self,
        *,
        maxsize: float = UNSET,
        reserves: Mapping[Any, Amount] | None = UNSET,
        default_reserve: Amount | None = UNSET,
        limits: Mapping[Any, Amount] | None = UNSET,
        default_limit: Amount | None = UNSET,
    ) -> None:
        """Change settings for every process. A mapping replaces the old one, and None restores a default."""
        await self._driver.run_async(
            self._opening(
                maxsize=maxsize,
                reserves=reserves,
                default_reserve=default_reserve,
                limits=limits,
                default_limit=default_limit,
            )
        )

    async def expire(self) -> list[tuple[K, V]]:
        """Drop the expired entries now, and return them as `(key, value)` pairs."""
        return await self._driver.run_async(self._bulk.expire())

    def _full_key(self, key: object) -> Any:
        return key

    def _storable_key(self, key: object) -> Any:
        return key

    def _listing(self, *, with_values: bool) -> Steps[list[tuple[Any, Any]]]:
        return self._bulk.pairs(with_values=with_values)


class AsyncRedisTenantView(ViewBase, _AsyncMapping[K, V]):
    """One tenant's part of a cache. Make one with `AsyncRedisReservedCache.for_tenant`."""

    def __init__(self, cache: AsyncRedisReservedCache[Any, V], tenant: Hashable | ContextVar[Any]) -> None:
        super().__init__(cache, tenant)
        self._table = cache._table
        self._bulk = cache._bulk
        self._driver = cache._driver
        self._fail_fast = cache._fail_fast

    async def popitem(self) -> tuple[K, V]:
        popped = await self._driver.run_async(self._bulk.pop_first_of(self.tenant, self._short_key))
        pair: tuple[K, V] = found(popped, UNSET, f"the tenant {self.tenant!r} has no entries")
        return pair

    async def clear(self) -> None:
        """Remove all the tenant's entries, whatever their keys."""
        await self._driver.run_async(self._bulk.clear(self.tenant))

    async def invalidate_tag(self, tag: str) -> int:
        """Remove the tenant's entries with the tag, of any function, and return their number."""
        return await self._driver.run_async(self._bulk.invalidate_tag(tag, self.tenant))

    async def length(self) -> int:
        """`len(view)`."""
        return len(await self.keys())

    async def stats(self) -> Stats:
        """Return the statistics of all the tenant's entries, whatever their keys."""
        tenant = self._table.keys.tenant(self.tenant)
        return await self._driver.run_async(_statistics.of_tenant(self._table.server, tenant))

    def _listing(self, *, with_values: bool) -> Steps[list[tuple[Any, Any]]]:
        return self._shortened((yield from self._bulk.pairs(self.tenant, with_values=with_values)))
