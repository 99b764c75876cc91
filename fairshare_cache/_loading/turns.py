"""The rule for who gets a slot next. It has no lock, clock or event loop, so it can be driven alone.

A free slot goes to the waiting tenant that has the fewest running, less its reserve. Tenants that tie take
turns, and each tenant's own waiters go in order.
"""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Any, TypeAlias

Rank: TypeAlias = tuple[int, bool]
"""What a tenant has running less its reserve, and whether it has any running."""


class Lane:
    """One tenant's place in the queue."""

    __slots__ = ("limit", "name", "rank", "reserve", "running", "turn", "waiters")

    def __init__(self, name: Hashable, reserve: int, limit: int) -> None:
        self.name = name
        self.reserve = reserve
        self.limit = limit
        self.reset()

    def reset(self) -> None:
        self.running = 0
        self.waiters: OrderedDict[Any, None] = OrderedDict()
        self.rank: Rank | None = None  # None unless it has waiters, and is within its limit
        self.turn = 0


class Turns:
    """After each change, the caller is to start `next_waiter()` for as long as there is one."""

    def __init__(self, slots: int, spare: int) -> None:
        self.free = slots  # below zero if some have started out of turn
        self.spare = spare
        # There are few ranks, however many tenants wait: each needs slots running, or a reserve, of its own.
        self.ranks: dict[Rank, OrderedDict[Lane, None]] = {}
        self.turns_given = 0

    def may_start(self, lane: Lane) -> bool:
        """Whether a newcomer need not wait. Anybody who waits while a slot is free is barred from it."""
        return lane.running < lane.limit and self.free > (self.spare if lane.running else 0)

    def next_waiter(self) -> Any:
        if self.free <= 0 or not self.ranks:
            return None
        best: tuple[int, int, Lane] | None = None
        for (behind, is_running), lanes in self.ranks.items():
            if self.free > self.spare or not is_running:
                lane = next(iter(lanes))
                if best is None or (behind, lane.turn) < best[:2]:
                    best = behind, lane.turn, lane
        return None if best is None else next(iter(best[2].waiters))

    def start(self, lane: Lane) -> None:
        self.free -= 1
        lane.running += 1
        if lane.waiters:
            self._rank(lane)

    def stop(self, lane: Lane) -> None:
        self.free += 1
        lane.running -= 1
        if lane.waiters:
            self._rank(lane)

    def enqueue(self, lane: Lane, waiter: Any) -> None:
        lane.waiters[waiter] = None
        if len(lane.waiters) == 1:
            self._rank(lane)

    def dequeue(self, lane: Lane, waiter: Any) -> None:
        del lane.waiters[waiter]
        if not lane.waiters:
            self._rank(lane)

    def _rank(self, lane: Lane) -> None:
        """Put a tenant behind those that it now ties with."""
        if lane.rank is not None:
            peers = self.ranks[lane.rank]
            del peers[lane]
            if not peers:
                del self.ranks[lane.rank]
            lane.rank = None
        if lane.waiters and lane.running < lane.limit:
            lane.rank = rank = lane.running - lane.reserve, lane.running > 0
            self.turns_given = lane.turn = self.turns_given + 1
            if rank not in self.ranks:
                self.ranks[rank] = OrderedDict()
            self.ranks[rank][lane] = None
