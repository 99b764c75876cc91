"""`@reserved_cache`: its signature, and the checks on its options."""

import functools
import inspect
import math
import time
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from contextvars import ContextVar
from datetime import timedelta
from typing import Any, Final, Literal, ParamSpec, TypeVar, overload

from .._core.backend import Backend
from .._core.lifetimes import Duration, Lifetime
from .._core.mapping import UNSET
from .._core.shares import Amount
from .._core.stats import Cause
from .._core.tags import checked_tags
from .._core.view import ViewKeys
from .._loading.semaphore import FairSemaphore
from .._local.cache import ReservedCache
from .call_keys import Fixed, KeyOptions
from .decorate import Decorator
from .interface import (
    CachedClassMethod,
    CachedFunction,
    CachedMethod,
    CacheInfo,
    Decorates,
    TakesCls,
    TakesSelf,
)
from .options import BackgroundContext, checked_load_options

__all__ = ["CacheInfo", "CachedFunction", "reserved_cache"]

P = ParamSpec("P")
R = TypeVar("R")
S = TypeVar("S")


class _Default(int):
    """Tells `maxsize=1024` left out from `maxsize=1024` given."""


_DEFAULT_MAXSIZE: Final = _Default(1024)


@overload
def reserved_cache(maxsize: TakesSelf[S, P, R], typed: bool = False) -> CachedMethod[S, P, R]: ...
@overload
def reserved_cache(maxsize: TakesCls[S, P, R], typed: bool = False) -> CachedClassMethod[S, P, R]: ...
@overload
def reserved_cache(maxsize: Callable[P, R], typed: bool = False) -> CachedFunction[P, R]: ...
@overload
def reserved_cache(
    maxsize: float | None = 1024,
    typed: bool = False,
    *,
    tenant: str | ContextVar[Any] | Callable[..., Hashable] | None = None,
    cache: Backend | None = None,
    ignore: Iterable[str] = (),
    key: Callable[..., object] | None = None,
    batch: str | None = None,
    ttl: Lifetime = None,
    store_if: Callable[[Any], object] | None = None,
    name: str | None = None,
    version: str | int | None = None,
    tags: Iterable[str] | Callable[..., Iterable[str]] | None = None,
    refresh_after: Duration | None = None,
    background: bool = False,
    background_context: BackgroundContext | None = None,
    takeover_after: Duration | None = ...,
    max_loads: int | FairSemaphore | None = None,
    check_results: bool = True,
    getsizeof: Callable[[Any], float] | Literal["bytes"] | None = None,
    reserves: Mapping[Any, Amount] | None = None,
    default_reserve: Amount | None = None,
    limits: Mapping[Any, Amount] | None = None,
    default_limit: Amount | None = None,
    tenant_of: Callable[[Any], Hashable] | None = None,
    timer: Callable[[], float] = ...,
    on_remove: Callable[[Any, Any, Cause], object] | None = None,
    seed: int | str | bytes | None = None,
    rounding: Literal["fast", "exact"] = "fast",
) -> Decorates: ...
def reserved_cache(
    maxsize: Any = _DEFAULT_MAXSIZE,
    typed: bool = False,
    *,
    tenant: str | ContextVar[Any] | Callable[..., Hashable] | None = None,
    cache: Any = None,
    ignore: Iterable[str] = (),
    key: Callable[..., object] | None = None,
    batch: str | None = None,
    ttl: Lifetime = None,
    store_if: Callable[[Any], object] | None = None,
    name: str | None = None,
    version: str | int | None = None,
    tags: Iterable[str] | Callable[..., Iterable[str]] | None = None,
    refresh_after: Duration | None = None,
    background: bool = False,
    background_context: BackgroundContext | None = None,
    takeover_after: Duration | None = UNSET,
    max_loads: int | FairSemaphore | None = None,
    check_results: bool = True,
    getsizeof: Callable[[Any], float] | Literal["bytes"] | None = None,
    reserves: Mapping[Any, Amount] | None = None,
    default_reserve: Amount | None = None,
    limits: Mapping[Any, Amount] | None = None,
    default_limit: Amount | None = None,
    tenant_of: Callable[[Any], Hashable] | None = None,
    timer: Callable[[], float] = UNSET,
    on_remove: Callable[[Any, Any, Cause], object] | None = None,
    seed: int | str | bytes | None = None,
    rounding: Literal["fast", "exact"] = "fast",
) -> Any:
    """Cache the results of a function, coroutine function or method, fairly between tenants.

    Args:
        maxsize: The capacity of the cache, or None for no bound.
        typed: Whether equal arguments of different types, such as 1 and 1.0, are different calls.
        tenant: A parameter's name, a dotted path from one, a `ContextVar`, or a function.
        cache: A cache, or a view of one, to share between functions or, on Redis, between processes.
        ignore: Parameters to leave out of the key.
        key: A function of the call's arguments that makes the key. The tenant is added to it.
        batch: A parameter that takes an iterable of items, each of which has its own entry. The body gets a
            list of those that are missing, and returns a mapping from item to value.
        ttl: A lifetime in seconds, a `timedelta`, or a function of `(key, value)` that returns one or None.
        store_if: A test on the result. One that fails it is returned but not stored.
        name: The function's identity on a shared server, by default its module and qualified name.
        version: On Redis, a value stored under another version is a miss.
        tags: Strings for `invalidate_tag`, or a function of the call's arguments that returns them.
        refresh_after: The age at which one call runs the body again, while the others get the old value.
        background: Whether that call too gets the old value, and leaves the body to a task or a thread.
        background_context: Called by the caller as such a refresh starts. It returns a context manager for
            the body to run in, which can carry a thread-local over.
        takeover_after: How long callers wait for another's load before one of them runs the body too.
            By default 60 seconds. 0 never waits, and None waits without end.
        max_loads: How many runs of the body there may be at once in this process, shared fairly between
            tenants. A `FairSemaphore` has further options, and several functions can share it.
        check_results: Whether to keep results that can be consumed only once out of the cache.

    The other options are `ReservedCache`'s, for the cache that is created when none is given.
    """
    function = None
    if callable(maxsize) or isinstance(maxsize, classmethod | property | functools.partialmethod):
        function, maxsize = maxsize, _DEFAULT_MAXSIZE
    settings: dict[str, Any] = {
        "getsizeof": getsizeof,
        "reserves": reserves,
        "default_reserve": default_reserve,
        "limits": limits,
        "default_limit": default_limit,
        "tenant_of": tenant_of,
        "timer": None if timer is UNSET or (timer is time.monotonic and cache is not None) else timer,
        "on_remove": on_remove,
        "seed": seed,
        "rounding": None if rounding == "fast" else rounding,
    }
    settings = {option: value for option, value in settings.items() if value is not None}
    if cache is not None:
        _check_shared_cache(cache, [*settings] if maxsize is _DEFAULT_MAXSIZE else ["maxsize", *settings])
    settings.pop("tenant_of", None)  # applied to the call, whose key then starts with the tenant
    size = math.inf if maxsize is None else int(maxsize) if maxsize is _DEFAULT_MAXSIZE else maxsize
    new_cache = functools.partial(ReservedCache, size, ttl=ttl, **settings)
    if cache is None:
        new_cache()  # so that a bad setting fails on this line, not where the decorator is applied

    ignored = (ignore,) if isinstance(ignore, str) else tuple(ignore)
    if ignored and key is not None:
        raise TypeError("give ignore= or key=, not both: key= already decides what is in the key")
    _check_typed(typed)
    if batch is not None and not isinstance(batch, str):
        raise TypeError(f"batch must be the name of a parameter, not {batch!r}")
    if name is not None and not (isinstance(name, str) and name):
        raise TypeError(f"name must be a non-empty string, not {name!r}")
    for option, value in {"key": key, "store_if": store_if, "tenant_of": tenant_of}.items():
        _check_plain_function(option, value, "a function")

    if callable(tags):
        _check_plain_function("tags", tags, "a function")
    else:
        tags = checked_tags(() if tags is None else tags)

    keys = KeyOptions(
        _tenant_source(tenant, cache, tenant_of), tenant_of, ignored, key, bool(typed), tags, batch
    )
    loads = checked_load_options(
        ttl,
        store_if,
        check_results,
        takeover_after,
        refresh_after,
        background,
        background_context,
        version,
        max_loads,
    )
    decorator = Decorator(keys, loads, cache, new_cache, name)
    return decorator if function is None else decorator(function)


