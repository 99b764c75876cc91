"""Keeping the promises: the ledger of sizes, reserves and limits, around the rooms."""

from collections.abc import Callable, Hashable
from heapq import heapify, heappop, heappush
from typing import Any

from .records import NO_RESERVE, QUIET, Page, Reserve, Tenant
from .rooms import BURSTS_PER_CACHE, Doorway, Rooms


class Policy:
    """To drive one alone, put `Tenant`s in `tenants`, `apply`, and pass `Page`s with a key, owner and size.

    Named reserves rest on one rule: a tenant has newcomers only while its proven pages cover its reserve.
    """

    def __init__(self, random: Callable[[], float]) -> None:
        self.random = random
        self.tenants: dict[Hashable, Any] = {}
        self.rooms = Rooms(random)
        self.automatic = False
        self.needs_every_hit = False  # or only the first on a page since its owner's stamps were revoked
        self.capacity: float = 0
        self.count = 0
        self.used: float = 0
        self.protected: float = 0  # how much of `used` lies within named reserves

    def apply(self, capacity: float, automatic: bool, default_reserve: Reserve = NO_RESERVE) -> None:
        """Follow new settings, which the tenants already carry. `shrink` then evicts what does not fit."""
        self.capacity, self.automatic = capacity, automatic
        rooms, tenants = self.rooms, self.tenants.values()
        rooms.proven[QUIET].default_reserve = default_reserve
        self.protected = sum(min(tenant.size, tenant.fixed) for tenant in tenants)
        for side, marking in enumerate(rooms.proven):
            marking.size = sum(max(each.proven - each.fixed, 0) for each in tenants if each.side == side)
        if automatic:
            rooms.resize(float(capacity))
        else:
            while rooms.loudness.loud:
                rooms.change_side(rooms.loudness.loud.pop())
        for tenant in tenants:
            self._cover_reserve(tenant)

    def apply_to(self, tenant: Tenant, former: float) -> None:
        """The same for one tenant, whose named reserve was `former`."""
        self.protected += min(tenant.size, tenant.fixed) - min(tenant.size, former)
        marking = self.rooms.proven[tenant.side]
        marking.size += min(tenant.proven, former) - min(tenant.proven, tenant.fixed)
        self._cover_reserve(tenant)

    def room_for(self, tenant: Tenant) -> float:
        """The capacity, less what the other tenants hold within their named reserves."""
        return self.capacity - self.protected + min(tenant.size, tenant.fixed)

    def admit(self, page: Page, old: Page | None = None) -> list[Any]:
        """Add a page that is no larger than `room_for` its owner, and return those evicted for it."""
        tenant, size, rooms = page.owner, page.size, self.rooms
        if old is None:
            doorway = rooms.place(page, self.count) if self.automatic else None
            time = rooms.time
        else:  # an overwrite is no new demand, and keeps the standing of the page before it
            doorway, time = old.stamp if type(old.stamp) is Doorway and size else None, old.index
            self.remove(old)
        if tenant.fixed:
            self.protected += min(size, max(tenant.fixed - tenant.size, 0))
            if tenant.proven < tenant.fixed:
                doorway = None

        # Charged first, so that the requester's size counts the incoming page in every test below.
        tenant.size += size
        self.used += size
        victims = []
        if doorway is None or tenant.size > tenant.limit:
            doorway = None  # at its limit, a tenant would otherwise have room for only one newcomer
            rooms.proven[tenant.side].charge(tenant, size)
            while tenant.size > tenant.limit:
                victims.append(self._evict_at_limit(tenant))
        while self.used > self.capacity:
            victim = (
                rooms.evict(tenant, doorway, self.count)
                if self.automatic
                else rooms.proven[QUIET].evict(tenant)
            )
            if victim is None:
                victims += self._take_from_moving_reserves(tenant)
            else:
                victims.append(self._lose(victim))

        tenant.count += 1
        self.count += 1
        if doorway is None:
            rooms.proven[tenant.side].add(page)
        else:
            doorway.add(page, time)
            if tenant.fixed:
                self._cover_reserve(tenant)
        return victims

    def is_in_burst(self, page: Page) -> bool:
        """Note a hit on a newcomer that comes too soon to prove it, if this is one. It needs no lock."""
        rooms = self.rooms
        if type(page.stamp) is Doorway and BURSTS_PER_CACHE * (rooms.time + 1 - page.index) < self.count:
            rooms.time += 1
            return True
        return False

    def hit(self, page: Page) -> None:
        """Note any other hit, after which the page is proven and marked."""
        if type(page.stamp) is Doorway:
            self.rooms.time += 1
            self.rooms.prove(page)
            page.owner.stores_since_proof = 0
        else:
            self.rooms.proven[page.owner.side].mark(page)

    def remove(self, page: Page) -> None:
        room = page.stamp if type(page.stamp) is Doorway else self.rooms.proven[page.owner.side]
        room.remove(page)
        self._lose(page)

    def evict(self) -> Any:
        """Remove the page that would go next, unless all are within reserves."""
        room = self.rooms.fullest(None) if self.automatic else self.rooms.proven[QUIET]
        victim = None if room is None else room.evict(None)
        return None if victim is None else self._lose(victim)

    def shrink(self, only: Tenant | None = None) -> list[Any]:
        victims = []
        for tenant in self.tenants.values() if only is None else [only]:
            while tenant.size > tenant.limit:
                victims.append(self._evict_at_limit(tenant))
            self.reconsider(tenant)
        while self.used > self.capacity:
            victims.append(self.evict())
        # With sizes, a large victim can leave room for smaller ones that went before it.
        return [victim for victim in reversed(victims) if not self._readmit(victim)]

    def reconsider(self, tenant: Tenant) -> None:
        """Note that a tenant's reserve has changed."""
        self.rooms.proven[tenant.side].reconsider(tenant)

    def forget(self, tenant: Tenant) -> None:
        """Drop what is known of a tenant that has no pages."""
        self.rooms.proven[tenant.side].leave(tenant)
        self.rooms.loudness.forget(tenant)

    def restart(self) -> None:
        """Forget every page, as before `adopt`ing those that are left."""
        self.rooms = Rooms(self.random)
        self.count = self.used = self.protected = 0
        for tenant in self.tenants.values():
            tenant.empty()
            tenant.period = -1

    def adopt(self, page: Page, doorway: Doorway | None = None, time: int = 0) -> None:
        """Add a page without making room for it, by default as proven and marked."""
        tenant, size = page.owner, page.size
        self.protected += min(size, max(tenant.fixed - tenant.size, 0))
        tenant.size += size
        self.used += size
        tenant.count += 1
        self.count += 1
        if doorway is None:
            self.rooms.proven[tenant.side].charge(tenant, size)
            self.rooms.proven[tenant.side].add(page)
        else:
            doorway.add(page, time)

    def _lose(self, page: Page) -> Page:
        """Account for a page that has left its room."""
        tenant, size = page.owner, page.size
        tenant.count -= 1
        self.count -= 1
        tenant.size -= size
        self.used -= size
        if tenant.fixed:
            if tenant.size < tenant.fixed:
                self.protected -= min(size, tenant.fixed - tenant.size)
            self._cover_reserve(tenant)
        return page

    def _cover_reserve(self, tenant: Tenant) -> None:
        while tenant.oldest is not None and (tenant.proven < tenant.fixed or not self.automatic):
            self.rooms.prove(tenant.oldest)

    def _evict_at_limit(self, tenant: Tenant) -> Page:
        victim = tenant.oldest
        if victim is None:
            return self._lose(self.rooms.proven[tenant.side].evict_at_limit(tenant))
        self.remove(victim)
        return victim

    def _take_from_moving_reserves(self, requester: Tenant) -> list[Page]:
        """Make room for a page larger than all that is unreserved, taking from the largest holders."""
        holders = [
            (-tenant.size, tenant)
            for tenant in self.tenants.values()
            if tenant.size > tenant.fixed and tenant is not requester
        ]
        heapify(holders)
        victims = []
        while self.used > self.capacity:
            _, tenant = heappop(holders)
            victims.append(self._lose(self.rooms.proven[QUIET].evict_own(tenant)))
            if tenant.size > tenant.fixed:
                heappush(holders, (-tenant.size, tenant))
        return victims

    def _readmit(self, page: Page) -> bool:
        tenant = page.owner
        fits = self.used + page.size <= self.capacity and tenant.size + page.size <= tenant.limit
        if fits:
            self.adopt(page)
        return fits
