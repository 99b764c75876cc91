"""The two caches and their views. They check options, and have a driver carry out each operation's steps.

The async methods have the mapping's names where Python can await them.
"""

import math
import weakref
from abc import ABC, abstractmethod
from collections.abc import (
    AsyncIterator,
    Awaitable,
    Callable,
    Hashable,
    Iterable,
    Iterator,
    Mapping,
    Sequence,
)
from contextlib import closing
from contextvars import ContextVar
from typing import Any, ClassVar, Final, Generic, Literal, NamedTuple, NoReturn, overload

from cachetools import Cache

from .._core.backend import Entries, Function, Steps
from .._core.batches import distinct_keys, listed_pairs
from .._core.keys import settled
from .._core.lifetimes import Duration, Lifetime, checked_lifetime, seconds_of
from .._core.mapping import UNSET, K, LiveItems, LiveValues, T, V
from .._core.shares import Amount, exact_number
from .._core.stats import Stats
from .._core.tenancy import current_tenant, required_tenant
from .._core.view import ShortKey, TenantView, ViewKeys
from . import _statistics
from ._bulk import Bulk
from ._copies import Copies, CopyingEntries, CopyingTable
from ._driver import AsyncDriver, SyncDriver
from ._functions import RedisEntries, shared_name
from ._health import HealthReport
from ._keys import UNKEYABLE, Keys, is_call
from ._layout import Placement
from ._leases import Leases
from ._observer import AsyncRedisObserver, RedisObserver, dropping
from ._sealing import Codec, Sealer, Secret
from ._server import Server
from ._settings import checked_shares
from ._table import STORED_BYTES, Table

_NO_PROCESS_SEES_ALL: Final = "no one process sees all of a shared cache's"


class _CacheBase(Generic[K, V]):
    """What both caches share: their options, and what the decorator sees of them."""

    _driver_class: ClassVar[type[SyncDriver] | type[AsyncDriver]]

    def __init__(
        self,
        client: Any,
        name: str,
        maxsize: float,
        *,
        secret: Secret | Sequence[Secret] | None = None,
        codec: Codec | None = None,
        shards: int = 1,
        getsizeof: Callable[[V], float] | Literal["bytes"] | None = None,
        reserves: Mapping[Any, Amount] | None = None,
        default_reserve: Amount | None = None,
        limits: Mapping[Any, Amount] | None = None,
        default_limit: Amount | None = None,
        tenant_of: Callable[[K], Hashable] | None = None,
        ttl: Lifetime = None,
        seed: int | str | bytes | None = None,
        lease: Duration = 10.0,
        timeout: Duration | None = UNSET,
        fail_fast: bool = False,
        local_maxsize: float = 0,
        max_staleness: Duration = 0.1,
        timer: None = None,
        on_remove: None = None,
        rounding: Literal["fast"] = "fast",
    ) -> None:
        """Check the options. The server is not contacted until the first use, or `open`.

        Args:
            client: A redis-py client, for one server or a cluster.
            name: Every process that opens this name shares the cache.
            maxsize: The capacity, in entries or in the units of `getsizeof`.
            secret: Signs the values, which are pickled unless there is a codec. Of a list, the
                first signs and any verifies.
            codec: An object with `dumps` and `loads`, to use instead of pickle.
            shards: How many parts the cache has, each with its part of every amount.
            getsizeof: Value to a whole number, or `"bytes"` for the length of the value as stored.
            lease: How long other processes wait for the load of a worker that has died.
            timeout: How long to wait for each reply, by default a second. None leaves it to the client.
            fail_fast: While the server is known to be down, lookups and stores raise without trying it.
            local_maxsize: How much this process may keep copies of, in the units of `maxsize`.
            max_staleness: How long a copy may be served after another process has changed its entry.

        The other options are `ReservedCache`'s, except that `timer`, `on_remove` and
        `rounding="exact"` are refused.
        """
        _refuse_local_options(timer, on_remove, rounding)
        if getsizeof is None and getattr(self, "getsizeof", Cache.getsizeof) is not Cache.getsizeof:
            getsizeof = self.getsizeof  # type: ignore[attr-defined]  # a subclass's, as cachetools allows
        if not (getsizeof is None or callable(getsizeof) or getsizeof == STORED_BYTES):
            raise TypeError(f'getsizeof must be a function or "{STORED_BYTES}", not {getsizeof!r}')
        if tenant_of is not None and not callable(tenant_of):
            raise TypeError(f"tenant_of must be a function, not {tenant_of!r}")
        if not isinstance(seed, int | float | str | bytes | None):
            raise TypeError(f"seed must be a number, a string or bytes, not {seed!r}")
        layout = Placement(name, shards)
        given = {
            "maxsize": maxsize,
            "reserves": reserves,
            "default_reserve": default_reserve,
            "limits": limits,
            "default_limit": default_limit,
        }
        shares = checked_shares(given, shards)
        sealer = Sealer(name, secret, codec)
        lease_seconds = _positive_seconds(lease, "lease")
        local_room, staleness = _checked_copying(local_maxsize, max_staleness)
        self._driver: SyncDriver | AsyncDriver = self._new_driver(client, name, timeout)
        self._server = Server(layout, shares, self._driver.health, seed)
        self._functions: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
        self._fail_fast = fail_fast
        self._tenant_of = tenant_of
        self._keys = Keys(self._server, tenant_of)
        kind = CopyingTable if local_room else Table
        self._table = kind(self._server, self._keys, sealer, getsizeof, checked_lifetime(ttl))
        if isinstance(self._table, CopyingTable):
            self._table.copies = Copies(self._server, self._driver, local_room, staleness)
        self._bulk = Bulk(self._table)
        self._leases = Leases(self._server, self._driver, lease_seconds)

    @classmethod
    def _new_driver(cls, client: Any, name: str, timeout: Duration | None = UNSET) -> Any:
        seconds = timeout if timeout is UNSET or timeout is None else _positive_seconds(timeout, "timeout")
        return cls._driver_class(client, name, seconds)

    @property
    def name(self) -> str:
        """The name under which the server holds the cache."""
        return self._server.layout.name

    def health(self) -> HealthReport:
        """Return what this process has seen of the server, without asking it."""
        return self._driver.health.report()

    def recording(self, path: object) -> NoReturn:
        """Not available on Redis."""
        raise TypeError(f"recording needs an in-process cache: {_NO_PROCESS_SEES_ALL} traffic")

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}, shards={self._server.layout.shards}>"

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"a {type(self).__name__} cannot be pickled or copied; open the same name instead")

    def _entries_of(self, function: Function) -> Entries:
        name = shared_name(function, self._functions)
        kind = CopyingEntries if isinstance(self._table, CopyingTable) else RedisEntries
        return kind(self._table, self._leases, self._driver, name, function)

    def _owner_of_key(self, key: object) -> Hashable:
        return self._keys.owner(key)

    def _opening(self, **settings: Any) -> Steps[None]:
        changes = {name: value for name, value in settings.items() if value is not UNSET}
        yield from self._server.open((lambda given: given | changes) if changes else None, thorough=True)
        yield from self._server.settle()

    def _configuring_tenant(
        self, tenant: Hashable, reserve: Amount | None, limit: Amount | None
    ) -> Steps[None]:
        if isinstance(tenant, ContextVar):
            tenant = current_tenant(tenant)
        tenant = required_tenant(settled(tenant), "the first argument of configure_tenant")
        if self._keys.tenant(tenant) is not UNKEYABLE:  # which holds nothing, as a warning has said
            yield from self._server.configure_tenant(tenant, reserve, limit)


