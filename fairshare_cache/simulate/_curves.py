"""Each tenant's miss-ratio curve under LRU, from the reuse distances of one pass."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable
from itertools import accumulate

from ._requests import Request

# Larger distances are rounded up by at most 0.1%, which bounds a curve's length.
_DISTANCE_BITS = 11
_SPARE_SLOTS = 4


class Curve:
    """One tenant's hits at every cache size up to `maxsize`.

    A request hits in an LRU cache if the distinct entries used since the last request for it, itself
    included, fit. Each request takes the next slot and vacates its previous one, so that distance is
    the size of the later slots less the vacated ones, which a Fenwick tree sums.
    """

    __slots__ = ("_hits_at", "_maxsize", "_size_before", "_slots", "_vacated", "requests")

    def __init__(self, maxsize: int) -> None:
        self.requests = 0
        self._maxsize = maxsize
        self._hits_at: dict[int, int] = {}
        self._slots: dict[Hashable, int] = {}
        self._size_before: list[float] = [0]
        self._vacated: list[float] = [0] * _SPARE_SLOTS

    def add(self, key: Hashable, size: float) -> None:
        self.requests += 1
        if size > self._maxsize:
            return
        if len(self._size_before) > len(self._vacated):
            self._compact()
        slot = self._slots.pop(key, None)
        if slot is not None:
            distance = self._vacate(slot)
            if distance <= self._maxsize:
                room = min(self._maxsize, _round_up(distance))
                self._hits_at[room] = self._hits_at.get(room, 0) + 1
        self._slots[key] = len(self._size_before) - 1
        self._size_before.append(self._size_before[-1] + size)

    def steps(self) -> list[tuple[int, int]]:
        """(room, hits) wherever more room brings more hits, from (0, 0) on."""
        rooms = sorted(self._hits_at)
        return [(0, 0), *zip(rooms, accumulate(self._hits_at[room] for room in rooms), strict=True)]

    def hit_ratio(self, room: float) -> float:
        return sum(hits for needed, hits in self._hits_at.items() if needed <= room) / self.requests

    def _vacate(self, slot: int) -> float:
        """Return the slot's reuse distance. The tree is mirrored: it sums from a slot upwards."""
        vacated, size_before = self._vacated, self._size_before
        distance = size_before[-1] - size_before[slot]
        node, end = slot + 1, len(size_before)
        while node < end:
            distance -= vacated[node - 1]
            node += node & -node
        size = size_before[slot + 1] - size_before[slot]
        node = slot + 1
        while node:
            vacated[node - 1] += size
            node &= node - 1
        return distance

    def _compact(self) -> None:
        """Drop the vacated slots, and the entries too old to hit at any size."""
        keys, sizes, total = [], [], 0.0
        for key, slot in reversed(self._slots.items()):
            if total > self._maxsize:
                break
            keys.append(key)
            sizes.append(self._size_before[slot + 1] - self._size_before[slot])
            total += sizes[-1]
        self._slots = {key: slot for slot, key in enumerate(reversed(keys))}
        self._size_before = list(accumulate(reversed(sizes), initial=0))
        self._vacated = [0] * (2 * len(keys) + _SPARE_SLOTS)


def measure_curves(requests: Iterable[Request], maxsize: int) -> dict[Hashable, Curve]:
    curves: defaultdict[Hashable, Curve] = defaultdict(lambda: Curve(maxsize))
    for tenant, key, size in requests:
        curves[tenant].add(key, size)
    return dict(curves)


def _round_up(distance: float) -> int:
    room = max(1, math.ceil(distance))
    spare_bits = room.bit_length() - _DISTANCE_BITS
    return room if spare_bits <= 0 else -(-room >> spare_bits) << spare_bits
