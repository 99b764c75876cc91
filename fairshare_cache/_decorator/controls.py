"""The methods of a decorated function: `cache_clear` and the like."""

import contextlib
import math
from collections.abc import Callable, Hashable
from typing import Any

from .._core.backend import Entries, UnstableKeyError
from .._core.keys import settled
from .._core.mapping import UNSET
from .._core.subclasses import UnkeyableError
from .._core.tenancy import required_tenant
from .._loading.steps import run, run_async
from .call_keys import CallKeys
from .interface import CacheInfo, CacheParameters
from .portability import is_within


class Controls:
    def __init__(self, keys: CallKeys, entries: Entries, typed: bool) -> None:
        self._keys = keys
        self._target = keys.target
        self._entries = entries
        self._driver = entries.driver
        self._typed = typed

    def methods(self) -> dict[str, Callable[..., Any]]:
        names = ["cache_info", "cache_parameters", "cache_invalidate", "cache_clear"]
        if self._target.is_async:
            names += ["cache_ainvalidate", "cache_aclear"]
        return {name: getattr(self, name) for name in names}

    def cache_info(self) -> CacheInfo:
        """Return this function's hits and misses in this process, its cache's `maxsize`, and its entries.

        An async function must not wait for a server here, so it gives the last two as it last heard them.
        """
        if not self._target.is_async:
            self._answer(self._entries.update_info(), optional=True)
        hits, misses, maxsize, entries = self._entries.info()
        return CacheInfo(hits, misses, None if maxsize == math.inf else maxsize, entries)

    def cache_parameters(self) -> CacheParameters:
        return {"maxsize": self.cache_info().maxsize, "typed": self._typed}

    def cache_invalidate(self, /, *args: Any, **kwargs: Any) -> bool:
        """Forget one call, or each item of a batch, and return whether any was cached.

        A load of it in flight will not be stored.
        """
        self._require_synchronous("cache_invalidate", "cache_ainvalidate")
        return bool(self._answer(self._invalidate(args, kwargs)))

    def cache_clear(self, *, tenant: Hashable = UNSET) -> None:
        """Forget this function's calls for one tenant, or for all along with this process's counts."""
        self._require_synchronous("cache_clear", "cache_aclear")
        self._answer(self._clear(tenant))

    async def cache_ainvalidate(self, /, *args: Any, **kwargs: Any) -> bool:
        """`cache_invalidate`, in the form that works on every back end."""
        return bool(await self._answer_async(self._invalidate(args, kwargs)))

    async def cache_aclear(self, *, tenant: Hashable = UNSET) -> None:
        """`cache_clear`, in the form that works on every back end."""
        await self._answer_async(self._clear(tenant))

    def _invalidate(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        keys = []
        try:
            with contextlib.suppress(UnkeyableError):  # such a call is never cached
                keys = list(
                    map(settled, self._keys.keys_of(args, self._keys.with_ignored(args, kwargs)).values())
                )
            if any(key[0] is None for key in keys):
                raise self._keys.no_tenant()
            return self._entries.invalidate(keys)
        except UnstableKeyError as error:
            culprit = next((key for key in keys if is_within(error.part, key)), keys[0])
            raise self._keys.unstable(culprit, error) from None
        except RecursionError as error:  # it may have been cached, from a shallower stack
            raise TypeError(f"{self._keys.why_unkeyable(error, args, kwargs)}. Use cache_clear") from None

    def _clear(self, tenant: Hashable) -> Any:
        if tenant is not UNSET:
            tenant = required_tenant(settled(tenant), "the tenant given to cache_clear")
        return self._entries.clear(tenant)

    def _answer(self, pending: Any, optional: bool = False) -> Any:
        return pending if self._driver is None else run(pending, self._driver, optional)

    async def _answer_async(self, pending: Any) -> Any:
        return pending if self._driver is None else await run_async(pending, self._driver)

    def _require_synchronous(self, method: str, twin: str) -> None:
        if self._driver is not None and self._driver.is_async:
            raise TypeError(
                f"{method} cannot await an async cache; write `await {self._target.title}.{twin}()`"
            )
