"""Measures each tenant's miss-ratio curve under LRU in one pass, and chooses reserves from the curves."""

import heapq
import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from itertools import accumulate

from ._requests import FOREVER
from ._workload import Step, Workload

# Larger distances are rounded up by at most 0.1%, which bounds a curve's length.
_DISTANCE_BITS = 11
_SPARE_SLOTS = 4
_GROUP = 32

DEFAULT_HEADROOM = 0.1

_Point = tuple[int, int]


class Curve:
    """One tenant's hits at every cache size up to `maxsize`.

    A request hits in an LRU cache if the distinct entries used since the last request for it, itself
    included, fit. Each request takes the next slot and vacates its previous one, so that distance is
    the size of the later slots less the vacated ones, which are also kept summed by group and block.

    Without lifetimes and removals that is exact. With them it is an estimate: an entry expires when it
    would in the largest cache, and the room that it frees counts for older entries too.
    """

    __slots__ = ("_hits_at", "_maxsize", "_size_before", "_slots", "_vacated", "requests")

    def __init__(self, maxsize: int) -> None:
        self.requests = 0
        self._maxsize = maxsize
        self._hits_at: dict[int, int] = {}
        self._slots: dict[Hashable, int] = {}
        self._size_before: list[float] = [0]
        self._vacated = _no_vacancies(_SPARE_SLOTS)

    def look_up(self, key: Hashable) -> bool:
        """Count a request, and say whether it hits at any size. The key is left out until it is added."""
        self.requests += 1
        distance = self.remove(key)
        if distance > self._maxsize:
            return False
        room = math.ceil(distance) or 1
        if (spare_bits := room.bit_length() - _DISTANCE_BITS) > 0:
            room = min(self._maxsize, -(-room >> spare_bits) << spare_bits)
        self._hits_at[room] = self._hits_at.get(room, 0) + 1
        return True

    def add(self, key: Hashable, size: float) -> None:
        if size > self._maxsize:
            return
        if len(self._size_before) > len(self._vacated[0]):
            self._compact()
        self._slots[key] = len(self._size_before) - 1
        self._size_before.append(self._size_before[-1] + size)

    def remove(self, key: Hashable) -> float:
        """Return the key's reuse distance."""
        slot = self._slots.pop(key, None)
        if slot is None:
            return math.inf
        size_before, (by_slot, by_group, by_block) = self._size_before, self._vacated
        group = slot // _GROUP
        block = group // _GROUP
        vacated_later = (
            sum(by_slot[slot : (group + 1) * _GROUP])
            + sum(by_group[group + 1 : (block + 1) * _GROUP])
            + sum(by_block[block + 1 :])
        )
        size = by_slot[slot] = size_before[slot + 1] - size_before[slot]
        by_group[group] += size
        by_block[block] += size
        return size_before[-1] - size_before[slot] - vacated_later

    def steps(self) -> list[tuple[int, int]]:
        """(room, hits) wherever more room brings more hits, from (0, 0) on."""
        rooms = sorted(self._hits_at)
        return [(0, 0), *zip(rooms, accumulate(self._hits_at[room] for room in rooms), strict=True)]

    def hit_ratio(self, room: float) -> float:
        return sum(hits for needed, hits in self._hits_at.items() if needed <= room) / self.requests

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
        self._vacated = _no_vacancies(2 * len(keys) + _SPARE_SLOTS)


def measure_curves(steps: Iterable[Step], maxsize: int) -> dict[int, Curve]:
    """A curve for each owner that looks anything up."""
    curves: defaultdict[int, Curve] = defaultdict(lambda: Curve(maxsize))
    deadlines: dict[int, float] = {}
    soonest_first: list[tuple[float, int, int]] = []
    for owner, entry, size, time, ttl, is_lookup in steps:
        while soonest_first and soonest_first[0][0] <= time:
            deadline, its_owner, expired = heapq.heappop(soonest_first)
            if deadlines.get(expired) == deadline:
                del deadlines[expired]
                curves[its_owner].remove(expired)
        curve = curves[owner]
        if is_lookup and curve.look_up(entry):
            curve.add(entry, size)
            continue
        curve.remove(entry)
        deadlines.pop(entry, None)
        if ttl:
            curve.add(entry, size)
            if ttl != FOREVER:
                deadlines[entry] = time + ttl
                heapq.heappush(soonest_first, (time + ttl, owner, entry))
    return {owner: curve for owner, curve in curves.items() if curve.requests}


def _no_vacancies(slots: int) -> tuple[list[float], list[float], list[float]]:
    return [0] * slots, [0] * (slots // _GROUP + 1), [0] * (slots // _GROUP**2 + 1)


@dataclass(frozen=True)
class Plan:
    maxsize: int
    curves: dict[Hashable, Curve]
    reserves: dict[Hashable, int]
    """Largest first. Tenants that get nothing are left out."""

    def hit_ratio(self, tenant: Hashable) -> float:
        """What an LRU cache the size of the tenant's reserve would have given it on the trace."""
        return self.curves[tenant].hit_ratio(self.reserves.get(tenant, 0))


def make_plan(workload: Workload, maxsize: int, headroom: float = DEFAULT_HEADROOM) -> Plan:
    """`headroom` is the share of `maxsize` left unreserved, for the tenants that the plan does not name."""
    curves = {workload.tenants[owner]: curve for owner, curve in measure_curves(workload, maxsize).items()}
    rooms = _allocate(list(curves.values()), maxsize - math.ceil(round(maxsize * headroom, 6)))
    reserves = sorted(zip(curves, rooms, strict=True), key=lambda reserve: -reserve[1])
    return Plan(maxsize, curves, {tenant: room for tenant, room in reserves if room})


def _allocate(curves: list[Curve], budget: int) -> list[int]:
    """Give out room where it is worth most, along each curve's concave hull so as to see past plateaus."""
    rooms = [0] * len(curves)
    steps = [curve.steps() for curve in curves]
    hulls = [_hull(points) for points in steps]
    # The busiest tenant weighs no more than the next, so a flood in the trace cannot buy the cache.
    runner_up = min(heapq.nlargest(2, (curve.requests for curve in curves)), default=0)
    offers: list[tuple[float, int]] = []

    def offer(owner: int) -> None:
        if len(hulls[owner]) > 1:
            (next_room, next_hits), (room, hits) = hulls[owner][-2:]
            worth = (next_hits - hits) / (next_room - room) * min(1, runner_up / curves[owner].requests)
            heapq.heappush(offers, (-worth, owner))

    for owner in range(len(curves)):
        offer(owner)
    while offers and budget:
        _, owner = heapq.heappop(offers)
        wanted = hulls[owner][-2][0] - rooms[owner]
        if wanted <= budget:
            hulls[owner].pop()
            rooms[owner] += wanted
            budget -= wanted
        else:
            # Part of a stretch may be worth far less than the whole: half a loop gets no hits.
            first = bisect_right(steps[owner], (rooms[owner], math.inf)) - 1
            last = bisect_right(steps[owner], (rooms[owner] + budget, math.inf))
            hulls[owner] = _hull(steps[owner][first:last])
        offer(owner)
    return rooms


def _hull(steps: list[_Point]) -> list[_Point]:
    """The corners of the upper concave hull, smallest room last."""
    corners: list[_Point] = []
    for room, hits in steps:
        while len(corners) > 1:
            (room_a, hits_a), (room_b, hits_b) = corners[-2:]
            if (hits_b - hits_a) * (room - room_a) > (hits - hits_a) * (room_b - room_a):
                break
            corners.pop()
        corners.append((room, hits))
    return corners[::-1]
