"""A room of proven pages: the marks, phases and isolation of Algorithm 1, rounded by random priorities.

A page gets an exponential priority when it is unmarked, and the available page with the least
goes. No priority is stored: each tenant's *clock* is the least of its own, drawn when needed.
Only their order matters, so they use `log2`, which is cheaper to call than `log`.
docs/theory/algorithm.md explains the terms, which are the paper's.
"""

from collections import OrderedDict
from collections.abc import Callable
from heapq import heappop, heappush, heapreplace
from math import log2
from typing import Final

from .ghosts import Ghosts
from .records import NO_RESERVE, Page, Room, Tenant

BATCH: Final = 1024  # the most tenants that one eviction visits; later ones go on with the rest


class Marking(Room):
    def __init__(self, ghosts: Ghosts, random: Callable[[], float]) -> None:
        super().__init__(ghosts)
        self.random = random
        self.phase = 0
        self.default_reserve = NO_RESERVE
        # Every eligible tenant is in this heap, unless the default reserve still watches it.
        # One that is no longer eligible leaves when it reaches the top.
        self.clocks: list[tuple[float, Tenant]] = []
        self.stale = 0  # about how many of those have no unmarked page
        self.unsorted: list[tuple[float, Tenant]] = []  # a heap that was set aside to be rid of them
        # Tenants that ran out of unmarked pages in this phase: the only ones that its end must visit.
        self.spent: OrderedDict[Tenant, None] = OrderedDict()
        self.unvisited: OrderedDict[Tenant, None] = OrderedDict()  # the same, from the last phase

    def is_isolated(self, tenant: Tenant) -> bool:
        """Whether the tenant kept its marks at the last phase end, and they are short of its reserve."""
        return tenant.phase != self.phase and (tenant.unmarked > 0 or tenant.proven < tenant.reserve.amount)

    def charge(self, tenant: Tenant, size: float) -> None:
        tenant.proven += size
        if tenant.fixed:
            size = max(tenant.proven, tenant.fixed) - max(tenant.proven - size, tenant.fixed)
        self.size += size

    def add(self, page: Page) -> None:
        """Add a marked page, for which its owner has been charged."""
        tenant = page.owner
        page.index = len(tenant.pages)
        tenant.pages.append(page)
        if tenant.queued is None or not tenant.unmarked:
            self.reconsider(tenant)

    def mark(self, page: Page) -> None:
        tenant = page.owner
        index = page.index
        if index < tenant.unmarked:
            tenant.unmarked = boundary = tenant.unmarked - 1
            pages = tenant.pages
            pages[index] = moved = pages[boundary]
            moved.index = index
            pages[boundary] = page
            page.index = boundary
            if not boundary:
                self.spent[tenant] = None
                self._note_stale()

    def remove(self, page: Page) -> None:
        """Take a page out in constant time, keeping its owner's unmarked pages first."""
        tenant = page.owner
        if page.index < tenant.unmarked:
            self.mark(page)
        moved = tenant.pages.pop()
        if moved is not page:
            tenant.pages[page.index] = moved
            moved.index = page.index
        page.index = -1
        page.stamp = None
        self.charge(tenant, -page.size)

    def evict(self, requester: Tenant | None) -> Page | None:
        has_ended_phase = False
        while True:
            if self.unvisited or self.unsorted:
                self._catch_up(BATCH, requester)
            if (
                requester is not None
                and requester.queued is None
                and requester.unmarked
                and requester.proven > requester.reserve.amount
            ):
                if requester.phase != self.phase:  # isolated, and at its reserve
                    return self.evict_own(requester)
                self._queue(requester)
            victim = self._evict_least()
            if victim is not None:
                return victim
            if self.unvisited or self.unsorted:
                continue
            exposed = self.default_reserve.next_exposed() if self.default_reserve.shared else None
            if exposed is not None:
                if exposed not in self.spent:  # it may have kept its marks, under the reserve that it had
                    self._visit(exposed, requester)
                self.reconsider(exposed)
            elif has_ended_phase:
                return None
            else:
                self.end_phase(requester)
                has_ended_phase = True

    def evict_own(self, tenant: Tenant) -> Page:
        """Evict an unmarked page of the tenant uniformly, or a marked one if it has no other."""
        victim = tenant.pages[int(self.random() * (tenant.unmarked or len(tenant.pages)))]
        self.remove(victim)
        return victim

    def evict_at_limit(self, tenant: Tenant) -> Page:
        if not tenant.unmarked:
            # A local phase of its own. Its priorities start level with those now being evicted.
            self._unmark(tenant, self.clocks[0][0] if self.clocks else 0.0)
        return self.evict_own(tenant)

    def end_phase(self, requester: Tenant | None = None) -> None:
        """Start the next global phase. No tenant may be eligible.

        A tenant that still has unmarked pages is then within its reserve, so it is short of marks.
        It becomes isolated just by keeping its old phase number, and needs no visit.
        """
        self.phase += 1
        self.stale = 0
        if requester is not None and not requester.unmarked:
            self.spent[requester] = None
        self.unvisited, self.spent = self.spent, OrderedDict()
        self._catch_up(BATCH, requester)

    def reconsider(self, tenant: Tenant) -> None:
        """Note that a tenant's reserve or holdings have changed."""
        reserve = tenant.reserve
        if not tenant.unmarked:
            self.spent[tenant] = None
        elif tenant.proven <= reserve.amount:
            if reserve.shared:
                reserve.watch(tenant)
        elif tenant.queued is None:
            if tenant.phase != self.phase:
                # It was isolated, and has outgrown its reserve or lost part of it.
                self._wind_clock(tenant, 0.0)
            self._queue(tenant)

    def join(self, tenant: Tenant) -> None:
        """Take in a tenant from the other side, with all its pages marked."""
        tenant.unmarked, tenant.phase = 0, self.phase
        self.size += max(tenant.proven - tenant.fixed, 0)
        self.reconsider(tenant)

    def leave(self, tenant: Tenant) -> None:
        self.size -= max(tenant.proven - tenant.fixed, 0)
        self.spent.pop(tenant, None)
        self.unvisited.pop(tenant, None)
        if tenant.queued is not None:
            tenant.queued = None
            self._note_stale()

    def _evict_least(self) -> Page | None:
        """Evict the unmarked page of least priority among the eligible tenants, if there is one."""
        random = self.random
        while self.clocks:
            clock, tenant = item = self.clocks[0]
            unmarked = tenant.unmarked
            if tenant.queued is not item:  # it has left
                heappop(self.clocks)
            elif not unmarked or tenant.proven <= tenant.reserve.amount:
                # A tight tenant keeps its clock, and so tends to replace its own pages when it returns.
                heappop(self.clocks)
                tenant.queued = None
                if tenant.reserve.shared and tenant.proven <= tenant.reserve.amount:
                    tenant.reserve.watch(tenant)
            else:
                # An index past the unmarked pages means that the one with this priority was marked since.
                draw = random()
                index = int(draw * tenant.drawn_from)
                tenant.drawn_from = left = unmarked - 1 if index < unmarked else unmarked
                if left:
                    draw = log2(1.0 - random())
                    tenant.clock = clock = clock - draw / left
                    tenant.queued = item = clock, tenant
                    heapreplace(self.clocks, item)
                if index < unmarked:
                    victim = tenant.pages[index]
                    self.remove(victim)
                    return victim
        return None

    def _note_stale(self) -> None:
        """Keep the heap mostly eligible, or one eviction might have to wade through all the tenants."""
        self.stale += 1
        if self.unsorted:
            self._catch_up(8, None)
        elif BATCH < len(self.clocks) < 2 * self.stale:
            self.clocks, self.unsorted, self.stale = [], self.clocks, 0

    def _catch_up(self, most: int, requester: Tenant | None) -> None:
        for _ in range(most):
            if self.unsorted:
                _, tenant = item = self.unsorted.pop()
                if tenant.queued is item and tenant.unmarked:
                    heappush(self.clocks, item)
                elif tenant.queued is item:
                    tenant.queued = None
            elif self.unvisited:
                self._visit(self.unvisited.popitem(last=False)[0], requester)
            else:
                break

    def _visit(self, tenant: Tenant, requester: Tenant | None) -> None:
        """Start a new local phase for a tenant that has marked its reserve."""
        reserve = tenant.reserve
        surplus = tenant.proven - reserve.amount
        # The requester's size includes a page that is not marked yet.
        enough_marks = surplus > 0 or (surplus == 0 and tenant is not requester)
        if enough_marks and tenant.pages and not tenant.unmarked:
            self._unmark(tenant, 0.0)
            if surplus > 0 and tenant.queued is None:
                self._queue(tenant)
        if reserve.shared and surplus <= 0:
            reserve.watch(tenant)

    def _unmark(self, tenant: Tenant, start: float) -> None:
        tenant.unmarked = len(tenant.pages)
        tenant.revoke_stamps()
        self._wind_clock(tenant, start)

    def _wind_clock(self, tenant: Tenant, start: float) -> None:
        tenant.phase = self.phase
        tenant.drawn_from = tenant.unmarked
        if tenant.queued is None:
            tenant.clock = start - log2(1.0 - self.random()) / tenant.unmarked

    def _queue(self, tenant: Tenant) -> None:
        tenant.queued = item = tenant.clock, tenant
        heappush(self.clocks, item)
