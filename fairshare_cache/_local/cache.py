"""`ReservedCache`, the mapping."""

import contextlib
import inspect
import math
import os
import random
import reprlib
import time
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextvars import ContextVar
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Final, Generic, Literal, Self, overload

from cachetools import Cache

from .._core.backend import Entries, Function
from .._core.batches import distinct_keys, listed_pairs
from .._core.errors import NoRoomError
from .._core.keys import holds_still, settled, unpinned
from .._core.lifetimes import CheckedLifetime, Lifetime, checked_lifetime, computed_lifetime
from .._core.mapping import THROUGH_ITEM_METHODS, UNSET, K, LiveItems, LiveValues, T, V
from .._core.shares import BYTES, Amount, measured, plain_number, resolve_shares, size_in_bytes
from .._core.stats import Cause, Stats
from .._core.tags import checked_tag, checked_tags
from .._core.tenancy import current_tenant, required_tenant, tenant_of_key
from .._core.view import ShortKey, TenantView
from .._policy.policy import Policy
from . import configuring, removal, snapshot
from .contents import COMPILED, EVERYBODY, Contents, Entry
from .functions import LocalEntries
from .items import Items
from .store import SAME_LIFETIME, Listener, Store

# An entry just evicted, on its way through a subclass's `popitem`.
_evicted: ContextVar[tuple[object, Any, Any] | None] = ContextVar("evicted", default=None)


_OWN_ATTRIBUTES: Final = {
    *("_ttl", "_ttl_as_given", "_tenant_of", "_timer", "_on_remove", "_rounding"),
    *("_random", "_store", "_table", "getsizeof"),
}


class _Setting:
    """A read-only attribute, except that a subclass may keep one of its own under the same name."""

    def __init__(self, source: str) -> None:
        self.source = source

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, cache: object, owner: type | None = None) -> Any:
        if cache is None:
            return self
        return getattr(cache, self.source) if (own := vars(cache).get(self.name, UNSET)) is UNSET else own

    def __delete__(self, cache: object) -> None:
        if vars(cache).pop(self.name, UNSET) is UNSET:
            raise AttributeError(self.name)

    def __set__(self, cache: object, value: object) -> None:
        if type(cache) is ReservedCache:
            raise AttributeError(f"a cache's {self.name} cannot be changed")
        vars(cache)[self.name] = value


