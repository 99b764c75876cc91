"""Checking lifetimes and other durations."""

import math
import numbers
from collections.abc import Callable
from datetime import timedelta
from typing import Any, TypeAlias, cast

Duration: TypeAlias = float | timedelta
Lifetime: TypeAlias = Duration | Callable[[Any, Any], Duration | None] | None
CheckedLifetime: TypeAlias = float | Callable[[Any, Any], object] | None


def checked_lifetime(ttl: object) -> CheckedLifetime:
    """Return a `ttl` setting as seconds, a function, or None for no end."""
    if callable(ttl):
        return ttl
    seconds = _lifetime(ttl, "ttl")
    if seconds is not None and seconds < 0:
        raise ValueError(f"ttl must be zero or more, not {ttl!r}")
    return seconds


def checked_own_lifetime(ttl: object) -> CheckedLifetime:
    """The same for a decorated function. There None leaves it to the cache, so no end is infinity."""
    checked = checked_lifetime(ttl)
    return math.inf if checked is None and ttl is not None else checked


def applying_lifetime(own: CheckedLifetime, of_cache: CheckedLifetime) -> CheckedLifetime:
    """The lifetime of a decorated function's entries."""
    return of_cache if own is None else checked_lifetime(own)


def computed_lifetime(ttl: Callable[[Any, Any], object], key: object, value: object) -> float | None:
    """Call a `ttl` function. A negative result is allowed: the value is already out of date."""
    try:
        result = ttl(key, value)
    except Exception as error:
        error.add_note("raised by the cache's ttl function")
        raise
    return _lifetime(result, "the result of the ttl function")


def seconds_of(duration: object, setting: str, expected: str = "seconds, a timedelta or None") -> float:
    """Any duration as a number, whose range is for the caller to check."""
    if isinstance(duration, timedelta):
        return duration.total_seconds()
    if isinstance(duration, bool) or not isinstance(duration, numbers.Real):
        raise TypeError(f"{setting} must be {expected}, not {duration!r}")
    return cast(float, duration)


def checked_period(duration: object, setting: str) -> float:
    """Zero or more seconds, and infinity for None."""
    seconds = math.inf if duration is None else float(seconds_of(duration, setting))
    if not seconds >= 0:
        raise ValueError(f"{setting} must be zero or more, not {duration!r}")
    return seconds


def _lifetime(duration: object, setting: str) -> float | None:
    seconds = math.inf if duration is None else seconds_of(duration, setting)
    if math.isnan(seconds):
        raise ValueError(f"{setting} must be seconds, a timedelta or None, not NaN")
    return None if seconds == math.inf else seconds
