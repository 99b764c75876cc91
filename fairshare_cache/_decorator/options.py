"""The decorator's options for running the body and keeping its result."""

import inspect
import math
from collections.abc import Callable
from contextlib import (
    AbstractAsyncContextManager,
    AbstractContextManager,
    AsyncContextDecorator,
    ContextDecorator,
)
from dataclasses import dataclass
from typing import Any, TypeAlias

from .._core.lifetimes import CheckedLifetime, checked_own_lifetime, checked_period
from .._core.mapping import UNSET
from .._loading.semaphore import FairSemaphore, checked_count

BackgroundContext: TypeAlias = Callable[[], AbstractContextManager[Any] | AbstractAsyncContextManager[Any]]


@dataclass(frozen=True)
class LoadOptions:
    ttl: CheckedLifetime
    store_if: Callable[[Any], object] | None
    check_results: bool
    takeover_after: float | None  # None leaves it to the cache
    refresh_after: float | None
    background: bool
    background_context: BackgroundContext | None
    version: str | None
    max_loads: int | FairSemaphore | None

    def check_against(self, ttl: CheckedLifetime) -> None:
        """`ttl` is the one that applies, which may be the cache's."""
        if self.refresh_after is not None and not (ttl is None or callable(ttl) or ttl > self.refresh_after):
            raise ValueError(
                f"the ttl of {float(ttl):g} seconds must be longer than "
                f"refresh_after={self.refresh_after:g}, or entries would expire before they are refreshed"
            )


def checked_load_options(
    ttl: object,
    store_if: Callable[[Any], object] | None,
    check_results: bool,
    takeover_after: object,
    refresh_after: object,
    background: bool,
    background_context: BackgroundContext | None,
    version: object,
    max_loads: int | FairSemaphore | None,
) -> LoadOptions:
    for option, value in {"check_results": check_results, "background": background}.items():
        if not isinstance(value, bool):
            raise TypeError(f"{option} must be True or False, not {value!r}")
    if background and refresh_after is None:
        raise TypeError("background=True needs refresh_after=, since only a refresh runs in the background")
    if background_context is not None:
        _check_background_context(background_context, background)
    if isinstance(version, bool) or not isinstance(version, str | int | None):
        raise TypeError(f"version must be a string or a whole number, not {version!r}")
    if not isinstance(max_loads, FairSemaphore | None):
        checked_count(max_loads, "max_loads", 1, "a whole number or a FairSemaphore")
    age = checked_period(refresh_after, "refresh_after")
    options = LoadOptions(
        ttl=checked_own_lifetime(ttl),
        store_if=store_if,
        check_results=check_results,
        takeover_after=None if takeover_after is UNSET else checked_period(takeover_after, "takeover_after"),
        refresh_after=None if age == math.inf else age,
        background=background,
        background_context=background_context,
        version=None if version is None else str(version),
        max_loads=max_loads,
    )
    options.check_against(options.ttl)
    return options


def _check_background_context(function: Any, background: bool) -> None:
    if not background:
        raise TypeError("background_context= needs background=True, or it would have no effect")
    if not _is_plain_function_of_nothing(function):
        raise TypeError(
            "background_context must be a plain function of no arguments that returns a context manager, "
            f"such as lambda: use_shard(current_shard()), not {function!r}"
        )


def _is_plain_function_of_nothing(function: Any) -> bool:
    # What a `@contextmanager` function returns can be called too, as a decorator.
    if isinstance(function, ContextDecorator | AsyncContextDecorator) or inspect.iscoroutinefunction(
        function
    ):
        return False
    try:
        inspect.signature(function).bind()
    except (TypeError, ValueError) as error:
        return isinstance(error, ValueError)  # a built-in function may have no signature
    return True
