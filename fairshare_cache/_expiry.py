"""Lifetimes: checking them, and finding the entries whose time is up."""

import math
import numbers
from collections.abc import Callable
from datetime import timedelta
from heapq import heappop, heappush
from typing import Any, TypeAlias, cast

from ._records import Entry

Duration: TypeAlias = float | timedelta
Lifetime: TypeAlias = Duration | Callable[[Any, Any], Duration | None] | None
CheckedLifetime: TypeAlias = float | Callable[[Any, Any], object] | None


def checked_lifetime(ttl: object) -> CheckedLifetime:
    """Return a `ttl` setting as seconds, a function, or None for no end."""
    if callable(ttl):
        return ttl
    seconds = _seconds(ttl, "ttl")
    if seconds is not None and seconds < 0:
        raise ValueError(f"ttl must be zero or more, not {ttl!r}")
    return seconds


def computed_lifetime(ttl: Callable[[Any, Any], object], key: object, value: object) -> float | None:
    """Call a `ttl` function. A negative result is allowed: the value is already out of date."""
    try:
        result = ttl(key, value)
    except Exception as error:
        error.add_note("raised by the cache's ttl function")
        raise
    return _seconds(result, "the result of the ttl function")


def _seconds(duration: object, setting: str) -> float | None:
    if duration is None:
        return None
    if isinstance(duration, timedelta):
        return duration.total_seconds()
    if isinstance(duration, bool) or not isinstance(duration, numbers.Real):
        raise TypeError(f"{setting} must be seconds, a timedelta or None, not {duration!r}")
    seconds = cast(float, duration)
    if math.isnan(seconds):
        raise ValueError(f"{setting} must be seconds, a timedelta or None, not NaN")
    return None if seconds == math.inf else seconds


class Deadlines:
    """A heap of `[time, serial, entry]`. Cancelling blanks the entry, so its value is freed at once.

    When most items are blank, the heap is set aside and each addition moves a few of its live items
    to a new one. That bounds the memory without ever pausing to rebuild.
    """

    def __init__(self) -> None:
        self._heap: list[list[Any]] = []
        self._draining: list[list[Any]] = []
        self._serial = 0
        self.live = 0

    def add(self, entry: Entry) -> None:
        """Watch an entry whose `deadline` so far holds only the time."""
        assert entry.deadline is not None
        self._serial += 1
        self.live += 1
        entry.deadline = item = [entry.deadline[0], self._serial, entry]
        heappush(self._heap, item)
        if self._draining:
            # Items taken from the end leave a valid heap behind.
            for item in self._draining[-4:]:
                if item[2] is not None:
                    heappush(self._heap, item)
            del self._draining[-4:]
        elif len(self._heap) > 2 * self.live + 16:
            self._heap, self._draining = [], self._heap

    def cancel(self, item: list[Any]) -> None:
        item[2] = None
        self.live -= 1

    def due(self, now: float) -> Entry | None:
        """Return an expired entry, which the caller must cancel before asking again."""
        for heap in self._heap, self._draining:
            while heap and heap[0][0] <= now:
                entry: Entry | None = heappop(heap)[2]
                if entry is not None:
                    return entry
        return None
