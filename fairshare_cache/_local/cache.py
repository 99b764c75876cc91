"""`ReservedCache`, the mapping."""

import contextlib
import inspect
import os
import random
import reprlib
import time
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextvars import ContextVar
from typing import Any, Generic, Literal, Self, overload

from cachetools import Cache

from .._lifetimes import Lifetime, checked_lifetime
from .._mapping import THROUGH_ITEM_METHODS, UNSET, K, LiveItems, LiveValues, T, V
from .._policy.base import Policy
from .._policy.marking import MarkingPolicy
from .._policy.records import Entry
from .._shares import Amount, Shares, plain_number, resolve_shares
from .._stats import Cause, Stats
from .._tenancy import tenant_of_key
from .._view import ShortKey, TenantView
from . import snapshot
from .guard import Listener
from .store import Store

# An entry just evicted, on its way through a subclass's `popitem`.
_evicted: ContextVar[tuple[object, Any, Any] | None] = ContextVar("evicted", default=None)


class ReservedCache(Cache[K, V], Generic[K, V]):
    """A thread-safe cache in which each tenant has a reserve that no other can take, and idle room is lent.

    Args:
        maxsize: The capacity, in entries or in the units of `getsizeof`.
        getsizeof: Value to size.
        reserves: Tenant to amount: a number, or a percentage such as `"20%"`.
        default_reserve: For other tenants: an amount, or `"auto"` (the default) to follow their re-use.
        limits: Tenant to the most that it may hold.
        default_limit: The limit of other tenants.
        tenant_of: Key to tenant. By default the first item of a tuple, and `SHARED` for other keys.
        ttl: A lifetime in seconds, a `timedelta`, or a function of `(key, value)` that returns one or None.
        timer: The clock for lifetimes.
        on_remove: Called as `(key, value, cause)` outside the lock. Its errors are logged.
        seed: Makes evictions repeatable.
        rounding: `"exact"` follows the paper's own rounding, for small caches.
    """

    def __init__(
        self,
        maxsize: float,
        getsizeof: Callable[[V], float] | None = None,
        *,
        reserves: Mapping[Any, Amount] | None = None,
        default_reserve: Amount | None = None,
        limits: Mapping[Any, Amount] | None = None,
        default_limit: Amount | None = None,
        tenant_of: Callable[[K], Hashable] | None = None,
        ttl: Lifetime = None,
        timer: Callable[[], float] = time.monotonic,
        on_remove: Callable[[K, V, Cause], object] | None = None,
        seed: int | str | bytes | None = None,
        rounding: Literal["fast", "exact"] = "fast",
    ) -> None:
        optional = {"getsizeof": getsizeof, "tenant_of": tenant_of, "on_remove": on_remove}
        for name, function in (*optional.items(), ("timer", timer)):
            if not callable(function) and not (function is None and name in optional):
                raise TypeError(f"{name} must be a function, not {function!r}")
            if inspect.iscoroutinefunction(function):
                raise TypeError(f"{name} cannot be an async function")
        if not isinstance(seed, int | float | str | bytes | None):
            raise TypeError(f"seed must be a number, a string or bytes, not {seed!r}")
        if rounding not in ("fast", "exact"):
            raise ValueError(f'rounding must be "fast" or "exact", not {rounding!r}')
        # The base class's own storage stays empty. This call settles `self.getsizeof`.
        super().__init__(0, getsizeof)
        sized = self.getsizeof is not Cache.getsizeof
        shares = resolve_shares(
            maxsize=maxsize,
            reserves=reserves,
            default_reserve=0 if default_reserve is None and rounding == "exact" else default_reserve,
            limits=limits,
            default_limit=default_limit,
            sized=sized,
        )
        self._ttl = checked_lifetime(ttl)
        self._tenant_of = tenant_of
        self._timer = timer
        self._on_remove = on_remove
        self._rounding = rounding
        self._random = random.Random(seed)

        policy: Policy
        if rounding == "exact":
            from .._policy.exact import ExactPolicy

            policy = ExactPolicy(shares, sized, self._random.random)
        else:
            policy = MarkingPolicy(shares.maxsize, self._random.random)
        listeners: list[Listener] = [] if on_remove is None else [on_remove]
        if type(self).popitem is not ReservedCache.popitem:
            listeners.append(self._show_eviction_to_popitem)
        self._store = Store(shares, policy, self.getsizeof if sized else None, timer, listeners)
        self._table = self._store.table

    def __init_subclass__(cls, **options: Any) -> None:
        """As in cachetools, a subclass's item methods also serve `get`, `pop` and `setdefault`."""
        super().__init_subclass__(**options)
        item_methods = "__getitem__", "__setitem__", "__delitem__", "__contains__"
        if any(getattr(cls, name) is not getattr(ReservedCache, name) for name in item_methods):
            for name, method in THROUGH_ITEM_METHODS.items():
                if getattr(cls, name) is getattr(ReservedCache, name):
                    setattr(cls, name, method)

    def __getitem__(self, key: K) -> V:
        # No lock and no call: a stamp that matches says that the entry is marked and has been counted.
        # `get` and the decorator's wrappers repeat this test, since a shared function would double its cost.
        try:
            entry = self._table[key]
        except KeyError:
            pass
        else:
            owner = entry.owner
            if (
                (entry.deadline is None or self._timer() < entry.deadline[0])
                and entry.stamp is owner.stamp
                and owner.credit
            ):
                owner.credit -= 1
                return entry.value  # type: ignore[no-any-return]
            if self._store.touch(entry):
                return entry.value  # type: ignore[no-any-return]
        self._store.miss(key, tenant_of_key(key, self._tenant_of))
        return self.__missing__(key)

    @overload
    def get(self, key: K, default: None = None) -> V | None: ...
    @overload
    def get(self, key: K, default: V | T) -> V | T: ...
    def get(self, key: K, default: Any = None) -> Any:
        entry = self._table.get(key)
        if entry is not None:
            owner = entry.owner
            if entry.deadline is None and entry.stamp is owner.stamp and owner.credit:
                owner.credit -= 1
                return entry.value
            if self._store.touch(entry):
                return entry.value
        self._store.miss(key, tenant_of_key(key, self._tenant_of))
        return default

    def __setitem__(self, key: K, value: V) -> None:
        if self._tenant_of is None and isinstance(key, tuple) and key:
            self._store.put(key, value, key[0], self._ttl)  # the usual case, spared two calls
        else:
            self._store.put(key, value, tenant_of_key(key, self._tenant_of), self._ttl)

    def set(self, key: K, value: V, *, ttl: Lifetime = UNSET) -> None:
        """Store a value with a lifetime of its own. With `ttl=None` it never expires."""
        lifetime = self._ttl if ttl is UNSET else checked_lifetime(ttl)
        self._store.put(key, value, tenant_of_key(key, self._tenant_of), lifetime)

    def setdefault(self, key: K, default: V = None) -> V:  # type: ignore[assignment]
        value: V = self.get(key, UNSET)
        if value is UNSET:
            value = self._store.put(
                key, default, tenant_of_key(key, self._tenant_of), self._ttl, replace=False
            )
        return value

    def __delitem__(self, key: K) -> None:
        if self._store.take(key) is None:
            raise KeyError(key)

    @overload
    def pop(self, key: K) -> V: ...
    @overload
    def pop(self, key: K, default: V | T) -> V | T: ...
    def pop(self, key: K, default: Any = UNSET) -> Any:
        entry = self._store.take(key)
        if entry is not None:
            return entry.value
        if default is UNSET:
            raise KeyError(key)
        return default

    def popitem(self) -> tuple[K, V]:
        """Remove and return the entry that would be evicted next, or any if all are within reserves."""
        evicted = _evicted.get()
        if evicted is not None and evicted[0] is self:
            _evicted.set(None)
            return evicted[1], evicted[2]
        self._store.expire()
        entry = self._store.take_next()
        if entry is None:
            raise KeyError(f"{type(self).__name__} is empty") from None
        return entry.key, entry.value

    def clear(self) -> None:
        self._store.expire()
        self._store.clear()

    def __contains__(self, key: object) -> bool:
        return self._store.peek(key) is not None

    def __iter__(self) -> Iterator[K]:
        return iter([entry.key for entry in self._store.entries()])

    def __len__(self) -> int:
        self._store.expire()
        with self._store.lock:
            return len(self._table)

    def items(self) -> LiveItems[K, V]:
        return LiveItems(self)

    def values(self) -> LiveValues[V]:
        return LiveValues(self)

    @reprlib.recursive_repr()
    def __repr__(self) -> str:
        sizes = f"maxsize={self.maxsize!r}, currsize={self.currsize!r}"
        return f"{type(self).__name__}({dict(self._pairs())!r}, {sizes})"

    @property
    def maxsize(self) -> float:
        """The capacity of the cache."""
        return self._store.roster.shares.given["maxsize"]  # type: ignore[no-any-return]

    @property
    def currsize(self) -> float:
        """The total size of the live entries."""
        self._store.expire()
        with self._store.lock:
            return plain_number(self._store.policy.used)

    def for_tenant(self, tenant: Hashable | ContextVar[Any]) -> TenantView[Any, V]:
        """Return a mapping in which `view[k]` is `cache[tenant, k]`. A `ContextVar` is read at each use."""
        return TenantView(self, tenant)

    def stats(self) -> Stats:
        """Return the statistics of the whole cache."""
        self._store.expire()
        with self._store.lock:
            return self._store.roster.totals()

    def tenant_stats(self) -> dict[Any, Stats]:
        """Return the statistics of named tenants, those with entries, and the last 1,024 to depart."""
        self._store.expire()
        roster = self._store.roster
        with self._store.lock:
            return {name: roster.stats_of(name) for name in list(roster.tenants)}

    def configure(
        self,
        *,
        maxsize: float = UNSET,
        reserves: Mapping[Any, Amount] | None = UNSET,
        default_reserve: Amount | None = UNSET,
        limits: Mapping[Any, Amount] | None = UNSET,
        default_limit: Amount | None = UNSET,
    ) -> None:
        """Change settings, all or nothing. A mapping replaces the old one, and None restores a default."""
        if self._rounding == "exact":
            raise ValueError('rounding="exact" needs a fixed maxsize and fixed reserves')
        given: dict[str, Any] = {
            "maxsize": maxsize,
            "reserves": reserves,
            "default_reserve": default_reserve,
            "limits": limits,
            "default_limit": default_limit,
        }
        changes = {name: setting for name, setting in given.items() if setting is not UNSET}

        def changed(shares: Shares) -> Shares:
            return resolve_shares(**shares.given | changes, sized=self._store.getsizeof is not None)

        self._store.configure(changed)

    def expire(self) -> list[tuple[K, V]]:
        """Drop the expired entries now, and return them as `(key, value)` pairs."""
        return [(entry.key, entry.value) for entry in self._store.expire()]

    @contextlib.contextmanager
    def recording(self, path: str | os.PathLike[str]) -> Iterator[None]:
        """Write the cache's traffic to `path` as a trace for `fairshare-cache plan`, with keys hashed."""
        from .recording import Recorder

        self._store.start_recording(lambda: Recorder(path))
        try:
            yield
        finally:
            self._store.stop_recording()

    def __getstate__(self) -> dict[str, Any]:
        return snapshot.save(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        ReservedCache.__init__(self, **snapshot.options(state))
        snapshot.restore(self, state)

    def __reduce__(self) -> tuple[Any, ...]:
        return snapshot.new_cache, (type(self),), self.__getstate__()

    def __copy__(self) -> Self:
        copy = type(self).__new__(type(self))
        copy.__setstate__(self.__getstate__())
        return copy

    def _pairs(self) -> list[tuple[K, V]]:
        return [(entry.key, entry.value) for entry in self._store.entries()]

    def _peek(self, key: object) -> Entry | None:
        return self._store.peek(key)

    def _owner_of(self, key: object) -> Hashable:
        return tenant_of_key(key, self._tenant_of)

    def _pairs_of(self, tenant: Hashable, *, with_values: bool) -> list[tuple[K, V]]:
        return [(entry.key, entry.value) for entry in self._store.entries(tenant) if self._is_in_view(entry)]

    def _pop_first_of(self, tenant: Hashable, short_key: ShortKey) -> Any:
        self._store.expire()
        entry = self._store.take_first_of(
            tenant, lambda entry: self._is_in_view(entry) and short_key(entry.key) is not UNSET
        )
        return UNSET if entry is None else (short_key(entry.key), entry.value)

    def _is_in_view(self, entry: Entry) -> bool:
        """`tenant_of` is not applied to a function's keys, so a view could not find those again."""
        return self._tenant_of is None or entry.scope is None

    def _clear_tenant(self, tenant: Hashable) -> None:
        self._store.expire()
        self._store.clear(tenant)

    def _stats_of(self, tenant: Hashable) -> Stats:
        self._store.expire()
        with self._store.lock:
            return self._store.roster.stats_of(tenant)

    def _show_eviction_to_popitem(self, key: K, value: V, cause: Cause) -> None:
        """cachetools lets a subclass watch evictions by overriding `popitem`."""
        if cause is Cause.EVICTED:
            token = _evicted.set((self, key, value))
            try:
                self.popitem()
            finally:
                _evicted.reset(token)