class ReservedCache(Items, Cache[K, V], Generic[K, V]):
    """A thread-safe cache in which each tenant has a reserve that no other can take, and idle room is lent.

    Args:
        maxsize: The capacity, in entries or in the units of `getsizeof`.
        getsizeof: Value to size, or `"bytes"` for the length of bytes, of text in UTF-8, or else of a pickle.
        reserves: Tenant to amount: a number, or a percentage such as `"20%"`.
        default_reserve: For other tenants: an amount, or `"auto"` (the default) to protect what they re-use.
        limits: Tenant to the most that it may hold.
        default_limit: The limit of other tenants.
        tenant_of: Key to tenant. By default the first item of a tuple, and `SHARED` for other keys.
        ttl: A lifetime in seconds, a `timedelta`, or a function of `(key, value)` that returns one or None.
        timer: The clock for lifetimes.
        on_remove: Called as `(key, value, cause)` outside the lock. Its errors are logged.
        seed: Makes evictions repeatable.
        rounding: `"exact"` follows the paper's own rounding, for small caches.
    """

    ttl = _Setting("_ttl_as_given")
    timer = _Setting("_timer")

    def __init__(
        self,
        maxsize: float,
        getsizeof: Callable[[V], float] | Literal["bytes"] | None = None,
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
        if isinstance(getsizeof, str):
            if getsizeof != BYTES:
                raise TypeError(f'getsizeof must be a function or "{BYTES}", not {getsizeof!r}')
            getsizeof = size_in_bytes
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
        self._ttl_as_given = ttl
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
            policy = Policy(self._random.random)
        listeners: list[Listener] = [] if on_remove is None else [on_remove]
        if type(self).popitem is not ReservedCache.popitem:
            listeners.append(self._show_eviction_to_popitem)
        self._store = Store(Contents(shares, policy), self.getsizeof if sized else None, timer, listeners)
        self._table = self._store.table

    def __init_subclass__(cls, **options: Any) -> None:
        """As in cachetools, a subclass's item methods also serve `get`, `pop` and `setdefault`."""
        super().__init_subclass__(**options)
        item_methods = "__getitem__", "__setitem__", "__delitem__", "__contains__"
        if any(getattr(cls, name) is not getattr(ReservedCache, name) for name in item_methods):
            for name, method in THROUGH_ITEM_METHODS.items():
                if getattr(cls, name) is getattr(ReservedCache, name):
                    setattr(cls, name, method)
        if COMPILED and cls.__missing__ is not Cache.__missing__ and cls.__getitem__ is Items.__getitem__:
            _call_missing_from_python(cls)

    if TYPE_CHECKING:  # `Items` has these, and cannot be generic

        def __getitem__(self, key: K) -> V: ...
        def __setitem__(self, key: K, value: V) -> None: ...
        def __delitem__(self, key: K) -> None: ...

        @overload
        def get(self, key: K, default: None = None) -> V | None: ...
        @overload
        def get(self, key: K, default: V | T) -> V | T: ...
        def get(self, key: K, default: Any = None) -> Any: ...

    def set(self, key: K, value: V, *, ttl: Lifetime = UNSET, tags: Iterable[str] = ()) -> None:
        """Store a value with a lifetime or tags of its own. With `ttl=None` it never expires."""
        self._store.put(key, value, self._owner_of_key(key), self.__lifetime(ttl), None, checked_tags(tags))

    def add(self, key: K, value: V, *, ttl: Lifetime = UNSET, tags: Iterable[str] = ()) -> bool:
        """Store a value unless the key has one, and return whether it was stored."""
        tenant, lifetime = self._owner_of_key(key), self.__lifetime(ttl)
        return (
            self._store.put(key, value, tenant, lifetime, None, checked_tags(tags), instead_of=None) is None
        )

    def setdefault(self, key: K, default: V = None) -> V:  # type: ignore[assignment]
        value: V = self.get(key, UNSET)
        if value is UNSET:
            rival = self._store.put(key, default, self._owner_of_key(key), self._ttl, instead_of=None)
            value = default if rival is None else rival.value
        return value

    def touch(self, key: K, *, ttl: Lifetime = UNSET) -> bool:
        """Give an entry a new lifetime from now, and return whether there was one."""
        return self.__rewrite(key, lambda value: value, self.__lifetime(ttl)) is not UNSET

    def modify(self, key: K, function: Callable[[V], V]) -> V:
        """Replace a value with `function(value)` atomically, and return that. A race calls it again."""
        value: V = self.__rewrite(key, function, SAME_LIFETIME)
        if value is UNSET:
            raise KeyError(key)
        return value

    def get_many(self, keys: Iterable[K]) -> dict[K, V]:
        """Return a dict of those keys that are present, with their values."""
        get = self.get
        return {key: value for key in distinct_keys(keys) if (value := get(key, UNSET)) is not UNSET}

    def set_many(self, mapping: Mapping[K, V], *, ttl: Lifetime = UNSET, tags: Iterable[str] = ()) -> list[K]:
        """Store each value, and return the keys that had no room. A bad key or value stores nothing."""
        store, lifetime, tags = self._store, self.__lifetime(ttl), checked_tags(tags)
        checked = []
        for key, value in listed_pairs(mapping):
            hash(settled_key := settled(key))
            tenant = self._owner_of_key(key)
            size = None if store.getsizeof is None else measured(store.getsizeof, value)
            seconds = computed_lifetime(lifetime, settled_key, value) if callable(lifetime) else lifetime
            checked.append((key, value, tenant, seconds, size))
        refused = []
        for key, value, tenant, seconds, size in checked:
            try:
                store.put(key, value, tenant, seconds, None, tags, size=size)
            except NoRoomError:
                refused.append(key)
        return refused

    def delete_many(self, keys: Iterable[K]) -> int:
        """Remove the keys, and return how many were present."""
        absent = object()
        return sum([self.pop(key, absent) is not absent for key in distinct_keys(keys)])

    def invalidate_tag(self, tag: str) -> int:
        """Remove every tenant's entries that have the tag, and return their number."""
        return self._invalidate_tag(tag, EVERYBODY)

    @overload
    def pop(self, key: K) -> V: ...
    @overload
    def pop(self, key: K, default: V | T) -> V | T: ...
    def pop(self, key: K, default: Any = UNSET) -> Any:
        entry = removal.take(self._store, key)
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
        entry = removal.take_next(self._store)
        if entry is None:
            raise KeyError(f"{type(self).__name__} is empty") from None
        return unpinned(entry.key), entry.value

    def clear(self) -> None:
        self._store.expire()
        removal.clear(self._store)

    def __iter__(self) -> Iterator[K]:
        return iter([key for key, _ in self._pairs()])

    def __len__(self) -> int:
        self._store.expire()
        return self._store.locked(self._table.__len__)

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
        return plain_number(self._store.locked(lambda: self._store.policy.used))

    def for_tenant(self, tenant: Hashable | ContextVar[Any]) -> TenantView[Any, V]:
        """Return a mapping in which `view[k]` is `cache[tenant, k]`. A `ContextVar` is read at each use."""
        return TenantView(self, tenant)

    def stats(self) -> Stats:
        """Return the statistics of the whole cache."""
        self._store.expire()
        return self._store.locked(self._store.roster.totals)

    def tenant_stats(self) -> dict[Any, Stats]:
        """Return the statistics of named tenants, those with entries, and the last 1,024 to depart."""
        self._store.expire()
        roster = self._store.roster
        stats = self._store.locked(lambda: [(name, roster.stats_of(name)) for name in list(roster.tenants)])
        return {unpinned(name) if holds_still(name) else name: each for name, each in stats}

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
        self.__refuse_if_exact()
        given: dict[str, Any] = {
            "maxsize": maxsize,
            "reserves": reserves,
            "default_reserve": default_reserve,
            "limits": limits,
            "default_limit": default_limit,
        }
        configuring.configure(self._store, {name: each for name, each in given.items() if each is not UNSET})

    def configure_tenant(
        self,
        tenant: Hashable | ContextVar[Any],
        *,
        reserve: Amount | None = UNSET,
        limit: Amount | None = UNSET,
    ) -> None:
        """Change one tenant's amounts, all or nothing. One that is left out stays, and None removes one."""
        self.__refuse_if_exact()
        if isinstance(tenant, ContextVar):
            tenant = current_tenant(tenant)
        name = required_tenant(settled(tenant), "the first argument of configure_tenant")
        configuring.configure_tenant(self._store, name, reserve, limit)

    def expire(self, time: float | None = None) -> list[tuple[K, V]]:
        """Drop the entries that expire by now, or by `time`, and return them as `(key, value)` pairs."""
        return _pairs(self._store.expire(time))

    @contextlib.contextmanager
    def recording(self, path: str | os.PathLike[str]) -> Iterator[None]:
        """Write the cache's traffic to `path` as a trace for `fairshare-cache plan`, with keys hashed."""
        from .recording import Recorder

        store, recorder = self._store, None

        def start() -> None:
            nonlocal recorder
            if store.recorder is not None:
                raise RuntimeError("this cache is already being recorded")
            store.recorder = recorder = Recorder(path, self._timer)
            # Stamps are withheld while recording, so that no hit has to ask whether it is on.
            for tenant in list(store.tenants.values()):
                tenant.revoke_stamps()

        try:
            store.locked(start)
            yield
        finally:
            if recorder is not None:
                store.recorder = None
                recorder.close()

    def __getstate__(self) -> dict[str, Any]:
        state = snapshot.save(self._store)
        getsizeof = vars(self).get("getsizeof")
        state["options"] |= {
            "getsizeof": BYTES if getsizeof is size_in_bytes else getsizeof,
            "tenant_of": self._tenant_of,
            "ttl": self._ttl_as_given,
            "timer": self._timer,
            "on_remove": self._on_remove,
            "rounding": self._rounding,
        }
        attributes = {
            name: value
            for name, value in vars(self).items()
            if name not in _OWN_ATTRIBUTES and not name.startswith("_Cache__")
        }
        return state | {"attributes": attributes, "random": self._random.getstate()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = snapshot.upgraded(state)
        ReservedCache.__init__(self, **state["options"])
        vars(self).update(state["attributes"])
        snapshot.restore(self._store, state)
        self._random.setstate(state["random"])

    def __reduce__(self) -> tuple[Any, ...]:
        return snapshot.new_cache, (type(self),), self.__getstate__()

    def __copy__(self) -> Self:
        copy = type(self).__new__(type(self))
        copy.__setstate__(self.__getstate__())
        return copy

    def __refuse_if_exact(self) -> None:
        if self._rounding == "exact":
            raise ValueError('rounding="exact" needs a fixed maxsize and fixed reserves')

    def __lifetime(self, ttl: Lifetime) -> CheckedLifetime:
        return self._ttl if ttl is UNSET else checked_lifetime(ttl)

    def __rewrite(self, key: K, function: Callable[[V], V], ttl: CheckedLifetime) -> Any:
        store, touching = self._store, ttl is not SAME_LIFETIME
        while (old := store.peek(key)) is not None:
            value, tags = function(old.value), store.contents.tags.of.get(old, ())
            size = old.size if touching else None
            if store.put(key, value, unpinned(old.owner.name), ttl, None, tags, old, touching, size) is old:
                return value
        return UNSET

    def _invalidate_tag(self, tag: str, tenant: object) -> int:
        self._store.expire()
        return removal.invalidate_tag(self._store, checked_tag(tag), settled(tenant)) or 0

    def _count_miss_of_key(self, key: object) -> None:
        self._store.miss(key, self._owner_of_key(key))

    def _beat_load_of_key(self, key: object) -> None:
        removal.take(self._store, key)

    def _pairs(self) -> list[tuple[K, V]]:
        return _pairs(removal.live_entries(self._store))

    def _peek(self, key: object) -> Entry | None:
        return self._store.peek(key)

    def _seconds_left(self, key: object) -> float | None:
        """None if the key is absent, and infinity if its entry never expires."""
        if (entry := self._store.peek(key)) is None:
            return None
        left = math.inf if entry.deadline is None else entry.deadline[0] - self._timer()
        return left.total_seconds() if isinstance(left, timedelta) else left

    def _entries_of(self, function: Function) -> Entries:
        return LocalEntries(self._store, self._ttl, function)

    def _owner_of_key(self, key: object) -> Hashable:
        return tenant_of_key(key, self._tenant_of)

    def _pairs_of(self, tenant: Hashable, *, with_values: bool) -> list[tuple[K, V]]:
        return _pairs(filter(self._is_in_view, removal.live_entries(self._store, tenant)))

    def _pop_first_of(self, tenant: Hashable, short_key: ShortKey) -> Any:
        self._store.expire()
        entry = removal.take_first_of(
            self._store,
            tenant,
            lambda entry: self._is_in_view(entry) and short_key(unpinned(entry.key)) is not UNSET,
        )
        return UNSET if entry is None else (short_key(unpinned(entry.key)), entry.value)

    def _is_in_view(self, entry: Entry) -> bool:
        """`tenant_of` is not applied to a function's keys, so a view could not find those again."""
        return self._tenant_of is None or entry.scope is None

    def _clear_for_view(self, tenant: Hashable) -> None:
        self._store.expire()
        removal.clear(self._store, settled(tenant))

    def _stats_for_view(self, tenant: Hashable) -> Stats:
        self._store.expire()
        return self._store.locked(lambda: self._store.roster.stats_of(tenant))

    def _show_eviction_to_popitem(self, key: K, value: V, cause: Cause) -> None:
        """cachetools lets a subclass watch evictions by overriding `popitem`."""
        if cause is Cause.EVICTED:
            token = _evicted.set((self, key, value))
            try:
                self.popitem()
            finally:
                _evicted.reset(token)


def _call_missing_from_python(cls: Any) -> None:
    """A `__missing__` may recurse deeply, and each call from compiled code would take some of the C stack."""

    def __getitem__(self: Any, key: Any) -> Any:
        if type(self) is not cls:  # another of its bases may have a `__getitem__`
            return super(cls, self).__getitem__(key)
        value = Items.get(self, key, UNSET)
        return self.__missing__(key) if value is UNSET else value

    cls.__getitem__ = __getitem__


def _pairs(entries: Iterable[Entry]) -> list[tuple[Any, Any]]:
    return [(unpinned(entry.key), entry.value) for entry in entries]
