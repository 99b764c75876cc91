"""One tenant's part of a cache, on any back end."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, MutableMapping
from contextvars import ContextVar
from typing import Any, overload

from .backend import Entries, Function
from .batches import distinct_keys, listed_pairs
from .errors import TenantError
from .lifetimes import Lifetime
from .mapping import UNSET, K, LiveItems, LiveValues, T, V
from .stats import Stats
from .tenancy import SHARED, current_tenant, required_tenant

_ABSENT = object()  # a default for `pop`, to which `UNSET` means that there is none

ShortKey = Callable[[Any], Any]
"""From a cache's key to a view's, or to `UNSET` if the view cannot spell it."""


class ViewKeys:
    """How a view's keys correspond to its cache's, which must have `_tenant_of` and `_owner_of_key`."""

    def __init__(self, cache: Any, tenant: Hashable | ContextVar[Any]) -> None:
        self.cache = cache
        self._source = tenant
        if not isinstance(tenant, ContextVar):
            required_tenant(tenant, "the argument of for_tenant")

    @property
    def tenant(self) -> Hashable:
        """The tenant that the view stands for at this moment."""
        source = self._source
        return current_tenant(source) if isinstance(source, ContextVar) else source

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self._source!r}>"

    def _entries_of(self, function: Function) -> Entries:
        entries: Entries = self.cache._entries_of(function)
        return entries

    def _passes_keys(self, tenant: Hashable) -> bool:
        return tenant is SHARED or self.cache._tenant_of is not None

    def _full_key(self, key: object) -> Any:
        """The cache's key for one of the view's, or `UNSET` if it belongs to another tenant."""
        tenant = self.tenant
        if not self._passes_keys(tenant):
            return tenant, key
        return key if self.cache._owner_of_key(key) in (tenant,) else UNSET

    def _storable_key(self, key: object) -> Any:
        full_key = self._full_key(key)
        if full_key is UNSET:
            owner = self.cache._owner_of_key(key)
            raise TenantError(f"the key {key!r} belongs to the tenant {owner!r}, not to {self.tenant!r}")
        return full_key

    def _short_key(self, key: Any) -> Any:
        if self._passes_keys(self.tenant):
            return key
        return key[1] if isinstance(key, tuple) and len(key) == 2 else UNSET

    def _shortened(self, pairs: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
        shortened = [(self._short_key(key), value) for key, value in pairs]
        return [pair for pair in shortened if pair[0] is not UNSET]


class TenantView(ViewKeys, MutableMapping[K, V]):
    """A mapping in which `view[k]` is `cache[tenant, k]`. Make one with a cache's `for_tenant`.

    For `SHARED`, or under a custom `tenant_of`, keys pass unchanged, and another tenant's key is absent.
    """

    def __getitem__(self, key: K) -> V:
        full_key = self._full_key(key)
        if full_key is UNSET:
            raise KeyError(key)
        value: V = self.cache.get(full_key, UNSET)
        if value is UNSET:
            value = self.cache.__missing__(full_key)
        return value

    @overload
    def get(self, key: K, default: None = None) -> V | None: ...
    @overload
    def get(self, key: K, default: V | T) -> V | T: ...
    def get(self, key: K, default: Any = None) -> Any:
        full_key = self._full_key(key)
        return default if full_key is UNSET else self.cache.get(full_key, default)

    def __setitem__(self, key: K, value: V) -> None:
        self.cache[self._storable_key(key)] = value

    def set(self, key: K, value: V, *, ttl: Lifetime = UNSET, tags: Iterable[str] = ()) -> None:
        """Store a value with a lifetime or tags of its own."""
        more = {"tags": tags} if tags != () else {}  # a subclass's own `set` may know nothing of tags
        self.cache.set(self._storable_key(key), value, ttl=ttl, **more)

    def add(self, key: K, value: V, *, ttl: Lifetime = UNSET, tags: Iterable[str] = ()) -> bool:
        """Store a value unless the key has one, and return whether it was stored."""
        return bool(self.cache.add(self._storable_key(key), value, ttl=ttl, tags=tags))

    def touch(self, key: K, *, ttl: Lifetime = UNSET) -> bool:
        """Give an entry a new lifetime from now, and return whether there was one."""
        full_key = self._full_key(key)
        return full_key is not UNSET and self.cache.touch(full_key, ttl=ttl)

    def modify(self, key: K, function: Callable[[V], V]) -> V:
        """Replace a value with `function(value)` atomically, and return that."""
        full_key = self._full_key(key)
        if full_key is UNSET:
            raise KeyError(key)
        value: V = self.cache.modify(full_key, function)
        return value

    def get_many(self, keys: Iterable[K]) -> dict[K, V]:
        """Return a dict of those keys that are present, with their values."""
        own = self._own_keys(keys)
        return {own[full_key]: value for full_key, value in self.cache.get_many(own).items()}

    def set_many(self, mapping: Mapping[K, V], *, ttl: Lifetime = UNSET, tags: Iterable[str] = ()) -> list[K]:
        """Store each value, and return the keys that had no room. A bad key or value stores nothing."""
        pairs = {self._storable_key(key): (key, value) for key, value in listed_pairs(mapping)}
        values = {full_key: value for full_key, (_, value) in pairs.items()}
        return [pairs[full_key][0] for full_key in self.cache.set_many(values, ttl=ttl, tags=tags)]

    def delete_many(self, keys: Iterable[K]) -> int:
        """Remove the keys, and return how many were present."""
        return int(self.cache.delete_many(self._own_keys(keys)))

    def invalidate_tag(self, tag: str) -> int:
        """Remove the tenant's entries that have the tag, whatever their keys, and return their number."""
        return int(self.cache._invalidate_tag(tag, self.tenant))

    def setdefault(self, key: K, default: V = None) -> V:  # type: ignore[assignment]
        value: V = self.cache.setdefault(self._storable_key(key), default)
        return value

    def __delitem__(self, key: K) -> None:
        full_key = self._full_key(key)
        if full_key is UNSET:
            raise KeyError(key)
        try:
            del self.cache[full_key]
        except KeyError:
            raise KeyError(key) from None

    @overload
    def pop(self, key: K) -> V: ...
    @overload
    def pop(self, key: K, default: V | T) -> V | T: ...
    def pop(self, key: K, default: Any = UNSET) -> Any:
        full_key = self._full_key(key)
        value = _ABSENT if full_key is UNSET else self.cache.pop(full_key, _ABSENT)
        if value is not _ABSENT:
            return value
        if default is UNSET:
            raise KeyError(key)
        return default

    def popitem(self) -> tuple[K, V]:
        pair: tuple[K, V] = self.cache._pop_first_of(self.tenant, self._short_key)
        if pair is UNSET:
            raise KeyError(f"the tenant {self.tenant!r} has no entries")
        return pair

    def clear(self) -> None:
        """Remove all the tenant's entries, whatever their keys."""
        self.cache._clear_for_view(self.tenant)

    def stats(self) -> Stats:
        """Return the statistics of all the tenant's entries, whatever their keys."""
        stats: Stats = self.cache._stats_for_view(self.tenant)
        return stats

    def __contains__(self, key: object) -> bool:
        return self._peek(key) is not None

    def __iter__(self) -> Iterator[K]:
        return iter([key for key, _ in self._pairs(with_values=False)])

    def __len__(self) -> int:
        return len(self._pairs(with_values=False))

    def items(self) -> LiveItems[K, V]:
        return LiveItems(self)

    def values(self) -> LiveValues[V]:
        return LiveValues(self)

    def _own_keys(self, keys: Iterable[K]) -> dict[Any, K]:
        """From the cache's key to the view's, for each that is not another tenant's."""
        return {
            full_key: key for key in distinct_keys(keys) if (full_key := self._full_key(key)) is not UNSET
        }

    def _peek(self, key: object) -> Any:
        full_key = self._full_key(key)
        return None if full_key is UNSET else self.cache._peek(full_key)

    def _pairs(self, *, with_values: bool = True) -> list[tuple[K, V]]:
        return self._shortened(self.cache._pairs_of(self.tenant, with_values=with_values))