class _ViewBase(ViewKeys):
    def __init__(self, cache: _CacheBase[Any, Any], tenant: Hashable | ContextVar[Any]) -> None:
        super().__init__(cache, tenant)
        if not isinstance(tenant, ContextVar):
            cache._keys.tenant(tenant)  # refuses one that means nothing to another process

    def _short_key(self, key: Any) -> Any:
        return UNSET if is_call(key) else super()._short_key(key)


class _Peeked(NamedTuple):
    value: Any


class RedisReservedCache(_CacheBase[K, V], Cache[K, V], Generic[K, V]):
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
        if isinstance(self._table, CopyingTable):
            self._driver.run(self._table.copies.report_hits(), True)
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
        value: V = _found(self._driver.run(self._table.modify(key, function), self._fail_fast), UNSET, key)
        return value

    def get_many(self, keys: Iterable[K]) -> dict[K, V]:
        """Return a dict of those keys that are present, with their values."""
        asked = distinct_keys(keys)
        return _present(asked, self._driver.run(self._table.get_many([*asked]), self._fail_fast))

    def set_many(self, mapping: Mapping[K, V], *, ttl: Lifetime = UNSET, tags: Iterable[str] = ()) -> list[K]:
        """Store each value, and return the keys that had no room. A bad key or value stores nothing."""
        pairs = listed_pairs(mapping)
        refused = self._driver.run(self._table.set_many([*pairs], ttl, tags), self._fail_fast)
        return [pairs[position][0] for position in refused]

    def delete_many(self, keys: Iterable[K]) -> int:
        """Remove the keys, and return how many were present."""
        return self._driver.run(self._table.delete_many([*distinct_keys(keys)]))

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
        value: V | T = _found(self._driver.run(self._table.pop(key)), default, key)
        return value

    def popitem(self) -> tuple[K, V]:
        """Remove and return the entry that would be evicted next, or any if all are within reserves."""
        pair: tuple[K, V] = _found(self._driver.run(self._bulk.popitem()), UNSET, "the cache is empty")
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

    def configure_tenant(
        self,
        tenant: Hashable | ContextVar[Any],
        *,
        reserve: Amount | None = UNSET,
        limit: Amount | None = UNSET,
    ) -> None:
        """Change one tenant's amounts for every process. One that is left out stays, and None removes one."""
        self._driver.run(self._configuring_tenant(tenant, reserve, limit))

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

    def _seconds_left(self, key: object) -> float | None:
        return self._driver.run(self._table.seconds_left(key), self._fail_fast)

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


