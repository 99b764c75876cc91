"""A function cached in this process: its wrapper, and what `cache_clear` and the like do."""

import math
from collections.abc import Callable
from typing import Any, Final

from .._lifetimes import CheckedLifetime
from .._local.cache import ReservedCache
from .._local.scope import Scope, Token
from .._local.store import EVERYBODY
from .._mapping import UNSET
from .._tenancy import required_tenant
from .calls import Calls, KeyOptions
from .instances import Instances
from .interface import CacheInfo
from .loading import Loader
from .target import Target

# The hit is `ReservedCache.__getitem__` written out, because one more call would add half to its cost.
_LOOKUP: Final = """\
    try:
        $entry = $table.get($key)
    except $TypeError:
        $key = $freeze($key)
        $entry = $table.get($key)
    if $entry is not None:
        $owner = $entry.owner
        if {alive}$entry.stamp is $owner.stamp and $owner.credit:
            $owner.credit -= 1
            $scope.hits += 1
            return $entry.value
        if $touch($entry):
            $scope.hits += 1
            return $entry.value
"""
_ALIVE: Final = "($entry.deadline is None or $timer() < $entry.deadline[0]) and "


class LocalFunction:
    def __init__(
        self,
        target: Target,
        options: KeyOptions,
        cache: ReservedCache[Any, Any],
        *,
        is_method: bool,
        owns_cache: bool,
        name: str | None,
        ttl: CheckedLifetime,
        store_if: Callable[[Any], object] | None,
    ) -> None:
        self._cache = cache
        self._store = store = cache._store
        unclaimed = store.unclaimed.pop(name, None) if name else None
        self._scope = scope = unclaimed or Scope(None if owns_cache else Token(), name)
        self._instances = Instances(store, scope, target.title)
        self._calls = Calls(target, options, scope.token, self._instances.source() if is_method else None)
        loader = Loader(
            self._calls, store, scope, self._instances, cache._ttl if ttl is None else ttl, store_if
        )

        # A function with no lifetime is spared the test, which is a twentieth of a hit.
        timed = loader.ttl is not None or store.timed
        store.has_untimed_reader |= not timed
        lookup = _LOOKUP.format(alive=_ALIVE if timed else "")
        source, key_lines = self._calls.wrapper_source()
        source.provide(
            table=store.table,
            timer=store.timer,
            touch=store.touch,
            scope=scope,
            load=loader.load_async if target.is_async else loader.load,
            TypeError=TypeError,
        )
        load = f"    return {'await ' if target.is_async else ''}$load($key, {source.packed()})\n"
        self.wrapper = source.define(key_lines + lookup + load, is_async=target.is_async)

    def receivers(self) -> list[Any]:
        """The instances or classes that a method is known to have been called on."""
        return self._instances.alive()

    def cache_info(self) -> CacheInfo:
        """Return this function's hits, misses and entries, and its cache's `maxsize`."""
        self._store.expire()
        scope, maxsize = self._scope, self._cache.maxsize
        return CacheInfo(scope.hits, scope.misses, None if maxsize == math.inf else maxsize, scope.entries)

    def cache_invalidate(self, /, *args: Any, **kwargs: Any) -> bool:
        """Forget one call, and return whether it was cached. A load of it in flight will not be stored."""
        key = self._calls.key_of(*args, **kwargs)
        if key[0] is None:
            raise self._calls.no_tenant()
        return self._store.take(key) is not None

    def cache_clear(self, *, tenant: object = UNSET) -> None:
        """Forget this function's calls for one tenant, or for all along with its counts."""
        self._store.expire()
        if tenant is UNSET:
            self._store.clear(EVERYBODY, self._scope)
            self._scope.hits = self._scope.misses = 0
        else:
            self._store.clear(required_tenant(tenant, "the tenant given to cache_clear"), self._scope)

    async def cache_ainvalidate(self, /, *args: Any, **kwargs: Any) -> bool:
        """`cache_invalidate`, in the form that works on every back end."""
        return self.cache_invalidate(*args, **kwargs)

    async def cache_aclear(self, *, tenant: object = UNSET) -> None:
        """`cache_clear`, in the form that works on every back end."""
        self.cache_clear(tenant=tenant)
