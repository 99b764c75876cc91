"""The table of entries, and keeping the policy and every index in step with it."""

from collections.abc import Hashable
from typing import Any, Final

from .._keys import holds_still
from .._policy.policy import Policy
from .._shares import Shares
from .._stats import Cause
from .deadlines import Deadlines
from .records import Entry, Tenant
from .roster import Roster
from .tags import TagIndex

EVERYBODY: Final = object()

# An operation drops this many expired entries, and more only if it needs their room.
EXPIRY_BATCH: Final = 1000


class Contents:
    """Its methods need the store's lock. No error in users' code can cut one short, but an interrupt can."""

    def __init__(self, shares: Shares, policy: Policy) -> None:
        self.table: dict[Any, Entry] = {}
        self.policy = policy
        self.roster = Roster(policy, shares)
        self.deadlines = Deadlines()
        self.tags = TagIndex()
        # Held until the lock is released, so that neither callbacks nor finalizers run under it.
        self.removed: list[tuple[Entry, Cause]] = []
        self.reports_evictions = False

    def of(self, name: object) -> list[Entry]:
        if name is EVERYBODY:
            return list(self.table.values())
        return [entry for tenant in self.roster.records_of(name) for entry in tenant.all_pages()]

    def index(self, entry: Entry, tags: tuple[str, ...]) -> None:
        if entry.deadline is not None:
            self.deadlines.add(entry)
        if (scope := entry.scope) is not None:
            scope.add(entry)
        if tags:
            self.tags.add(entry, tags)

    def unindex(self, entry: Entry) -> None:
        if entry.deadline is not None:
            self.deadlines.cancel(entry.deadline)
        if (scope := entry.scope) is not None:
            scope.remove(entry)
        if self.tags.of:
            self.tags.remove(entry)

    def drop(self, entry: Entry, cause: Cause) -> None:
        self.policy.remove(entry)
        self.release(entry, cause)

    def release(self, entry: Entry, cause: Cause) -> None:
        """Finish removing an entry that the policy has let go."""
        del self.table[entry.key]
        self.unindex(entry)
        self.removed.append((entry, cause))
        if cause is Cause.EXPIRED:
            entry.owner.expirations += 1
        if not entry.owner.count:
            self.roster.depart(entry.owner)

    def release_victims(self, victims: list[Entry], requester: Tenant | None) -> None:
        emptied: dict[Tenant, None] | None = None
        for victim in victims:
            del self.table[victim.key]
            owner = victim.owner
            owner.evictions += 1
            if owner is not requester:
                if requester is not None:
                    owner.evicted_by_others += 1
                if not owner.count:
                    emptied = emptied or {}
                    emptied[owner] = None
            if victim.deadline is not None or victim.scope is not None or self.tags.of:
                self.unindex(victim)
            if self.reports_evictions:
                self.removed.append((victim, Cause.EVICTED))
        if emptied:
            for owner in emptied:
                self.roster.depart(owner)

    def expire(self, now: float, most: float) -> list[Entry]:
        expired: list[Entry] = []
        while len(expired) < most and (entry := self.deadlines.due(now)) is not None:
            self.drop(entry, Cause.EXPIRED)
            expired.append(entry)
        return expired

    def expire_for(self, name: Hashable, size: float, now: float) -> None:
        """Reclaim expired room for a new entry, so that no live one has to go instead."""
        while len(self.expire(now, EXPIRY_BATCH)) == EXPIRY_BATCH:
            tenant = self.roster.tenants.get(name)
            is_within_limit = tenant is None or tenant.size + size <= tenant.limit
            if is_within_limit and self.policy.used + size <= self.policy.capacity:
                return

    def rebuild(self) -> None:
        """Start again from the table, after a change was cut short. Every entry then counts as proven."""
        entries, tags, tenants = list(self.table.values()), self.tags.of, self.roster.tenants
        self.deadlines, self.tags = Deadlines(), TagIndex()
        self.policy.restart()
        for scope in {entry.scope for entry in entries} | {entry.scope for entry, _ in self.removed}:
            if scope is not None:
                scope.reset()
        for entry in entries:
            entry.stamp = entry.ahead = entry.behind = entry.older = entry.younger = None
            if entry.index >= 0 and tenants.get(entry.owner.name) is entry.owner:
                self.index(entry, tags.get(entry, ()))
                self.policy.adopt(entry)
            else:  # the others stay in the table throughout, or a delete could miss one
                del self.table[entry.key]
                entry.index = -1
        self.roster.resume()
        self.release_victims(self.policy.shrink(), None)


def is_intact(entry: Entry) -> bool:
    """Whether an entry's key and tenant are still the ones that it was stored under."""
    return holds_still(entry.key) and holds_still(entry.owner.name)