class RedisTenantView(_ViewBase, TenantView[K, V]):
    """The `TenantView` of a `RedisReservedCache`."""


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
        value: V = _found(await self.get(key, UNSET), UNSET, key)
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
        value: V = _found(
            await self._look_up_or_store(self._table.modify(self._full_key(key), function)), UNSET, key
        )
        return value

    async def get_many(self, keys: Iterable[K]) -> dict[K, V]:
        """Return a dict of those keys that are present, with their values."""
        asked = distinct_keys(keys)
        return _present(
            asked, await self._look_up_or_store(self._table.get_many([*map(self._full_key, asked)]))
        )

    async def set_many(
        self, mapping: Mapping[K, V], *, ttl: Lifetime = UNSET, tags: Iterable[str] = ()
    ) -> list[K]:
        """Store each value, and return the keys that had no room. A bad key or value stores nothing."""
        pairs = listed_pairs(mapping)
        steps = self._table.set_many([(self._storable_key(key), value) for key, value in pairs], ttl, tags)
        return [pairs[position][0] for position in await self._look_up_or_store(steps)]

    async def delete_many(self, keys: Iterable[K]) -> int:
        """Remove the keys, and return how many were present."""
        return await self._driver.run_async(
            self._table.delete_many([*map(self._full_key, distinct_keys(keys))])
        )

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
        value: V | T = _found(
            await self._driver.run_async(self._table.pop(self._full_key(key))), default, key
        )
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


class AsyncRedisReservedCache(_CacheBase[K, V], _AsyncMapping[K, V], Generic[K, V]):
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
        pair: tuple[K, V] = _found(popped, UNSET, "the cache is empty")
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

    async def configure_tenant(
        self,
        tenant: Hashable | ContextVar[Any],
        *,
        reserve: Amount | None = UNSET,
        limit: Amount | None = UNSET,
    ) -> None:
        """Change one tenant's amounts for every process. One that is left out stays, and None removes one."""
        await self._driver.run_async(self._configuring_tenant(tenant, reserve, limit))

    async def expire(self) -> list[tuple[K, V]]:
        """Drop the expired entries now, and return them as `(key, value)` pairs."""
        return await self._driver.run_async(self._bulk.expire())

    def _full_key(self, key: object) -> Any:
        return key

    def _storable_key(self, key: object) -> Any:
        return key

    def _listing(self, *, with_values: bool) -> Steps[list[tuple[Any, Any]]]:
        return self._bulk.pairs(with_values=with_values)


class AsyncRedisTenantView(_ViewBase, _AsyncMapping[K, V]):
    """One tenant's part of a cache. Make one with `AsyncRedisReservedCache.for_tenant`."""

    def __init__(self, cache: AsyncRedisReservedCache[Any, V], tenant: Hashable | ContextVar[Any]) -> None:
        super().__init__(cache, tenant)
        self._table = cache._table
        self._bulk = cache._bulk
        self._driver = cache._driver
        self._fail_fast = cache._fail_fast

    async def popitem(self) -> tuple[K, V]:
        popped = await self._driver.run_async(self._bulk.pop_first_of(self.tenant, self._short_key))
        pair: tuple[K, V] = _found(popped, UNSET, f"the tenant {self.tenant!r} has no entries")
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


def _found(value: Any, default: Any, key: object) -> Any:
    """The value, or else the default, or else a `KeyError`."""
    if value is not UNSET:
        return value
    if default is UNSET:
        raise KeyError(key)
    return default


def _present(keys: list[K], values: list[V]) -> dict[K, V]:
    return {key: value for key, value in zip(keys, values, strict=True) if value is not UNSET}


def _refuse_local_options(timer: object, on_remove: object, rounding: object) -> None:
    if timer is not None:
        raise TypeError("timer cannot be used on Redis: lifetimes run on the server's clock")
    if on_remove is not None:
        raise TypeError(f"on_remove cannot be used on Redis: {_NO_PROCESS_SEES_ALL} removals")
    if rounding != "fast":
        raise ValueError(f'rounding must be "fast" on Redis, not {rounding!r}')


def _checked_copying(local_maxsize: object, max_staleness: object) -> tuple[int, float]:
    room = exact_number(local_maxsize, "local_maxsize")
    if room == math.inf or 0 < room < 1:
        raise ValueError(f"local_maxsize must be 0, or a finite amount of 1 or more, not {local_maxsize!r}")
    seconds = seconds_of(max_staleness, "max_staleness", "seconds or a timedelta")
    if not 0 <= seconds < math.inf:
        raise ValueError(f"max_staleness must be zero or more and finite, not {max_staleness!r}")
    return int(room), float(seconds)


def _positive_seconds(duration: object, option: str) -> float:
    seconds = seconds_of(duration, option, "seconds or a timedelta")
    if not 0 < seconds < math.inf:
        raise ValueError(f"{option} must be more than zero and finite, not {duration!r}")
    return float(seconds)
