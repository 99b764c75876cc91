"""Putting a decorated function together from checked options."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from types import FunctionType
from typing import Any

from .._lifetimes import CheckedLifetime
from .._local.cache import ReservedCache
from .._remote import RemoteCache
from .._view import TenantView
from .calls import KeyOptions
from .interface import CacheParameters
from .local import LocalFunction
from .methods import ClassMethod, Method, invalidate_for_every_class
from .remote import RemoteFunction
from .target import Target


@dataclass(frozen=True)
class Decorator:
    keys: KeyOptions
    cache: Any  # as given: a cache or a view, or None for a new cache for each function
    new_cache: Callable[[], ReservedCache[Any, Any]]
    name: str | None
    ttl: CheckedLifetime
    store_if: Callable[[Any], object] | None

    def __call__(self, function: Any) -> Any:
        if isinstance(function, staticmethod):
            return staticmethod(self._wrap(Target(function.__func__), is_method=False)[0])
        if isinstance(function, classmethod):
            return ClassMethod(self._wrap(Target(function.__func__), is_method=True)[0])
        if not callable(function):
            hint = "; put @property above it" if isinstance(function, property) else ""
            raise TypeError(f"@reserved_cache decorates functions, not {function!r}{hint}")

        target = Target(function)
        receiver = target.receiver
        wrapper, cached = self._wrap(target, is_method=receiver in ("self", "cls"))
        if receiver is None:
            return wrapper
        if receiver not in ("self", "cls"):
            return Method(wrapper, lambda: self._wrap(target, is_method=True)[0])
        method = Method(wrapper)
        if receiver == "cls":
            invalidate_for_every_class(method, wrapper, cached.receivers)
        return method

    def _wrap(self, target: Target, *, is_method: bool) -> tuple[Any, LocalFunction | RemoteFunction]:
        cache = self.new_cache() if self.cache is None else self.cache
        options: dict[str, Any] = {
            "is_method": is_method,
            "name": self.name or target.stable_name,
            "ttl": self.ttl,
            "store_if": self.store_if,
        }
        cached: LocalFunction | RemoteFunction
        if isinstance(cache, RemoteCache):
            cached = RemoteFunction(target, self.keys, cache, **options)
        else:
            whole = cache.cache if isinstance(cache, TenantView) else cache
            cached = LocalFunction(target, self.keys, whole, owns_cache=self.cache is None, **options)

        def cache_parameters() -> CacheParameters:
            return {"maxsize": cached.cache_info().maxsize, "typed": self.keys.typed}

        # The attributes of a class or a callable object are its state, and not for copying.
        updated = functools.WRAPPER_UPDATES if isinstance(target.function, FunctionType) else ()
        wrapper = functools.update_wrapper(cached.wrapper, target.function, updated=updated)
        controls = ["cache_info", "cache_invalidate", "cache_clear"]
        if target.is_async:
            controls += ["cache_ainvalidate", "cache_aclear"]
        vars(wrapper).update({name: getattr(cached, name) for name in controls})
        vars(wrapper).update(cache=cache, cache_parameters=cache_parameters)
        return wrapper, cached
