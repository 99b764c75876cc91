"""One tenant's part of a cache, as a mapping."""

from collections.abc import Hashable, Iterator, MutableMapping
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, overload

from ._errors import TenantError
from ._expiry import Lifetime
from ._mapping import UNSET, K, LiveItems, LiveValues, T, V
from ._records import Entry
from ._stats import Stats
from ._tenancy import SHARED, current_tenant, required_tenant, tenant_of_key

if TYPE_CHECKING:
    from ._cache import ReservedCache

_ABSENT = object()  # a default for `pop`, to which `UNSET` means that there is none


class TenantView(MutableMapping[K, V]):
    """A mapping in which `view[k]` is `cache[tenant, k]`. Make one with `ReservedCache.for_tenant`.

    For `SHARED`, or under a custom `tenant_of`, keys pass unchanged, and another tenant's key is absent.
    """

    def __init__(self, cache: "ReservedCache[Any, V]", tenant: Hashable | ContextVar[Any]) -> None:
        self.cache = cache
        self._source = tenant
        if not isinstance(tenant, ContextVar):
            required_tenant(tenant, "the argument of for_tenant")

    @property
    def tenant(self) -> Hashable:
        """The tenant that the view stands for at this moment."""
        source = self._source
        return current_tenant(source) if isinstance(source, ContextVar) else source

    def __getitem__(self, key: K) -> V:
        full_key = self._full_key(key)
        value: V = UNSET if full_key is UNSET else self.cache.get(full_key, UNSET)
        if value is not UNSET:
            return value
        if full_key is UNSET:
            raise KeyError(key)
        return self.cache.__missing__(full_key)

    @overload
    def get(self, key: K, default: None = None) -> V | None: ...
    @overload
    def get(self, key: K, default: V | T) -> V | T: ...
    def get(self, key: K, default: Any = None) -> Any:
        full_key = self._full_key(key)
        return default if full_key is UNSET else self.cache.get(full_key, default)

    def __setitem__(self, key: K, value: V) -> None:
        self.cache[self._storable_key(key)] = value

    def set(self, key: K, value: V, *, ttl: Lifetime = UNSET) -> None:
        """Store a value with a lifetime of its own."""
        self.cache.set(self._storable_key(key), value, ttl=ttl)

    def setdefault(self, key: K, default: V = None) -> V:  # type: ignore[assignment]
        return self.cache.setdefault(self._storable_key(key), default)

    def __delitem__(self, key: K) -> None:
        self.pop(key)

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
        tenant = self.tenant
        store = self.cache._store
        store.expire()
        entry = store.take_first_of(tenant, lambda entry: self._short_key(tenant, entry) is not UNSET)
        if entry is None:
            raise KeyError(f"the tenant {tenant!r} has no entries")
        return self._short_key(tenant, entry), entry.value

    def clear(self) -> None:
        """Remove all the tenant's entries, whatever their keys."""
        self.cache._store.expire()
        self.cache._store.clear(self.tenant)

    def stats(self) -> Stats:
        """Return the statistics of all the tenant's entries, whatever their keys."""
        store = self.cache._store
        store.expire()
        with store.lock:
            return store.roster.stats_of(self.tenant)

    def __contains__(self, key: object) -> bool:
        return self._peek(key) is not None

    def __iter__(self) -> Iterator[K]:
        return iter([key for key, _ in self._pairs()])

    def __len__(self) -> int:
        return len(self._pairs())

    def items(self) -> LiveItems[K, V]:
        return LiveItems(self)

    def values(self) -> LiveValues[V]:
        return LiveValues(self)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self._source!r}>"

    def _passes_keys(self, tenant: Hashable) -> bool:
        return tenant is SHARED or self.cache._tenant_of is not None

    def _full_key(self, key: object) -> Any:
        """The cache's key for one of the view's, or `UNSET` if it belongs to another tenant."""
        tenant = self.tenant
        if not self._passes_keys(tenant):
            return tenant, key
        return key if tenant_of_key(key, self.cache._tenant_of) in (tenant,) else UNSET

    def _storable_key(self, key: object) -> Any:
        full_key = self._full_key(key)
        if full_key is UNSET:
            owner = tenant_of_key(key, self.cache._tenant_of)
            raise TenantError(f"the key {key!r} belongs to the tenant {owner!r}, not to {self.tenant!r}")
        return full_key

    def _short_key(self, tenant: Hashable, entry: Entry) -> Any:
        """The view's key for an entry, or `UNSET` if the view cannot spell it."""
        if self.cache._tenant_of is not None:
            return entry.key if entry.scope is None else UNSET
        if tenant is SHARED:
            return entry.key
        return entry.key[1] if len(entry.key) == 2 else UNSET

    def _peek(self, key: object) -> Entry | None:
        full_key = self._full_key(key)
        return None if full_key is UNSET else self.cache._store.peek(full_key)

    def _pairs(self) -> list[tuple[K, V]]:
        tenant = self.tenant
        pairs = [(self._short_key(tenant, entry), entry.value) for entry in self.cache._store.entries(tenant)]
        return [pair for pair in pairs if pair[0] is not UNSET]
