"""A numeric `default_reserve`, which shrinks to an equal share when there are too many tenants."""

from functools import lru_cache
from heapq import heapify, heappop, heappush

from .._core.shares import exact_number, part_of
from .records import Reserve, Tenant


@lru_cache(maxsize=64)  # the same few keep coming back, and fractions are slow
def _share(wanted: float, room: float, holders: int, whole: bool) -> float:
    return exact_number(min(wanted, part_of(room, 1, max(holders, 1), whole)), "default_reserve")


class EqualShare(Reserve):
    """One reserve for all unnamed tenants. Changing it visits none of them, since it may change right back.

    Those that a fall has left above it are *exposed*, and are handed out one at a time, as victims are
    needed. That goes in laps, the largest first, or the same few would lose an entry at every fall.
    """

    __slots__ = ("_last", "_next_lap", "_room", "_this_lap", "_wanted", "_watched", "_whole", "holders")

    def __init__(self, wanted: float, room: float, whole: bool) -> None:
        super().__init__(min(wanted, room))
        self.shared = True
        self.holders = 0
        self._wanted = wanted
        self._room = room
        self._whole = whole
        # Tenants that were within the reserve. Each one's item has minus a size that it has not passed.
        self._watched: dict[Tenant, tuple[float, Tenant]] = {}
        # Heaps of those items and of outdated ones, split at the one that was handed out last.
        self._this_lap: list[tuple[float, Tenant]] = []
        self._next_lap: list[tuple[float, Tenant]] = []
        self._last: tuple[float, Tenant] | None = None

    def watch(self, tenant: Tenant) -> None:
        item = self._watched.get(tenant)
        if tenant.size > (0 if item is None else -item[0]):
            item = -tenant.size, tenant
            heappush(self._this_lap if self._last is None or self._last < item else self._next_lap, item)
            self._watched[tenant] = item
            if len(self._this_lap) + len(self._next_lap) > 2 * len(self._watched) + 16:
                self._this_lap = self._without_outdated(self._this_lap)
                self._next_lap = self._without_outdated(self._next_lap)

    def next_exposed(self) -> Tenant | None:
        if not self._starts_with_exposed(self._this_lap):
            if not self._starts_with_exposed(self._next_lap):
                return None
            if len(self._this_lap) < len(self._next_lap):
                self._this_lap, self._next_lap = self._next_lap, self._this_lap
            while self._next_lap:
                heappush(self._this_lap, self._next_lap.pop())
            return self.next_exposed()
        _, tenant = self._last = self._this_lap[0]
        del self._watched[tenant]
        heappop(self._this_lap)
        return tenant

    def join(self) -> None:
        self.holders += 1
        self._divide()

    def leave(self, tenant: Tenant) -> None:
        self.holders -= 1
        self._watched.pop(tenant, None)
        self._divide()

    def resize(self, room: float) -> None:
        self._room = room
        self._divide()

    def _divide(self) -> None:
        self.amount = _share(self._wanted, self._room, self.holders, self._whole)

    def _starts_with_exposed(self, lap: list[tuple[float, Tenant]]) -> bool:
        while lap and -lap[0][0] > self.amount:
            if self._watched.get(lap[0][1]) is lap[0]:
                return True
            heappop(lap)
        return False

    def _without_outdated(self, lap: list[tuple[float, Tenant]]) -> list[tuple[float, Tenant]]:
        current = [item for item in lap if self._watched.get(item[1]) is item]
        heapify(current)
        return current
