"""The decorator's options for running the body and keeping its result."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from .._lifetimes import CheckedLifetime, checked_own_lifetime
from .._mapping import UNSET


@dataclass(frozen=True)
class LoadOptions:
    ttl: CheckedLifetime
    store_if: Callable[[Any], object] | None
    check_results: bool
    takeover_after: float | None  # None leaves it to the cache
    refresh_after: float | None
    background: bool
    version: str | None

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
    version: object,
) -> LoadOptions:
    for option, value in {"check_results": check_results, "background": background}.items():
        if not isinstance(value, bool):
            raise TypeError(f"{option} must be True or False, not {value!r}")
    if background and refresh_after is None:
        raise TypeError("background=True needs refresh_after=, since only a refresh runs in the background")
    if isinstance(version, bool) or not isinstance(version, str | int | None):
        raise TypeError(f"version must be a string or a whole number, not {version!r}")
    age = _seconds(refresh_after, "refresh_after")
    options = LoadOptions(
        ttl=checked_own_lifetime(ttl),
        store_if=store_if,
        check_results=check_results,
        takeover_after=None if takeover_after is UNSET else _seconds(takeover_after, "takeover_after"),
        refresh_after=None if age == math.inf else age,
        background=background,
        version=None if version is None else str(version),
    )
    options.check_against(options.ttl)
    return options


def _seconds(duration: object, option: str) -> float:
    if duration is None:
        return math.inf
    seconds = duration.total_seconds() if isinstance(duration, timedelta) else duration
    if isinstance(seconds, bool) or not isinstance(seconds, numbers.Real):
        raise TypeError(f"{option} must be seconds, a timedelta or None, not {duration!r}")
    if not float(seconds) >= 0:
        raise ValueError(f"{option} must be zero or more, not {duration!r}")
    return float(seconds)
