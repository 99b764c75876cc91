"""The four rooms of `default_reserve="auto"`: where a new page goes, and which room loses one.

docs/automatic-reserves.md has the picture. With a numeric `default_reserve`, only `proven[QUIET]` is used.
"""

from collections.abc import Callable
from typing import Any, Final

from .doorway import Doorway
from .ghosts import Batch, Ghosts
from .loudness import Loudness
from .marking import Marking
from .records import LOUD, QUIET, Holder, Page, Room

SCANNING_AFTER: Final = 128  # stores without a proven page
BURSTS_PER_CACHE: Final = 16  # a burst lasts, and a doorway in use holds, this part of the cache


class Rooms:
    def __init__(self, random: Callable[[], float]) -> None:
        self.ghost_of: dict[int, Batch] = {}
        self.ghosts = [Ghosts(self.ghost_of, of_doorway, random) for of_doorway in (True, False, True, False)]
        self.doorways = Doorway(self.ghosts[0]), Doorway(self.ghosts[2])
        self.proven = Marking(self.ghosts[1], random), Marking(self.ghosts[3], random)
        self.all: list[Room] = [
            self.doorways[QUIET],
            self.proven[QUIET],
            self.doorways[LOUD],
            self.proven[LOUD],
        ]
        self.loudness = Loudness()
        self.time = 0  # stores, and hits on newcomers
        self.capacity = self.least = 0.0

    def resize(self, capacity: float) -> None:
        if capacity != self.capacity:
            for room in self.all:
                share = (
                    room.target / self.capacity if self.capacity else 0.1 if room.ghosts.of_doorway else 0.4
                )
                room.target = share * capacity
            self.capacity, self.least = capacity, capacity / BURSTS_PER_CACHE

    def place(self, page: Page, entries: int) -> Doorway | None:
        """Note a store. Return the doorway for its page, or None if the page counts as proven."""
        tenant, size = page.owner, page.size
        self.time += 1
        side = tenant.side
        doorway = None
        ghost = self.ghost_of.pop(hash(page.key), None)
        if ghost is not None:
            tenant.barren = 0
            self._learn(ghost, side, size, entries)
        else:
            tenant.barren = barren = tenant.barren + 1
            if barren > SCANNING_AFTER:
                side = LOUD
            if size and (barren > SCANNING_AFTER or not tenant.fixed):
                doorway = self.doorways[side]
                if doorway.target < self.least:
                    _move(max(self.all, key=_target), doorway, self.least - doorway.target)
        if side == QUIET:
            self.loudness.quiet += size
        if not self.loudness.count(tenant, size):
            for mover in self.loudness.next_period(entries):
                self.change_side(mover)
        return doorway

    def evict(self, requester: Holder, bound_for: Doorway | None, entries: int) -> Page:
        """Take a page out of its room, for one that is on its way to a doorway or else to be proven."""
        room = self.doorways[LOUD]
        if (
            requester.barren > SCANNING_AFTER
            and bound_for is not None
            and room.size > self.least
            and (self.doorways[QUIET].size or self.proven[QUIET].size)
        ):
            # A scan pays for itself while anybody else could lose a page.
            oldest: Any = room.first
            room.remove(oldest)
            room.ghosts.add(oldest.key, entries)
            return oldest  # type: ignore[no-any-return]
        own = self.proven[requester.side]
        fullest = self.fullest(None)
        while fullest is not None:
            victim = fullest.evict(requester if bound_for is None and fullest is own else None)
            if victim is not None:
                fullest.ghosts.add(victim.key, entries)
                return victim
            fullest = self.fullest(fullest)  # it held nothing but the incoming page
        return own.evict_own(requester)  # all else lies within named reserves

    def fullest(self, but: Room | None) -> Room | None:
        """The room that is furthest over its target, of those with a page that may go."""
        fullest, most = None, 0.0
        for room in self.all:
            size = room.size
            if size and room is not but:
                excess = size - room.target
                if fullest is None or excess > most:
                    fullest, most = room, excess
        return fullest

    def prove(self, page: Page) -> None:
        doorway = page.stamp
        doorway.remove(page)
        marking = self.proven[page.owner.side]
        marking.charge(page.owner, page.size)
        marking.add(page)

    def change_side(self, tenant: Holder) -> None:
        self.proven[tenant.side].leave(tenant)
        tenant.side = LOUD if tenant.side == QUIET else QUIET
        self.proven[tenant.side].join(tenant)

    def _learn(self, ghost: Batch, side: int, size: float, entries: int) -> None:
        """If a ghost came back soon after it left, that kind of room was too small."""
        ghosts = ghost.ghosts
        ghosts.returned += 1
        if 4 * (ghosts.evictions - ghost.start) > entries:
            return
        taker = self.doorways[side] if ghosts.of_doorway else self.proven[side]
        across = size / self.loudness.weight if side == LOUD else size * self.loudness.weight
        for giver in self.all:
            if giver is not taker:
                is_same_side = giver is self.doorways[side] or giver is self.proven[side]
                _move(giver, taker, size if is_same_side else across)


def _target(room: Room) -> float:
    return room.target


def _move(giver: Room, taker: Room, amount: float) -> None:
    if amount > giver.target:
        amount = giver.target
    giver.target -= amount
    taker.target += amount