def _check_typed(typed: object) -> None:
    """cachetools' `ttl_cache` has the lifetime where `lru_cache` has `typed`."""
    hint = f"The second argument is typed: for a lifetime, write ttl={typed!r}"
    if not isinstance(typed, int):
        is_duration = isinstance(typed, float | timedelta)
        raise TypeError(f"typed must be True or False, not {typed!r}" + f". {hint}" * is_duration)
    if typed not in (0, 1):
        warnings.warn(f"typed={typed!r} is taken for True, and sets no lifetime. {hint}", stacklevel=3)


def _check_shared_cache(cache: object, options: list[str]) -> None:
    if not hasattr(type(cache), "_entries_of"):
        raise TypeError(
            f"cache must be a ReservedCache, a Redis cache or a view of one, not a {type(cache).__name__}"
        )
    if options:
        raise TypeError(
            f"cache= was given, so {', '.join(options)} would have no effect: set it on that cache"
        )


def _check_plain_function(option: str, value: object, expected: str) -> None:
    if value is not None and not callable(value):
        raise TypeError(f"{option} must be {expected}, not {value!r}")
    if inspect.iscoroutinefunction(value):
        raise TypeError(f"{option} cannot be an async function")


def _tenant_source(tenant: Any, cache: object, tenant_of: object) -> Any:
    if tenant is not None and tenant_of is not None:
        raise TypeError("give tenant= or tenant_of=, not both")
    if isinstance(cache, ViewKeys):
        if tenant is not None:
            raise TypeError("cache= is one tenant's view, so tenant= cannot be given too")
        return cache._source if isinstance(cache._source, ContextVar) else Fixed(cache._source)
    if not isinstance(tenant, str | ContextVar):
        expected = "a parameter's name, a ContextVar or a function (for a fixed one, use cache.for_tenant)"
        _check_plain_function("tenant", tenant, expected)
    return tenant
