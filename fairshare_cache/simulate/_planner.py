"""Chooses reserves from the tenants' miss-ratio curves."""

import heapq
import math
from bisect import bisect_right
from collections.abc import Hashable
from dataclasses import dataclass

from ._curves import Curve, measure_curves
from ._workload import Workload

DEFAULT_HEADROOM = 0.1

_Point = tuple[int, int]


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
