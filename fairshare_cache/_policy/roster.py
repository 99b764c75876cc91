"""The tenants of one cache: their reserves and limits, their comings and goings, their statistics."""

import math
from collections import OrderedDict
from collections.abc import Hashable
from typing import Final

from .._shares import Shares, plain_number
from .._stats import Stats
from .._tenancy import Lookalikes, hashable_tenant
from .auto import AutoReserves
from .base import Policy
from .equal_share import EqualShare
from .records import COUNTERS, NO_RESERVE, Reserve, Tenant

DEPARTED_KEPT: Final = 1024


class Roster:
    def __init__(self, policy: Policy, shares: Shares) -> None:
        self.policy = policy
        self.tenants = policy.tenants
        # Unnamed tenants with no entries, oldest first. Past the bound, only their totals are kept.
        self.departed: OrderedDict[Tenant, None] = OrderedDict()
        self.forgotten = dict.fromkeys(COUNTERS, 0)
        self.auto: AutoReserves | None = None
        self.equal_share: EqualShare | None = None
        self.lookalikes = Lookalikes()
        self.apply(shares)

    def apply(self, shares: Shares) -> None:
        """Give every tenant its new reserve and limit. The policy must then shrink or resume."""
        self.shares = shares
        self.policy.capacity = shares.maxsize
        if shares.default_reserve is not None or shares.maxsize == math.inf:
            self.auto = None
        elif self.auto is None:
            self.auto = AutoReserves(self.policy)
        self.equal_share = None
        if shares.default_reserve:
            self.equal_share = EqualShare(shares.default_reserve, shares, self.policy.reconsider)

        for name in (*shares.reserves, *shares.limits):
            if name not in self.tenants:
                self.tenants[name] = Tenant(name)
        for tenant in list(self.tenants.values()):
            self._assign(tenant)
            if tenant.entries:
                self.arrive(tenant)
            elif self._is_named(tenant):
                self.departed.pop(tenant, None)
            else:
                self.departed[tenant] = None
        if self.auto is not None:
            self.auto.apply(shares)
        self._forget_oldest()
        self.policy.recount()
        self.lookalikes.watch((*shares.reserves, *shares.limits))

    def find(self, name: Hashable) -> Tenant:
        tenant = self.tenants.get(hashable_tenant(name))
        if tenant is None:
            tenant = Tenant(name)
            self._assign(tenant)
            self.tenants[name] = tenant
            self.departed[tenant] = None
            self._forget_oldest()
        return tenant

    def count_hit(self, name: Hashable) -> None:
        tenant = self.tenants.get(name)
        if tenant is None:
            self.forgotten["hits"] += 1
        else:
            tenant.hits += 1

    def arrive(self, tenant: Tenant) -> None:
        """Note that a tenant with no entries is about to store one."""
        self.departed.pop(tenant, None)
        if tenant.reserve is self.equal_share:
            self.equal_share.join()

    def depart(self, tenant: Tenant) -> None:
        """Note that a tenant has lost its last entry."""
        if tenant.reserve is self.equal_share:
            self.equal_share.leave(tenant)
        if not self._is_named(tenant):
            self.departed[tenant] = None
            self._forget_oldest()

    def warn_of_lookalike(self, name: Hashable, *, only_if_new: bool = True) -> None:
        """Warn once if a tenant is spelt like a named one but is not it, as `"42"` is not `42`."""
        if not self.lookalikes.named_by_text or (only_if_new and hashable_tenant(name) in self.tenants):
            return
        if name in self.shares.reserves or name in self.shares.limits:
            return
        self.lookalikes.check(name)

    def stats_of(self, name: Hashable) -> Stats:
        tenant = self.tenants.get(name)
        if tenant is None:
            tenant = Tenant(name)
            self._assign(tenant)
        return Stats(
            **tenant.counts(),
            entries=len(tenant.entries),
            size=plain_number(tenant.size),
            reserve=plain_number(min(tenant.reserve.amount, tenant.limit)),
            limit=None if tenant.limit == math.inf else plain_number(tenant.limit),
        )

    def totals(self) -> Stats:
        counts = self.forgotten.copy()
        entries = 0
        reserved: float = 0
        for tenant in list(self.tenants.values()):
            _add_counts(counts, tenant)
            entries += len(tenant.entries)
            if tenant.entries or tenant.reserve is not self.equal_share:
                reserved += min(tenant.reserve.amount, tenant.limit)
        return Stats(
            **counts,
            entries=entries,
            size=plain_number(self.policy.used),
            reserve=plain_number(reserved),
            limit=plain_number(self.shares.maxsize),
        )

    def _is_named(self, tenant: Tenant) -> bool:
        return tenant.name in self.shares.reserves or tenant.name in self.shares.limits

    def _assign(self, tenant: Tenant) -> None:
        fixed = self.shares.reserves.get(tenant.name)
        tenant.fixed = fixed or 0
        tenant.reserve = (self.equal_share or NO_RESERVE) if fixed is None else Reserve(fixed)
        tenant.limit = self.shares.limits.get(tenant.name, self.shares.default_limit)

    def _forget_oldest(self) -> None:
        while len(self.departed) > DEPARTED_KEPT:
            tenant, _ = self.departed.popitem(last=False)
            del self.tenants[tenant.name]
            _add_counts(self.forgotten, tenant)
            if self.auto is not None:
                self.auto.forget(tenant)
            self.policy.forget(tenant)


def _add_counts(totals: dict[str, int], tenant: Tenant) -> None:
    for counter, count in tenant.counts().items():
        totals[counter] += count
