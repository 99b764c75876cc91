"""A decorated function's entries in this process: what its hits and its misses do."""

import math
from collections.abc import Callable, Hashable
from datetime import datetime
from typing import Any, Final

from .._backend import TAKEOVER_AFTER, Claim, Code, Entries, Function, Key, Turn, refresh_pause
from .._errors import NoRoomError
from .._keys import holds_still
from .._lifetimes import CheckedLifetime, applying_lifetime
from .._mapping import UNSET
from . import removal
from .contents import EVERYBODY
from .flights import Flight
from .hit_text import NOTHING, hit_text
from .instances import Instances
from .records import Entry
from .scope import Scope, Token
from .store import Store

_LEAD: Final = Claim.LEAD  # looking a member up on its enum is slow


class LocalEntries(Entries):
    def __init__(self, store: Store, ttl: CheckedLifetime, function: Function) -> None:
        self.store = store
        unclaimed = store.unclaimed.pop(function.name, None) if function.name else None
        self.scope = scope = unclaimed or Scope(None if function.owns_cache else Token(), function.name)
        self.instances = Instances(store, scope, function.title)
        self.driver = None
        self.token = scope.token
        self.ttl = applying_lifetime(function.ttl, ttl)
        self.takeover_after = TAKEOVER_AFTER if function.takeover_after is None else function.takeover_after
        self.ages = None if function.refresh_after is None else Ages(self, function.refresh_after)
        self._instance_scopes = self.instances.scopes
        self._instance_position = 1 if scope.token is None else 2

    def hit(self, key: Key, /) -> Any:
        store, ages = self.store, self.ages
        entry = store.table.get(key)
        if entry is None or (ages is not None and ages.clock() >= ages.due.get(entry, -math.inf)):
            return NOTHING
        owner = entry.owner
        if (
            entry.stamp is owner.stamp
            or (entry.stamp is owner.timed_stamp and store.timer() < entry.deadline[0])  # type: ignore[index]
        ) and owner.credit:
            owner.credit -= 1
        elif not store.touch(entry):
            return NOTHING
        self.scope.hits += 1
        return entry.value

    def hit_code(self) -> Code:
        return hit_text(self)

    def instance_code(self) -> Code:
        return self.instances.code()

    def receivers(self) -> list[Any]:
        return self.instances.alive()

    def call(self, key: Key, pin: Any, tags: tuple[str, ...]) -> "LocalCall":
        call = LocalCall(key, tags) if self.ages is None else RefreshingCall(key, tags)
        call.entries = self
        call.pin = pin
        call.tenant = key[0]
        call.current = False
        call.scope = self.scope
        if self._instance_scopes and len(key) > self._instance_position:
            instance = key[self._instance_position]
            if type(instance) is Token:
                call.scope = self._instance_scopes.get(instance, self.scope)
        return call

    def invalidate(self, key: Key) -> bool:
        return removal.take(self.store, key) is not None

    def clear(self, tenant: Hashable) -> None:
        self.store.expire()
        removal.clear(self.store, EVERYBODY if tenant is UNSET else tenant, self.scope)
        if tenant is UNSET:
            self.scope.hits = self.scope.misses = 0

    def update_info(self) -> None:
        return None

    def info(self) -> tuple[int, int, float, int]:
        self.store.expire()
        maxsize = self.store.roster.shares.given["maxsize"]
        return self.scope.hits, self.scope.misses, maxsize, self.scope.entries


