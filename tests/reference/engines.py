"""The default engine in the paper's model, driven as its policy alone and as the whole cache."""

from random import Random

from fairshare_cache import ReservedCache
from fairshare_cache._policy.policy import Policy
from fairshare_cache._policy.records import Page, Reserve, Tenant


class BarePolicy:
    def __init__(self, case, seed):
        self.policy = Policy(Random(seed).random)
        for name in case.tenants:
            self.policy.tenants[name] = tenant = Tenant(name)
            tenant.fixed = case.reserve(name)
            tenant.reserve = Reserve(tenant.fixed)
        self.policy.apply(case.capacity, automatic=False)
        self.entries = {}
        for page in case.initial:
            self.request(page)
        self.policy.rooms.proven[0].end_phase()  # the paper starts in phase 1, with nothing marked

    def request(self, page):
        """Return the page evicted, if any."""
        if page in self.entries:
            self.policy.hit(self.entries[page])
            return None
        self.entries[page] = entry = Page()
        entry.key, entry.owner, entry.size, entry.stamp = page, self.policy.tenants[page[0]], 1, None
        victims = [victim.key for victim in self.policy.admit(entry)]
        assert len(victims) <= 1
        for victim in victims:
            del self.entries[victim]
        return victims[0] if victims else None


class WholeCache:
    """Filling a cache marks its entries, so it starts where Algorithm 1 is after a hit on each."""

    def __init__(self, case, seed):
        self.entries = ReservedCache(case.capacity, reserves=case.reserves, default_reserve=0, seed=seed)
        self.entries.update(dict.fromkeys(case.initial, True))
        self.policy = self.entries._store.policy

    def request(self, page):
        if self.entries.get(page):
            return None
        before = set(self.entries)
        self.entries[page] = True
        [victim] = before - set(self.entries)
        return victim


def marks_and_phases(policy):
    """The marked pages, the isolated tenants and the global phase."""
    tenants, marking = policy.tenants.values(), policy.rooms.proven[0]
    marked = {entry.key for tenant in tenants for entry in tenant.pages[tenant.unmarked :]}
    return marked, {tenant.name for tenant in tenants if marking.is_isolated(tenant)}, marking.phase
