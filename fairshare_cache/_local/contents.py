"""What a cache holds: its table of entries, with the policy and every index kept in step with that."""

from collections.abc import Hashable
from heapq import heappop, heappush
from types import FunctionType
from typing import Any, Final

from .._core.keys import holds_still
from .._core.shares import Shares
from .._core.stats import Cause
from .._policy.policy import Policy
from .._policy.records import Page, Tenant
from .roster import Roster

EVERYBODY: Final = object()

# An operation drops this many expired entries, and more only if it needs their room.
EXPIRY_BATCH: Final = 1000


class Entry(Page):
    """Its `key` is pinned, as is a tenant's `name`. Hits need no lock, as value and deadline never change."""

    __slots__ = ("deadline", "scope", "value")

    value: Any
    deadline: list[Any] | None  # its item in `Deadlines`; the time is first
    scope: Any  # the `Scope` of the decorated function or instance that stored it, or None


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
            scope.function.entries += 1
            if scope.members is not None:
                scope.members[entry] = None
        if tags:
            self.tags.add(entry, tags)

    def unindex(self, entry: Entry) -> None:
        if entry.deadline is not None:
            self.deadlines.cancel(entry.deadline)
        if (scope := entry.scope) is not None:
            function = scope.function
            function.entries -= 1
            if function.due is not None:
                function.due.pop(entry, None)
            if scope.members is not None:
                scope.members.pop(entry, None)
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


class Deadlines:
    """Finds the entries whose time is up.

    It is a heap of `[time, serial, entry]`. Cancelling blanks the entry, so its value is freed at once.
    When most items are blank, the heap is set aside and each addition moves a few of its live items
    to a new one. That bounds the memory without ever pausing to rebuild.
    """

    def __init__(self) -> None:
        self._heap: list[list[Any]] = []
        self._draining: list[list[Any]] = []
        self._serial = 0
        self.live = 0

    def add(self, entry: Entry) -> None:
        """Watch an entry whose `deadline` so far holds only the time."""
        assert entry.deadline is not None
        self._serial += 1
        self.live += 1
        entry.deadline = item = [entry.deadline[0], self._serial, entry]
        heappush(self._heap, item)
        if self._draining:
            # Items taken from the end leave a valid heap behind.
            for item in self._draining[-4:]:
                if item[2] is not None:
                    heappush(self._heap, item)
            del self._draining[-4:]
        elif len(self._heap) > 2 * self.live + 16:
            self._heap, self._draining = [], self._heap

    def cancel(self, item: list[Any]) -> None:
        item[2] = None
        self.live -= 1

    def due(self, now: float) -> Entry | None:
        """Return an expired entry, which the caller must cancel before asking again."""
        for heap in self._heap, self._draining:
            while heap and heap[0][0] <= now:
                entry: Entry | None = heappop(heap)[2]
                if entry is not None:
                    return entry
        return None


class TagIndex:
    """Finds the entries with a tag. It stands apart from them, so that one without tags is no larger."""

    def __init__(self) -> None:
        self.of: dict[Entry, tuple[str, ...]] = {}
        self._entries: dict[str, dict[Tenant, dict[Entry, None]]] = {}

    def add(self, entry: Entry, tags: tuple[str, ...]) -> None:
        self.of[entry] = tags
        for tag in tags:
            self._entries.setdefault(tag, {}).setdefault(entry.owner, {})[entry] = None

    def remove(self, entry: Entry) -> None:
        for tag in self.of.pop(entry, ()):
            by_tenant = self._entries[tag]
            del by_tenant[entry.owner][entry]
            if not by_tenant[entry.owner]:
                del by_tenant[entry.owner]
                if not by_tenant:
                    del self._entries[tag]

    def only(self, entries: list[Entry]) -> "TagIndex":
        """A new index of just these entries. It relies on nothing but `of`."""
        index = TagIndex()
        for entry in entries:
            if entry in self.of:
                index.add(entry, self.of[entry])
        return index

    def entries_with(self, tag: str, tenants: list[Tenant] | None) -> list[Entry]:
        """Those of some tenants, or of all."""
        by_tenant = self._entries.get(tag, {})
        groups = by_tenant.values() if tenants is None else [by_tenant.get(each, {}) for each in tenants]
        return [entry for group in groups for entry in group]


class Token:
    """Stands in a key for a function or an instance, and equals nothing that a caller can pass."""

    __slots__ = ()


class Scope:
    """The entries of one decorated function, or of one instance of a decorated method."""

    __slots__ = ("due", "entries", "function", "hits", "members", "misses", "name", "token")

    def __init__(self, token: Token | None, name: str | None = None, parent: "Scope | None" = None) -> None:
        self.token = token  # None for the function that created the cache, whose keys are the shortest
        self.name = name  # finds the entries again in an unpickled cache
        self.function: Scope = parent or self
        # An instance lists its entries, so that they can go with it without a scan.
        self.members: dict[Entry, None] | None = None if parent is None else {}
        self.due: dict[Entry, float] | None = None  # when each entry is to be refreshed, if they are
        self.entries = 0
        self.hits = 0
        self.misses = 0

    def restart(self, present: set[Entry]) -> None:
        """Forget the entries that are gone, before the others are added again. Those keep their ages."""
        self.entries = 0
        if self.members is not None:
            self.members = {entry: None for entry in self.members if entry in present}
        if self.due is not None:
            for entry in set(self.due) - present:
                del self.due[entry]

    def pass_on_age(self, old: Entry, entry: Entry) -> None:
        due = self.function.due
        if due is not None and old in due:
            due[entry] = due[old]


def is_intact(entry: Entry) -> bool:
    """Whether an entry's key and tenant are still the ones that it was stored under."""
    return holds_still(entry.key) and holds_still(entry.owner.name)


COMPILED: Final = not isinstance(Contents.of, FunctionType)
"""Whether the compiled build is in use."""
