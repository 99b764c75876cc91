"""A numeric `default_reserve`, which shrinks to an equal share when there are too many tenants."""

from collections.abc import Callable
from heapq import heapify, heappop, heappush

from .._shares import Shares, part_of
from .records import Holder, Reserve


class EqualShare(Reserve):
    """One reserve for all unnamed tenants, so that changing it visits only those that it exposes."""

    __slots__ = ("_largest", "_reconsider", "_room", "_wanted", "_watched", "_whole", "holders")

    def __init__(self, wanted: float, shares: Shares, reconsider: Callable[[Holder], None]) -> None:
        super().__init__(min(wanted, shares.unreserved))
        self.shared = True
        self.holders = 0
        self._wanted = wanted
        self._room = shares.unreserved
        self._whole = shares.whole
        self._reconsider = reconsider
        # Tenants within the reserve, each with a size that it has not passed, and those as a max-heap.
        self._watched: dict[Holder, float] = {}
        self._largest: list[tuple[float, Holder]] = []

    def watch(self, tenant: Holder) -> None:
        if tenant.size > self._watched.get(tenant, 0):
            self._watched[tenant] = tenant.size
            heappush(self._largest, (-tenant.size, tenant))
            if len(self._largest) > 2 * len(self._watched) + 16:
                self._largest = [(-size, each) for each, size in self._watched.items()]
                heapify(self._largest)

    def join(self) -> None:
        self.holders += 1
        self._divide()
        while self._largest and -self._largest[0][0] > self.amount:
            size, tenant = heappop(self._largest)
            if self._watched.get(tenant) == -size:
                del self._watched[tenant]
                self._reconsider(tenant)

    def leave(self, tenant: Holder) -> None:
        self.holders -= 1
        self._watched.pop(tenant, None)
        self._divide()

    def _divide(self) -> None:
        self.amount = min(self._wanted, part_of(self._room, 1, max(self.holders, 1), self._whole))
