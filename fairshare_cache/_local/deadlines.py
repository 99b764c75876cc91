"""Finding the entries whose time is up."""

from heapq import heappop, heappush
from typing import Any

from .records import Entry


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