class LocalCall(Flight):
    __slots__ = ("entries",)

    entries: LocalEntries

    def claim(self) -> Claim:
        store, key, expired = self.entries.store, self.key, None
        while True:
            with store.lock:
                entry = store.table.get(key)
                if entry is None or entry is expired:
                    self.leader = store.flights.get(key) if store.flights else None
                    if self.leader is not None:
                        return Claim.JOIN
                    self.leader, self.current = self, True
                    store.flights[self.pin] = self
                    break
            if store.touch(entry):
                self.entries.scope.hits += 1
                self.value = entry.value
                return self.found(entry)
            expired = entry
        self.entries.scope.misses += 1
        store.miss(key, self.tenant)
        return _LEAD

    def found(self, entry: Entry) -> Claim:
        return Claim.HIT

    def ask_turn(self, overdue: bool) -> Turn:
        return Turn.RUN

    def count(self, hit: bool) -> None:
        store, scope = self.entries.store, self.entries.scope
        if not hit:
            scope.misses += 1
            store.miss(self.key, self.tenant)
            return
        scope.hits += 1
        entry = store.table.get(self.key) if holds_still(self.pin) else None
        if entry is None or not store.touch(entry):
            store.count(self.tenant, "hits")

    def keep(self, value: Any, waiters: int) -> None:
        leader: Any = self.leader
        # A key that has changed since the call began would file the value under another call.
        if (leader is self and self.pin is self.key) or (holds_still(self.pin) and holds_still(leader.pin)):
            try:
                self.entries.store.put(
                    leader.key, value, leader.tenant, self.entries.ttl, leader, leader.tags
                )
            except NoRoomError:
                pass  # counted in `refusals`

    def release(self) -> bool:
        return False

    def abandon(self) -> None:
        return None

    def unlist(self) -> None:
        store = self.entries.store
        if self.current or store.flights:
            with store.lock:
                store.flights.retire(self)


class Ages:
    """When each of a function's entries is to be refreshed, in seconds on the cache's timer."""

    def __init__(self, entries: LocalEntries, refresh_after: float) -> None:
        self.refresh_after = refresh_after
        self.pause = refresh_pause(refresh_after)
        store = entries.store
        self._scope = scope = entries.scope
        timer: Callable[[], Any] = store.timer
        self.clock: Callable[[], float] = (
            (lambda: timer().timestamp()) if isinstance(timer(), datetime) else timer
        )
        with store.lock:
            # Nobody knows the age of an unpickled entry.
            unpickled = list(store.table.values()) if scope.entries else []
            self.due = scope.due = {entry: -math.inf for entry in unpickled if entry.scope is scope}

    def is_due(self, entry: Entry, now: float) -> bool:
        """Call this under the lock. An entry's age starts when it is first asked for."""
        scope = entry.scope
        if scope is None or scope.function is not self._scope or entry.index < 0:
            return False  # stored by hand, or gone, so nothing would remove it from `due`
        return now >= self.due.setdefault(entry, now + self.refresh_after)


class RefreshingCall(LocalCall):
    """A call to a function with `refresh_after`."""

    __slots__ = ("_deadline", "_old", "overdue_at")

    def __init__(self, key: Key, tags: tuple[str, ...]) -> None:
        super().__init__(key, tags)
        self.overdue_at = math.inf  # when a refresh that it leads may be joined by another

    def found(self, entry: Entry) -> Claim:
        store, ages = self.entries.store, self._ages()
        now = ages.clock()
        with store.lock:
            if not ages.is_due(entry, now):
                return Claim.HIT
            ages.due[entry] = now + ages.pause  # so that the others just hit
            leader: Any = store.flights.get(self.key)
            if leader is not None and now < leader.overdue_at:
                return Claim.HIT
            self._old, self._deadline = entry, None if entry.deadline is None else entry.deadline[0]
            self.leader = leader = leader or self
            self.refreshes = True
            leader.overdue_at = now + self.entries.takeover_after
            if leader is self:
                self.current = True
                store.flights[self.pin] = self
        return Claim.REFRESH

    def keep(self, value: Any, waiters: int) -> None:
        store, ages = self.entries.store, self._ages()
        super().keep(value, waiters)
        if self.refreshes:
            self.discard_old()  # which is still there only if the new value had no room
        now = ages.clock()
        with store.lock:
            if holds_still(self.pin) and (entry := store.table.get(self.key)) is not None:
                ages.is_due(entry, now)

    def discard_old(self) -> None:
        leader: Any = self.leader
        self.entries.store.count(self.tenant, "refreshes")
        if leader is not None and leader.current and holds_still(self.pin):
            removal.take(self.entries.store, self.key)

    def postpone(self, failed: bool) -> None:
        store, ages = self.entries.store, self._ages()
        if failed:
            store.count(self.tenant, "refresh_failures")
        now = ages.clock()
        with store.lock:
            if self._old in ages.due:
                ages.due[self._old] = now + ages.pause

    def old_is_alive(self) -> bool:
        return self._deadline is None or self.entries.store.timer() < self._deadline

    def _ages(self) -> Ages:
        assert self.entries.ages is not None
        return self.entries.ages
