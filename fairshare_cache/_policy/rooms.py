"""The four rooms of `default_reserve="auto"`: where a new page goes, and which room loses one.

docs/theory/automatic-reserves.md has the picture.
With a numeric `default_reserve`, only `proven[QUIET]` is used.
"""

from collections.abc import Callable
from typing import Any, Final

from .ghosts import Batch, Ghosts
from .marking import Marking
from .records import LOUD, QUIET, Page, Room, Tenant

SCANNING_AFTER: Final = 128  # stores without a proven page
BURSTS_PER_CACHE: Final = 16  # a burst lasts, and a doorway in use holds, this part of the cache
SHORTEST_PERIOD: Final = 32
MOST_WEIGHT: Final = 16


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

    def place(self, page: Page, entries: int) -> "Doorway | None":
        """Note a store. Return the doorway for its page, or None if the page counts as proven."""
        tenant, size = page.owner, page.size
        self.time += 1
        side = tenant.side
        doorway = None
        ghost = self.ghost_of.pop(hash(page.key), None)
        if ghost is not None:
            tenant.stores_since_proof = 0
            self._learn(ghost, side, size, entries)
        else:
            tenant.stores_since_proof += 1
            is_scanning = tenant.stores_since_proof > SCANNING_AFTER
            if is_scanning:
                side = LOUD
            if size and (is_scanning or not tenant.fixed):
                doorway = self.doorways[side]
                if doorway.target < self.least:
                    _move(max(self.all, key=_target), doorway, self.least - doorway.target)
        loudness = self.loudness
        if side == QUIET:
            loudness.quiet += size
        if tenant.period != loudness.period:
            tenant.period, tenant.stored = loudness.period, 0
        tenant.stored = own = tenant.stored + size
        loudness.stored = everybody = loudness.stored + size
        if 4 * own > everybody:
            loudness.candidates[tenant] = None
        loudness.left = left = loudness.left - 1
        if not left:
            for mover in loudness.next_period(entries):
                self.change_side(mover)
        return doorway

    def evict(self, requester: Tenant, bound_for: "Doorway | None", entries: int) -> Page:
        """Take a page out of its room, for one that is on its way to a doorway or else to be proven."""
        room = self.doorways[LOUD]
        if (
            requester.stores_since_proof > SCANNING_AFTER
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
                excess = float(size) - room.target
                if fullest is None or excess > most:
                    fullest, most = room, excess
        return fullest

    def prove(self, page: Page) -> None:
        doorway = page.stamp
        doorway.remove(page)
        marking = self.proven[page.owner.side]
        marking.charge(page.owner, page.size)
        marking.add(page)

    def change_side(self, tenant: Tenant) -> None:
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


class Doorway(Room):
    """Where newcomers wait, first in and first out, until a hit proves them.

    The links are in the pages themselves, which takes half the memory of an `OrderedDict`.
    """

    def __init__(self, ghosts: Ghosts) -> None:
        super().__init__(ghosts)
        self.first: Page | None = None
        self.last: Page | None = None

    def add(self, page: Page, time: int) -> None:
        page.stamp = self
        page.index = time
        page.behind = page.younger = None
        self.size += page.size

        page.ahead = ahead = self.last
        self.last = page
        if ahead is None:
            self.first = page
        else:
            ahead.behind = page

        tenant = page.owner
        page.older = older = tenant.newest
        tenant.newest = page
        if older is None:
            tenant.oldest = page
        else:
            older.younger = page

    def remove(self, page: Page) -> None:
        ahead, behind = page.ahead, page.behind
        if ahead is None:
            self.first = behind
        else:
            ahead.behind = behind
        if behind is None:
            self.last = ahead
        else:
            behind.ahead = ahead

        older, younger = page.older, page.younger
        if older is None:
            page.owner.oldest = younger
        else:
            older.younger = younger
        if younger is None:
            page.owner.newest = older
        else:
            younger.older = older

        self.size -= page.size
        page.stamp = page.behind = page.younger = page.ahead = page.older = None
        page.index = -1

    def evict(self, requester: Tenant | None) -> Page | None:
        page = self.first
        if page is not None:
            self.remove(page)
        return page


class Loudness:
    """Which tenants are loud: those that made over a quarter of the last period's stores, by size."""

    def __init__(self) -> None:
        self.loud: list[Tenant] = []
        self.weight = 1.0  # how many times more the loud side stored than the quiet, lately
        self.period = 0
        self.left = SHORTEST_PERIOD  # the stores that remain of the period
        self.stored: float = 0
        self.quiet: float = 0  # the part of that which went to the quiet side
        # Whoever ends up loud was over a quarter at its last store, and few can ever be.
        self.candidates: dict[Tenant, None] = {}

    def next_period(self, entries: int) -> list[Tenant]:
        """Return the tenants that must change sides."""
        loud = [tenant for tenant in self.candidates if 4 * tenant.stored > self.stored]
        movers = [tenant for tenant in self.loud if tenant not in loud]
        movers += [tenant for tenant in loud if tenant.side == QUIET]
        if self.quiet:  # quiet tenants that only hit keep the weight that they had
            self.weight = float(min(MOST_WEIGHT, max(1, (self.stored - self.quiet) / self.quiet)))
        self.loud, self.candidates = loud, {}
        self.period += 1
        self.left = max(SHORTEST_PERIOD, entries // 2)
        self.stored = self.quiet = 0
        return movers

    def forget(self, tenant: Tenant) -> None:
        self.candidates.pop(tenant, None)
        if tenant.side == LOUD:
            self.loud.remove(tenant)


def _target(room: Room) -> float:
    return room.target


def _move(giver: Room, taker: Room, amount: float) -> None:
    target = giver.target
    if amount > target:
        amount = target
    giver.target = target - amount
    taker.target += amount
