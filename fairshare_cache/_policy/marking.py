"""The default policy: the marks, phases and isolation of Algorithm 1, rounded by random priorities.

An entry gets an exponential priority when it is unmarked, and the available entry with the least
goes. No priority is stored: each tenant's *clock* is the least of its own, drawn when needed.
Only their order matters, so they use `log2`, which is cheaper to call than `log`.
docs/algorithm.md explains the terms, which are the paper's.
"""

from collections.abc import Callable
from heapq import heapify, heappop, heappush, heapreplace
from math import floor, log2

from .base import Policy
from .records import Entry, Tenant


class MarkingPolicy(Policy):
    marks_on_admission = True

    def __init__(self, capacity: float, random: Callable[[], float]) -> None:
        super().__init__(capacity)
        self.random = random
        self.phase = 0
        # Every eligible tenant is in this heap. One that no longer is leaves when it reaches the top.
        self.clocks: list[tuple[float, Tenant]] = []
        # Tenants that ran out of unmarked entries in this phase: the only ones that its end must visit.
        self.spent: dict[Tenant, None] = {}

    def is_isolated(self, tenant: Tenant) -> bool:
        """Whether the tenant kept its marks at the last phase end, and they are short of its reserve."""
        return tenant.phase != self.phase and (tenant.unmarked > 0 or tenant.size < tenant.reserve.amount)

    def mark(self, entry: Entry) -> bool:
        tenant = entry.owner
        index = entry.index
        if index < tenant.unmarked:
            tenant.unmarked = boundary = tenant.unmarked - 1
            entries = tenant.entries
            entries[index] = moved = entries[boundary]
            moved.index = index
            entries[boundary] = entry
            entry.index = boundary
            if not boundary:
                self.spent[tenant] = None
        return True

    def admit(self, entry: Entry) -> list[Entry]:
        tenant = entry.owner
        # Charged first, so that the requester's size counts the incoming entry in every test below.
        self.charge(tenant, entry.size)
        victims = self._trim_to_limit(tenant) if tenant.size > tenant.limit else []
        while self.used > self.capacity:
            if not tenant.queued and tenant.unmarked and tenant.size > tenant.reserve.amount:
                if tenant.phase != self.phase:  # isolated, and at its reserve
                    victims.append(self._evict_own(tenant))
                    continue
                self._queue(tenant)
            victim = self._evict_least()
            if victim is not None:
                victims.append(victim)
            else:
                self.end_phase(tenant)
                if not self.clocks:
                    victims += self._take_from_moving_reserves(tenant)
        entry.index = len(tenant.entries)
        tenant.entries.append(entry)
        if not (tenant.queued and tenant.unmarked):
            self.reconsider(tenant)
        return victims

    def evict(self) -> Entry | None:
        victim = self._evict_least()
        if victim is None:
            self.end_phase()
            victim = self._evict_least()
        return victim

    def end_phase(self, requester: Tenant | None = None) -> None:
        """Start the next global phase. No tenant may be eligible.

        A tenant that still has unmarked entries is then within its reserve, so it is short of marks.
        It becomes isolated just by keeping its old phase number, and needs no visit.
        """
        self.phase += 1
        spent, self.spent = self.spent, {}
        if requester is not None and not requester.unmarked:
            spent[requester] = None
        for tenant in spent:
            reserve = tenant.reserve
            surplus = tenant.size - reserve.amount
            # The requester's size includes an entry that is not marked yet.
            enough_marks = surplus > 0 or (surplus == 0 and tenant is not requester)
            if enough_marks and tenant.entries and not tenant.unmarked:
                self._unmark(tenant, 0.0)
                if surplus > 0:
                    self._queue(tenant)
            if reserve.shared and surplus <= 0:
                reserve.watch(tenant)

    def reconsider(self, tenant: Tenant) -> None:
        reserve = tenant.reserve
        if not tenant.unmarked:
            self.spent[tenant] = None
        elif tenant.size <= reserve.amount:
            if reserve.shared:
                reserve.watch(tenant)
        elif not tenant.queued:
            if tenant.phase != self.phase:
                # It was isolated, and has outgrown its reserve or lost part of it.
                self._wind_clock(tenant, 0.0)
            self._queue(tenant)

    def forget(self, tenant: Tenant) -> None:
        self.spent.pop(tenant, None)
        if tenant.queued and len(self.clocks) > 2 * len(self.tenants):
            for _, each in self.clocks:
                each.queued = each.unmarked > 0
            self.clocks = [item for item in self.clocks if item[1].queued]
            heapify(self.clocks)

    def shrink(self) -> list[Entry]:
        victims = []
        for tenant in self.tenants.values():
            victims += self._trim_to_limit(tenant)
            self.reconsider(tenant)
        while self.used > self.capacity:
            victim = self.evict()
            assert victim is not None, "the reserves add up to more than the capacity"
            victims.append(victim)
        # With sizes, a large victim can leave room for smaller ones that went before it.
        return [victim for victim in reversed(victims) if not self._readmit(victim)]

    def resume(self) -> None:
        self.clocks = []
        for tenant in self.tenants.values():
            tenant.queued = False
            self.reconsider(tenant)

    def _readmit(self, entry: Entry) -> bool:
        tenant = entry.owner
        fits = self.used + entry.size <= self.capacity and tenant.size + entry.size <= tenant.limit
        if fits:
            self.admit(entry)
        return fits

    def _evict_least(self) -> Entry | None:
        """Evict the unmarked entry of least priority among the eligible tenants, if there is one."""
        clocks, random = self.clocks, self.random
        while clocks:
            clock, tenant = clocks[0]
            unmarked = tenant.unmarked
            if not unmarked or tenant.size <= tenant.reserve.amount:
                # A tight tenant keeps its clock, and so tends to replace its own entries when it returns.
                heappop(clocks)
                tenant.queued = False
                if tenant.reserve.shared:
                    tenant.reserve.watch(tenant)
                continue
            # An index past the unmarked entries means that the one with this priority was marked since.
            index = floor(random() * tenant.drawn_from)
            victim = None
            if index < unmarked:
                victim = tenant.entries[index]
                self.remove(victim)
                unmarked -= 1
            tenant.drawn_from = unmarked
            if unmarked:
                tenant.clock = clock = clock - log2(1.0 - random()) / unmarked
                heapreplace(clocks, (clock, tenant))
            if victim is not None:
                return victim
        return None

    def _evict_own(self, tenant: Tenant) -> Entry:
        """Evict an unmarked entry of the tenant uniformly, or a marked one if it has no other."""
        victim = tenant.entries[int(self.random() * (tenant.unmarked or len(tenant.entries)))]
        self.remove(victim)
        return victim

    def _trim_to_limit(self, tenant: Tenant) -> list[Entry]:
        victims = []
        while tenant.size > tenant.limit:
            if not tenant.unmarked:
                # A local phase of its own. Its priorities start level with those now being evicted.
                self._unmark(tenant, self.clocks[0][0] if self.clocks else 0.0)
            victims.append(self._evict_own(tenant))
        return victims

    def _take_from_moving_reserves(self, requester: Tenant) -> list[Entry]:
        """Make room for an entry larger than all that is unreserved, taking from the largest holders."""
        holders = [
            (-tenant.size, tenant)
            for tenant in self.tenants.values()
            if tenant.size > tenant.fixed and tenant is not requester
        ]
        heapify(holders)
        victims = []
        while self.used > self.capacity:
            _, tenant = heappop(holders)
            victims.append(self._evict_own(tenant))
            if tenant.size > tenant.fixed:
                heappush(holders, (-tenant.size, tenant))
        return victims

    def _unmark(self, tenant: Tenant, start: float) -> None:
        tenant.unmarked = len(tenant.entries)
        tenant.revoke_stamps()
        self._wind_clock(tenant, start)

    def _wind_clock(self, tenant: Tenant, start: float) -> None:
        tenant.phase = self.phase
        tenant.drawn_from = tenant.unmarked
        if not tenant.queued:
            tenant.clock = start - log2(1.0 - self.random()) / tenant.unmarked

    def _queue(self, tenant: Tenant) -> None:
        tenant.queued = True
        heappush(self.clocks, (tenant.clock, tenant))
