"""The table behind a cache, with its lock. The mapping, its views and the decorator all go through here."""

import functools
import math
from collections.abc import Callable, Hashable
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any, Final

from .._errors import NoRoomError
from .._lifetimes import CheckedLifetime, computed_lifetime
from .._policy.base import Policy
from .._policy.records import CREDIT, HIT_ONCE, REVOKED, Entry, Tenant
from .._policy.roster import Roster
from .._shares import Shares, measured, plain_number
from .._stats import Cause
from .._tenancy import hashable_tenant
from .deadlines import Deadlines
from .flights import Flight
from .guard import Guarded, Listener, exclusive
from .scope import Scope

if TYPE_CHECKING:
    from .recording import Recorder

EVERYBODY: Final = object()

# An operation drops this many expired entries, and more only if it needs their room.
EXPIRY_BATCH: Final = 1000


class Store(Guarded):
    """Readers look `table` up without the lock; see `ReservedCache.__getitem__`."""

    def __init__(
        self,
        shares: Shares,
        policy: Policy,
        getsizeof: Callable[[Any], object] | None,
        timer: Callable[[], float],
        listeners: list[Listener],
    ) -> None:
        super().__init__(listeners)
        self.table: dict[Any, Entry] = {}
        self.policy = policy
        self.tenants = policy.tenants
        self.roster = Roster(policy, shares)
        self.deadlines = Deadlines()
        self.getsizeof = getsizeof
        self.timer = timer
        self.recorder: Recorder | None = None
        self.first_hits_are_quiet = policy.marks_on_admission  # unless recording
        self.has_untimed_reader = False  # whether some function takes a stamp to mean no deadline too
        self.unclaimed: dict[str, Scope] = {}  # functions' entries in an unpickled cache
        self.timed = False  # whether any entry has had a deadline

    def peek(self, key: object) -> Entry | None:
        """Return the key's entry if it is live, without counting or marking."""
        entry = self.table.get(key)
        if entry is None or entry.deadline is None or self.timer() < entry.deadline[0]:
            return entry
        return None

    def touch(self, entry: Entry) -> bool:
        """Count and mark a hit that could not be taken without the lock. Return False if it has expired."""
        if entry.deadline is not None and (now := self.timer()) >= entry.deadline[0]:
            self._expire(now, EXPIRY_BATCH)
            return False
        tenant = entry.owner
        if entry.stamp is None and entry.index >= tenant.unmarked and self.first_hits_are_quiet:
            # The first hit on an entry that is still marked has nothing to tell anybody yet.
            entry.stamp = HIT_ONCE
            tenant.hits += 1
            return True
        # `exclusive` written out: every entry in use comes here once in each phase and each window.
        with self.lock:
            if self.busy or entry.index < 0:
                # Called by a finalizer, or removed since the lookup, when it was still a hit.
                self.roster.count_hit(tenant.name)
            else:
                self.busy = True
                try:
                    hits = 1 + CREDIT - tenant.credit
                    tenant.credit = CREDIT
                    tenant.hits += hits
                    quiet = self.policy.mark(entry)
                    auto = self.roster.auto
                    if auto is None or auto.hit(entry, hits, len(self.table)):
                        if entry.deadline is not None and entry.scope is None and self.has_untimed_reader:
                            quiet = False  # `set` may have put it under that function's key
                        entry.stamp = tenant.stamp if quiet and self.recorder is None else REVOKED
                except BaseException:
                    self.repair()
                    raise
                finally:
                    self.busy = False
        if self.postponed:
            self.announce([])
        if (recorder := self.recorder) is not None:
            recorder.hit(tenant.name, entry.key, plain_number(entry.size))
        return True

    def miss(self, key: object, name: Hashable) -> None:
        tenant = self.tenants.get(name)
        if tenant is not None and tenant.entries:
            tenant.misses += 1  # without the lock, like a hit: a tenant with entries is never forgotten
        else:
            self.roster.warn_of_lookalike(name)
            self.count(name, "misses")
        if (recorder := self.recorder) is not None:
            recorder.miss(name, key)

    @exclusive
    def count(self, name: Hashable, counter: str) -> None:
        tenant = self.roster.find(name)
        setattr(tenant, counter, getattr(tenant, counter) + 1)

    def put(
        self,
        key: Any,
        value: Any,
        name: Hashable,
        ttl: CheckedLifetime,
        flight: Flight | None = None,
        replace: bool = True,
    ) -> Any:
        """Store a value for the tenant `name`, and return it, or the one already there if not `replace`.

        Users' code runs before the lock, and all that can fail comes before the first eviction.
        `exclusive` is written out, and whatever an ordinary store can skip is behind one test.
        """
        entry = Entry()
        entry.key = key
        entry.value = value
        entry.size = size = 1 if self.getsizeof is None else measured(self.getsizeof, value)
        entry.index = -1
        entry.stamp = entry.deadline = entry.grant = entry.scope = now = removed = None
        if ttl is not None or self.timed:
            now = self._start_lifetime(entry, ttl)
        roster = self.roster
        if roster.lookalikes.named_by_text:
            roster.warn_of_lookalike(name)
        policy = self.policy
        try:
            with self.lock:
                if self.busy:
                    if flight is None:
                        self.postponed.append(
                            functools.partial(self.put, key, value, name, ttl, None, replace)
                        )
                    return value
                if flight is not None:
                    if not flight.current:
                        return value
                    entry.scope = flight.scope
                changing = False
                try:
                    self.busy = True
                    if now is not None or not replace:
                        old = self._clear_the_way(entry, name, now, replace)
                        if old is not None:
                            return old.value
                    try:
                        tenant = entry.owner = self.tenants[name]
                    except (KeyError, TypeError):
                        tenant = entry.owner = roster.find(name)
                    if size > tenant.limit or size > policy.capacity - policy.protected:
                        self._check_room(tenant, size)
                    old = self.table.setdefault(key, entry)

                    changing = True
                    if not tenant.entries:
                        roster.arrive(tenant)
                    if old is not entry:
                        self._succeed(old, entry, now)
                    elif roster.auto is not None:
                        roster.auto.stored(entry)
                    if entry.deadline is not None:
                        self.deadlines.add(entry)
                    victims = policy.admit(entry)
                    if victims:
                        self._evicted(victims, tenant)
                    if flight is not None:
                        flight.scope.add(entry)
                        self.flights.retire(flight)
                    elif self.flights and (loading := self.flights.get(key)) is not None:
                        self.flights.retire(loading)  # its result would be older than this value
                except BaseException:
                    if changing or self._half_stored(entry):
                        self.repair()
                    raise
                finally:
                    self.busy = False
                    if self.removed:
                        removed, self.removed = self.removed, []
        finally:
            if removed or self.postponed:
                self.announce(removed or [])
        if (recorder := self.recorder) is not None:
            recorder.store(name, key, plain_number(size))
        return value

    def take(self, key: object) -> Entry | None:
        """Remove a key's live entry, and stop any load of it from storing its result."""
        while True:
            if self.flights:
                with self.lock:
                    if self.busy:  # a finalizer, perhaps within the store of this key's load
                        self.postponed.append(functools.partial(self.take, key))
                    if (flight := self.flights.get(key)) is not None:
                        self.flights.retire(flight)
            entry = self.peek(key)
            if entry is None or self._delete(entry) is not False:
                return entry

    @exclusive
    def take_next(self) -> Entry | None:
        """Remove the entry that would be evicted next, or any if all are within reserves."""
        if not self.table:
            return None
        entry = self.policy.evict()
        if entry is None:
            key, entry = self.table.popitem()  # unlike next(iter()), constant time when repeated
            self.table[key] = entry
            self.policy.remove(entry)
        self._release(entry, Cause.DELETED)
        return entry

    @exclusive
    def take_first_of(self, tenant: Hashable, matches: Callable[[Entry], bool]) -> Entry | None:
        entry: Entry | None = next(filter(matches, self._entries_of(tenant)), None)
        if entry is not None:
            self._drop(entry, Cause.DELETED)
        return entry

    @exclusive
    def clear(self, tenant: object = EVERYBODY, function: Scope | None = None) -> None:
        """Remove the entries of one tenant or all, and of one function or all, with their loads in flight."""
        self.flights.retire_where(
            lambda flight: tenant in (EVERYBODY, flight.key[0]) and function in (None, flight.scope.function)
        )
        for entry in list(self._entries_of(tenant)):
            if function is None or (entry.scope is not None and entry.scope.function is function):
                self._drop(entry, Cause.DELETED)
        if not self.table:
            self.table.clear()  # gives the dict's memory back

    @exclusive
    def clear_instance(self, scope: Scope) -> None:
        for entry in list(scope.members or ()):
            self._drop(entry, Cause.DELETED)

    def expire(self) -> list[Entry]:
        if self.postponed:
            self.announce([])
        if not self.deadlines.live:
            return []
        return self._expire(self.timer(), math.inf) or []

    def entries(self, tenant: object = EVERYBODY) -> list[Entry]:
        """The live entries at this moment."""
        self.expire()
        with self.lock:
            return list(self._entries_of(tenant))

    def configure(self, change: Callable[[Shares], Shares]) -> None:
        self.expire()
        while True:
            before = self.roster.shares
            if self._apply(before, change(before)) is not False:
                break
        for name in list(self.tenants):
            self.roster.warn_of_lookalike(name, only_if_new=False)

    def start_recording(self, open_recorder: Callable[[], "Recorder"]) -> None:
        """Stamps are withheld while recording, so that no hit has to ask whether it is on."""
        with self.lock:
            if self.recorder is not None:
                raise RuntimeError("this cache is already being recorded")
            self.recorder = open_recorder()
            self.first_hits_are_quiet = False
            for tenant in list(self.tenants.values()):
                tenant.revoke_stamps()

    def stop_recording(self) -> None:
        with self.lock:
            recorder, self.recorder = self.recorder, None
            self.first_hits_are_quiet = self.policy.marks_on_admission
        if recorder is not None:
            recorder.close()

    def repair(self) -> None:
        """Rebuild the bookkeeping from the table, after a change was cut short.

        A `KeyboardInterrupt`, a fork in another thread or a key whose hash has changed can do that.
        """
        entries = list(self.table.values())
        self.table.clear()
        self.deadlines = Deadlines()
        for tenant in self.tenants.values():
            tenant.entries, tenant.size, tenant.unmarked = [], 0, 0
        scopes = {entry.scope for entry in entries} | {entry.scope for entry, _ in self.removed}
        for scope in scopes:
            if scope is not None:
                scope.reset()
        for entry in entries:
            if entry.index >= 0 and self.tenants.get(entry.owner.name) is entry.owner:
                self.link(entry)
            else:
                entry.index, entry.stamp = -1, None
        self.roster.auto = None
        self.roster.apply(self.roster.shares)
        self.policy.resume()

    def link(self, entry: Entry) -> bool:
        """Add a marked entry without telling the policy, which must resume afterwards."""
        try:
            linked = self.table.setdefault(entry.key, entry) is entry
        except Exception:  # its key can no longer be hashed
            linked = False
        entry.index = len(entry.owner.entries) if linked else -1
        if linked:
            entry.owner.entries.append(entry)
            entry.owner.size += entry.size
            if entry.deadline is not None:
                self.timed = True
                self.deadlines.add(entry)
            if entry.scope is not None:
                entry.scope.add(entry)
        return linked

    def _half_stored(self, entry: Entry) -> bool:
        """Whether an interrupt came just as a new entry went into the table, where it is the last."""
        return next(reversed(self.table.values()), None) is entry

    def _entries_of(self, name: object) -> Any:
        if name is EVERYBODY:
            return self.table.values()
        tenant = self.tenants.get(name)
        return () if tenant is None else tenant.entries

    def _start_lifetime(self, entry: Entry, ttl: CheckedLifetime) -> float:
        """Give a new entry its deadline, if it has one, and return the time."""
        self.timed = True
        seconds = computed_lifetime(ttl, entry.key, entry.value) if callable(ttl) else ttl
        now: Any = self.timer()
        if seconds is not None:
            # cachetools' TTLCache allows `timer=datetime.now`.
            entry.deadline = [now + (timedelta(seconds=seconds) if isinstance(now, datetime) else seconds)]
        return now  # type: ignore[no-any-return]

    def _clear_the_way(self, entry: Entry, name: Hashable, now: float | None, replace: bool) -> Entry | None:
        """Reclaim expired room for a new entry. Return the entry to answer with if it is not to be stored."""
        old = self.table.get(entry.key)
        if old is not None and not replace and _is_live(old, now):
            return old
        if now is None:
            return None
        hashable_tenant(name)
        try:
            self._expire_for(name, entry.size, now)
            if _is_live(entry, now):
                return None
            if old is not None and old.index >= 0:
                self._drop(old, Cause.REPLACED)
            self.roster.find(name).expirations += 1
            self.removed.append((entry, Cause.EXPIRED))
        except BaseException:
            self.repair()
            raise
        return entry

    def _check_room(self, tenant: Tenant, size: float) -> None:
        room = self.policy.room_for(tenant)
        if size > self.policy.capacity:
            bound = f"the maxsize is {plain_number(self.policy.capacity)}"
        elif size > tenant.limit:
            bound = f"the limit of {tenant.name!r} is {plain_number(tenant.limit)}"
        elif size > room:
            bound = f"other tenants' reserves leave {tenant.name!r} {plain_number(room)}"
        else:
            return
        tenant.refusals += 1
        raise NoRoomError(f"value too large: its size is {plain_number(size)}, and {bound}")

    def _succeed(self, old: Entry, entry: Entry, now: float | None) -> None:
        """Put a new entry in the place of one with the same key."""
        entry.key = old.key
        self.table[old.key] = entry
        live = _is_live(old, now)
        if not live:
            old.owner.expirations += 1
        # An overwrite is no new demand, and does not undo what the entry's hits have shown.
        entry.grant, entry.stamp = old.grant, old.stamp
        if self.has_untimed_reader and entry.deadline is not None and old.stamp is old.owner.stamp:
            entry.stamp = REVOKED
        self.policy.remove(old)
        self._unlink(old)
        self.removed.append((old, Cause.REPLACED if live else Cause.EXPIRED))
        if old.owner is not entry.owner and not old.owner.entries:
            self.roster.depart(old.owner)

    def _evicted(self, victims: list[Entry], requester: Tenant | None) -> None:
        emptied: dict[Tenant, bool] | None = None
        for victim in victims:
            del self.table[victim.key]
            owner = victim.owner
            owner.evictions += 1
            if owner is not requester:
                if requester is not None:
                    owner.evicted_by_others += 1
                if not owner.entries:
                    emptied = emptied or {}
                    emptied[owner] = True
            if victim.deadline is not None or victim.scope is not None:
                self._unlink(victim)
            if self.listeners:
                self.removed.append((victim, Cause.EVICTED))
        if emptied:
            for owner in emptied:
                self.roster.depart(owner)

    def _drop(self, entry: Entry, cause: Cause) -> None:
        self.policy.remove(entry)
        self._release(entry, cause)

    def _release(self, entry: Entry, cause: Cause) -> None:
        del self.table[entry.key]
        self._unlink(entry)
        self.removed.append((entry, cause))
        if not entry.owner.entries:
            self.roster.depart(entry.owner)

    def _unlink(self, entry: Entry) -> None:
        if entry.deadline is not None:
            self.deadlines.cancel(entry.deadline)
        if entry.scope is not None:
            entry.scope.remove(entry)

    def _expire_next(self, now: float) -> Entry | None:
        entry = self.deadlines.due(now)
        if entry is not None:
            entry.owner.expirations += 1
            self._drop(entry, Cause.EXPIRED)
        return entry

    def _expire_for(self, name: Hashable, size: float, now: float) -> None:
        dropped = 0
        while self._expire_next(now) is not None:
            dropped += 1
            if dropped >= EXPIRY_BATCH and self.policy.used + size <= self.policy.capacity:
                tenant = self.tenants.get(name)
                if tenant is None or tenant.size + size <= tenant.limit:
                    return

    @exclusive
    def _expire(self, now: float, most: float) -> list[Entry]:
        expired: list[Entry] = []
        while len(expired) < most and (entry := self._expire_next(now)) is not None:
            expired.append(entry)
        return expired

    @exclusive
    def _delete(self, entry: Entry) -> bool:
        if entry.index < 0:
            return False
        self._drop(entry, Cause.DELETED)
        return True

    @exclusive
    def _apply(self, before: Shares, shares: Shares) -> bool | list[Entry]:
        if self.roster.shares is not before:
            return False
        self.roster.apply(shares)
        victims = self.policy.shrink()
        self._evicted(victims, None)
        return victims


def _is_live(entry: Entry, now: float | None) -> bool:
    return entry.deadline is None or now is None or now < entry.deadline[0]
