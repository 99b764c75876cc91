"""The tenants of one cache: their reserves and limits, their comings and goings, their statistics."""

import math
from collections import OrderedDict
from collections.abc import Hashable, Mapping
from typing import Any

from .._core.keys import Pin, holds_still, pinned, settled, unpinned
from .._core.shares import UNNAMED, Shares, Terms, plain_number
from .._core.stats import IDLE_TENANTS_KEPT, Stats
from .._core.tenancy import Lookalikes, hashable_tenant
from .._policy.equal_share import EqualShare
from .._policy.policy import Policy
from .._policy.records import COUNTERS, NO_RESERVE, Reserve, Tenant


class Roster:
    def __init__(self, policy: Policy, shares: Shares) -> None:
        self.policy = policy
        self.tenants: dict[Hashable, Tenant] = policy.tenants
        # Unnamed tenants with no entries, oldest first. Past the bound, only their totals are kept.
        self.departed: OrderedDict[Tenant, None] = OrderedDict()
        self.forgotten = dict.fromkeys(COUNTERS, 0)
        self.lookalikes = Lookalikes()
        self._pinned: dict[int, list[Tenant]] = {}  # those whose names could change, by their first hash
        self.revision = 0  # rises before each change of settings
        self.apply(shares)

    def apply(self, shares: Shares) -> None:
        """Give every tenant its new reserve and limit. The policy must then shrink."""
        self.assign(shares, shares.by_tenant())
        self.resume()

    def assign(self, shares: Shares, named: Mapping[Hashable, Terms]) -> None:
        terms = {self.enrol(name, rename=True): each for name, each in named.items()}
        self.lookalikes.watch(named)
        self.revision += 1
        # The one step at which the settings change. `restart` finishes whatever an interrupt leaves undone.
        self.shares, self._terms = shares.without_tenants(), terms
        self._hand_out_terms()

    def assign_one(self, name: Hashable, terms: Terms) -> list[Any]:
        """Give one tenant new terms, without visiting any other. Return the pages that it loses."""
        tenant, share = self.enrol(name, rename=True), self.equal_share
        former = self._terms.get(tenant, UNNAMED).reserve or 0
        self.revision += 1
        if terms == UNNAMED:  # the one step, as in `assign`
            self._terms.pop(tenant, None)
            self.lookalikes.discard(name)
        else:
            self._terms[tenant] = terms
            self.lookalikes.add(name)
        if share is not None and tenant.count and tenant.reserve is share:
            share.leave(tenant)
        self._give_terms(tenant, terms)
        self.reserved += tenant.fixed - former
        if share is not None:
            share.resize(self.shares.maxsize - self.reserved)
        self.policy.apply_to(tenant, former)
        self._seat(tenant)
        victims = self.policy.shrink(tenant)
        self._forget_oldest()
        return victims

    def terms_of(self, name: Hashable) -> Terms:
        tenant = self.tenants.get(name)
        return UNNAMED if tenant is None else self._terms.get(tenant, UNNAMED)

    def restart(self) -> None:
        """Work out all that follows from the tenants and the settings. No name is looked at again."""
        self._pinned = {}
        for tenant in self.tenants.values():
            if type(tenant.name) is Pin:
                self._pinned.setdefault(tenant.name.hash, []).append(tenant)
        self._hand_out_terms()

    def _hand_out_terms(self) -> None:
        shares = self.shares
        self.reserved: float = sum([terms.reserve or 0 for terms in self._terms.values()])
        self.equal_share: EqualShare | None = None
        if shares.default_reserve:
            self.equal_share = EqualShare(
                shares.default_reserve, shares.maxsize - self.reserved, shares.whole
            )
        for tenant in self.tenants.values():
            self._give_defaults(tenant)
        for tenant, terms in self._terms.items():
            self._give_terms(tenant, terms)

    def _give_terms(self, tenant: Tenant, terms: Terms) -> None:
        self._give_defaults(tenant)
        tenant.is_named = terms != UNNAMED
        if terms.limit is not None:
            tenant.limit = terms.limit
        if terms.reserve is not None:
            tenant.fixed = terms.reserve
            tenant.reserve = Reserve(terms.reserve)

    def resume(self) -> None:
        """Start from the entries that the tenants now hold."""
        shares = self.shares
        automatic = shares.default_reserve is None and shares.maxsize < math.inf
        self.policy.apply(shares.maxsize, automatic, self.equal_share or NO_RESERVE)
        if self.equal_share is not None:
            self.equal_share.holders = 0
        for tenant in self.tenants.values():
            self._seat(tenant)
        self._forget_oldest()

    def _seat(self, tenant: Tenant) -> None:
        if tenant.count:
            self.arrive(tenant)
        elif tenant.is_named:
            self.departed.pop(tenant, None)
        else:
            self.departed[tenant] = None

    def named(self) -> dict[Hashable, Terms]:
        """The tenants in the settings, without any that is no longer the one they named."""
        return {
            unpinned(each.name): terms for each, terms in self._terms.copy().items() if holds_still(each.name)
        }

    def settings(self) -> dict[str, Any]:
        """The settings as given."""
        named = self.named().items()
        return self.shares.given | {
            "reserves": {name: terms.given_reserve for name, terms in named if terms.reserve is not None},
            "limits": {name: terms.given_limit for name, terms in named if terms.limit is not None},
        }

    def find(self, name: Hashable) -> Tenant:
        tenant = self.tenants.get(hashable_tenant(name))
        if tenant is None:
            tenant = self.enrol(name)
            self._give_defaults(tenant)
            self.departed[tenant] = None
            self._forget_oldest()
        return tenant

    def records_of(self, name: object) -> list[Tenant]:
        """The tenant, and any that was it until the object naming it changed, whose entries live on."""
        found = self.tenants.get(name)
        former = [each for each in self._pinned.get(hash(name), ()) if not holds_still(each.name)]
        return former if found is None or found in former else [found, *former]

    def count_hit(self, tenant: Tenant) -> None:
        if self.tenants.get(tenant.name) is tenant:
            tenant.hits += 1
        else:
            self.forgotten["hits"] += 1

    def arrive(self, tenant: Tenant) -> None:
        """Note that a tenant with no entries is about to store one."""
        self.departed.pop(tenant, None)
        if self.equal_share is not None and tenant.reserve is self.equal_share:
            self.equal_share.join()

    def depart(self, tenant: Tenant) -> None:
        """Note that a tenant has lost its last entry."""
        if self.equal_share is not None and tenant.reserve is self.equal_share:
            self.equal_share.leave(tenant)
        if not tenant.is_named:
            self.departed[tenant] = None
            self._forget_oldest()

    def forget(self, tenant: Tenant) -> None:
        """Keep only the totals of a tenant that has no entries."""
        self.departed.pop(tenant, None)
        totals = _plus_counts(self.forgotten, tenant)
        del self.tenants[tenant.name]
        self.forgotten = totals
        if type(tenant.name) is Pin:
            others = [each for each in self._pinned.pop(tenant.name.hash, ()) if each is not tenant]
            if others:
                self._pinned[tenant.name.hash] = others
        self.policy.forget(tenant)

    def warn_if_lookalike(self, name: Hashable) -> None:
        if self.lookalikes.named_by_text and hashable_tenant(name) not in self.tenants:
            self.lookalikes.check(name)

    def stats_of(self, name: Hashable) -> Stats:
        tenant = self.tenants.get(name)
        if tenant is None:
            tenant = Tenant(name)
            self._give_defaults(tenant)
        return Stats(
            **tenant.counts(),
            entries=tenant.count,
            size=plain_number(tenant.size),
            reserve=plain_number(self._reserve_of(tenant)),
            limit=None if tenant.limit == math.inf else plain_number(tenant.limit),
        )

    def totals(self) -> Stats:
        counts = self.forgotten
        reserved: float = 0
        for tenant in list(self.tenants.values()):
            counts = _plus_counts(counts, tenant)
            if tenant.count or tenant.reserve is not self.equal_share:
                reserved += self._reserve_of(tenant)
        return Stats(
            **counts,
            entries=self.policy.count,
            size=plain_number(self.policy.used),
            reserve=plain_number(reserved),
            limit=plain_number(self.shares.maxsize),
        )

    def _reserve_of(self, tenant: Tenant) -> float:
        if self.policy.automatic and tenant.reserve is NO_RESERVE:
            return tenant.proven
        return min(tenant.reserve.amount, tenant.limit)

    def enrol(self, name: Hashable, *, rename: bool = False) -> Tenant:
        """With `rename`, a known tenant goes by this object from now on, whatever becomes of the first."""
        name = settled(name)
        tenant = self.tenants.get(name)
        if tenant is None:
            tenant = Tenant(pinned(name))
            self.tenants[tenant.name] = tenant
            if tenant.name is not name:
                self._pinned.setdefault(hash(tenant.name), []).append(tenant)
        elif rename and type(tenant.name) is Pin:
            pin = Pin(name)  # the old one stays in place, so that the tenant is never unlisted
            tenant.name.key, tenant.name.parts_hash = pin.key, pin.parts_hash
        return tenant

    def _give_defaults(self, tenant: Tenant) -> None:
        tenant.is_named = False
        tenant.fixed = 0
        tenant.reserve = self.equal_share or NO_RESERVE
        tenant.limit = self.shares.default_limit

    def _forget_oldest(self) -> None:
        while len(self.departed) > IDLE_TENANTS_KEPT:
            self.forget(next(iter(self.departed)))


def _plus_counts(totals: dict[str, int], tenant: Tenant) -> dict[str, int]:
    counts = tenant.counts()
    for counter in COUNTERS:
        counts[counter] += totals[counter]
    return counts
