"""The table of entries, and keeping the policy and every index in step with it."""

from collections.abc import Hashable
from typing import Any, Final

from .._core.keys import holds_still
from .._core.shares import Shares
from .._core.stats import Cause
from .._policy.policy import Policy
from .deadlines import Deadlines
from .records import Entry, Tenant
from .roster import Roster
from .scope import Scope
from .tags import TagIndex

EVERYBODY: Final = object()

# An operation drops this many expired entries, and more only if it needs their room.
EXPIRY_BATCH: Final = 1000


class Contents:
    """Its methods need the store's lock. No error in users' code can cut one short, but an interrupt can.

    So an entry joins the table last, after the policy and the indexes, and leaves it before the indexes.
    Whatever is in the table is then whole, and has its tags, and `rebuild` can work out all the rest.
    """

    def __init__(self, shares: Shares, policy: Policy) -> None:
        self.table: dict[Any, Entry] = {}
        self.policy = policy
        self.roster = Roster(policy, shares)
        self.deadlines = Deadlines()
        self.tags = TagIndex()
        # Held until the lock is released, so that neither callbacks nor finalizers run under it.
        self.removed: list[tuple[Entry, Cause]] = []
        self.reports_evictions = False
        self.leaving: Scope | None = None  # of the last entry to leave the table, which may still count it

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
        self.leaving = entry.scope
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
            self.leaving = victim.scope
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
        """Start again from the table and the settings. Every entry then counts as proven.

        This may be cut short too, so it spoils nothing that it reads.
        """
        entries = list(self.table.values())
        known = [*entries, *(page for tenant in self.roster.tenants.values() for page in tenant.all_pages())]
        for entry in known:
            entry.index = -1  # another thread may hold one that is not in the table
        present = set(entries)
        scopes = {scope for scope in (self.leaving, *(entry.scope for entry in known)) if scope is not None}
        for scope in scopes | {scope.function for scope in scopes}:
            scope.restart(present)
        self.tags = self.tags.only(entries)
        self.deadlines = Deadlines()
        self.policy.restart()
        self.roster.restart()
        for entry in entries:
            entry.stamp = entry.ahead = entry.behind = entry.older = entry.younger = None
            self.index(entry, ())
            self.policy.adopt(entry)
        self.roster.resume()
        self.release_victims(self.policy.shrink(), None)


def is_intact(entry: Entry) -> bool:
    """Whether an entry's key and tenant are still the ones that it was stored under."""
    return holds_still(entry.key) and holds_still(entry.owner.name)
