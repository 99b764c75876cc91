"""A function cached on a server: its wrapper, and what `cache_clear` and the like do."""

import math
import sys
from collections.abc import Callable, Hashable
from typing import Any

from .._lifetimes import CheckedLifetime
from .._mapping import UNSET
from .._remote import RemoteCache, Steps
from .._tenancy import required_tenant
from .calls import Calls, KeyOptions
from .interface import CacheInfo
from .remote_keys import RemoteKeys
from .remote_loading import RemoteLoader
from .remote_names import shared_name
from .target import Target


class RemoteFunction:
    def __init__(
        self,
        target: Target,
        options: KeyOptions,
        cache: RemoteCache,
        *,
        is_method: bool,
        name: str | None,
        ttl: CheckedLifetime,
        store_if: Callable[[Any], object] | None,
    ) -> None:
        name = shared_name(target, name, cache)
        self._target = target
        self._keys = keys = RemoteKeys(target, options)
        self._remote = remote = cache._calls_of(name, keys.stand_in)
        self._driver = remote.driver
        if remote.driver.is_async and not target.is_async:
            raise TypeError(
                f"{target.title} is not an async function, so it cannot await this cache. "
                "Give it a synchronous cache opened on the same name"
            )
        self._calls = Calls(target, options, name, keys.instance_source() if is_method else None)
        self._loader = loader = RemoteLoader(self._calls, keys, remote, ttl, store_if)

        source, key_lines = self._calls.wrapper_source()
        source.provide(
            load=loader.load_async if target.is_async else loader.load, hash=hash, TypeError=TypeError
        )
        self.wrapper = source.define(
            f"{key_lines}"
            "    try:\n"
            "        $hash($key)\n"
            "    except $TypeError:\n"
            "        $key = $freeze($key)\n"
            f"    return {'await ' if target.is_async else ''}$load($key, {source.packed()})\n",
            is_async=target.is_async,
        )

    def receivers(self) -> list[Any]:
        """The classes that a class method may have been called on, in this process or another."""
        owner: Any = sys.modules.get(self._target.function.__module__)
        for step in self._target.title.split(".")[:-1]:
            owner = getattr(owner, step, None)
        classes = [owner] if isinstance(owner, type) else []
        for each in classes:
            children: list[type] = type.__subclasses__(each)
            classes += [child for child in children if "<" not in child.__qualname__]
        return list(dict.fromkeys(classes))

    def cache_info(self) -> CacheInfo:
        """Return this process's hits and misses, and the server's `maxsize` and count of entries.

        An async function must not wait for the server here, so it gives the last two as it last heard them.
        """
        if not self._target.is_async:
            self._driver.run(self._remote.refresh(), optional=True)
        maxsize, entries = self._remote.sizes()
        return CacheInfo(
            self._loader.hits, self._loader.misses, None if maxsize == math.inf else maxsize, entries
        )

    def cache_invalidate(self, /, *args: Any, **kwargs: Any) -> bool:
        """Forget one call, and return whether it was cached. A load of it in flight will not be stored."""
        self._require_synchronous("cache_invalidate", "cache_ainvalidate")
        return self._driver.run(self._invalidating(args, kwargs))

    def cache_clear(self, *, tenant: Hashable = UNSET) -> None:
        """Forget this function's calls for one tenant, or for all along with this process's counts."""
        self._require_synchronous("cache_clear", "cache_aclear")
        self._driver.run(self._clearing(tenant))

    async def cache_ainvalidate(self, /, *args: Any, **kwargs: Any) -> bool:
        """`cache_invalidate`, in the form that works on every back end."""
        return await self._driver.run_async(self._invalidating(args, kwargs))

    async def cache_aclear(self, *, tenant: Hashable = UNSET) -> None:
        """`cache_clear`, in the form that works on every back end."""
        await self._driver.run_async(self._clearing(tenant))

    def _invalidating(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Steps[bool]:
        call = self._loader.call(self._calls.key_of(*args, **kwargs), args, kwargs)
        self._loader.disown_uncached(call.id)
        return call.invalidate()

    def _clearing(self, tenant: Hashable) -> Steps[None]:
        if tenant is not UNSET:
            required_tenant(tenant, "the tenant given to cache_clear")
        self._loader.disown_uncached()
        yield from self._remote.clear(tenant)
        if tenant is UNSET:
            self._loader.hits = self._loader.misses = 0

    def _require_synchronous(self, method: str, twin: str) -> None:
        if self._driver.is_async:
            raise TypeError(
                f"{method} cannot await an async cache; write `await {self._target.title}.{twin}()`"
            )
