"""Lookups and stores. The mapping, its views and the decorator all go through here."""

import functools
import math
from collections.abc import Callable, Hashable
from datetime import datetime, timedelta
from typing import Any, Final

from .._core.errors import NoRoomError
from .._core.keys import STEADY_TYPES, pinned, settled, unpinned
from .._core.lifetimes import CheckedLifetime, computed_lifetime
from .._core.shares import measured, plain_number
from .._core.stats import Cause
from .._core.tenancy import hashable_tenant
from .contents import EXPIRY_BATCH, Contents
from .flights import Flight
from .guard import Guarded, Listener, exclusive
from .records import CREDIT, Entry, Tenant

ANYTHING: Final[Any] = object()
SAME_LIFETIME: Final[Any] = object()


class Store(Guarded):
    """Readers look `table` up without the lock; see `ReservedCache.__getitem__`."""

    def __init__(
        self,
        contents: Contents,
        getsizeof: Callable[[Any], object] | None,
        timer: Callable[[], float],
        listeners: list[Listener],
    ) -> None:
        super().__init__(contents, listeners)
        self.table = contents.table
        self.policy = contents.policy
        self.roster = contents.roster
        self.tenants = contents.roster.tenants
        self.lookalikes = contents.roster.lookalikes
        self.getsizeof = getsizeof
        self.timer = timer
        self.unclaimed: dict[str, Any] = {}  # the scopes of functions' entries in an unpickled cache

    def peek(self, key: object) -> Entry | None:
        """Return the key's entry if it is live, without counting or marking."""
        entry = self.table.get(key)
        if entry is None or entry.deadline is None or self.timer() < entry.deadline[0]:
            return entry
        return None

    def touch(self, entry: Entry) -> bool:
        """Count a hit on an entry that has no valid stamp. Return False if it has expired."""
        if entry.deadline is not None and (now := self.timer()) >= entry.deadline[0]:
            self._expire(now, EXPIRY_BATCH)
            return False
        tenant = entry.owner
        if self.policy.is_in_burst(entry):
            tenant.hits += 1
        else:
            # `exclusive` written out: every entry in use comes here once in each phase.
            with self.lock:
                if (self.busy and not self.repair()) or entry.index < 0:
                    # Called by a finalizer, or removed since the lookup, when it was still a hit.
                    self.roster.count_hit(tenant)
                else:
                    try:
                        self.busy = True
                        tenant.hits += 1 + CREDIT - tenant.credit
                        tenant.credit = CREDIT
                        self.policy.hit(entry)
                        self._stamp(entry)
                    except BaseException:
                        self.damaged = True
                        raise
                    self.busy = False
            if self.postponed:
                self.announce([])
        if (recorder := self.recorder) is not None:
            recorder.hit(
                unpinned(tenant.name), unpinned(entry.key), plain_number(entry.size), _deadline(entry)
            )
        return True

    def miss(self, key: object, name: Hashable) -> None:
        tenant = self.tenants.get(name)
        if tenant is not None and tenant.count:
            tenant.misses += 1  # without the lock, like a hit: a tenant with entries is never forgotten
        else:
            self.roster.warn_if_lookalike(name)
            self.count(settled(name), "misses")
        if (recorder := self.recorder) is not None:
            recorder.miss(settled(name), settled(key))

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
        tags: tuple[str, ...] = (),
        instead_of: Entry | None = ANYTHING,
        touching: bool = False,
    ) -> Entry | None:
        """Store a value for the tenant `name`, if the key's live entry is `instead_of`. Return that entry.

        With `touching`, only the lifetime is new: the value is not measured again, and beats no load.
        Users' code runs before the lock, and all that can fail comes before the first eviction.
        `exclusive` is written out, and whatever an ordinary store can skip is behind one test.
        """
        entry = Entry()
        entry.key = key
        for part in key if type(key) is tuple else (key,):
            if type(part) not in STEADY_TYPES:
                key, name = settled(key), hashable_tenant(settled(name))
                entry.key = pinned(key)
                break
        entry.value = value
        if self.getsizeof is None:
            entry.size = 1
        elif touching and instead_of is not None:
            entry.size = instead_of.size
        else:
            entry.size = measured(self.getsizeof, value)
        size = entry.size
        entry.index = -1
        entry.stamp = entry.deadline = entry.scope = now = removed = None
        contents, policy = self.contents, self.policy
        if ttl is not None or contents.deadlines.live:
            now = self._start_lifetime(entry, key, ttl, instead_of)
        if self.lookalikes.named_by_text:
            self.roster.warn_if_lookalike(name)
        try:
            with self.lock:
                if self.busy and not self.repair():
                    if flight is None:
                        _put_later(self, key, value, name, ttl, None, tags, instead_of, touching)
                    return self.peek(key)
                if flight is not None:
                    if not flight.current:
                        return None
                    entry.scope = flight.scope
                changing = False
                try:
                    self.busy = True
                    old = self.table.get(key)
                    # A load whose result would be older than this value.
                    loading = self.flights.get(key) if flight is None and self.flights else None
                    changing = True
                    if now is not None or instead_of is not ANYTHING:
                        live = old if old is not None and _is_live(old, now) else None
                        if instead_of is not ANYTHING and live is not instead_of:
                            return live
                        if touching:
                            loading = None
                        if loading is not None and not _is_live(entry, now):
                            self.flights.retire(loading)
                        old = self._clear_the_way(entry, old, name, now, instead_of)
                        if not _is_live(entry, now):
                            return live
                    try:
                        tenant = entry.owner = self.tenants[name]
                    except KeyError:
                        tenant = entry.owner = self.roster.find(name)
                    if size > tenant.limit or size > policy.capacity - policy.protected:
                        self._check_room(tenant, size)
                    if loading is not None:
                        self.flights.retire(loading)
                    if not tenant.count:
                        self.roster.arrive(tenant)
                    if old is None:
                        victims = policy.admit(entry)
                        if entry.deadline is not None or entry.scope is not None or tags:
                            contents.index(entry, tags)
                        self.table[entry.key] = entry
                    else:
                        victims = self._succeed(old, entry, tags, instead_of)
                    if victims:
                        contents.release_victims(victims, tenant)
                    if entry.stamp is None:
                        self._stamp(entry)
                    if flight is not None:
                        self.flights.retire(flight)  # last, so that a delete finds either it or the entry
                except NoRoomError:
                    raise
                except BaseException:
                    self.damaged = changing
                    raise
                finally:
                    self.busy = self.damaged
                    if contents.removed:
                        removed, contents.removed = contents.removed, []
        finally:
            if removed or self.postponed:
                self.announce(removed or [])
        if (recorder := self.recorder) is not None:
            recorder.store(unpinned(tenant.name), key, plain_number(size), _deadline(entry))
        return old

    def expire(self, now: float | None = None) -> list[Entry]:
        if self.postponed:
            self.announce([])
        if not (self.contents.deadlines.live or self.damaged):
            return []
        return self._expire(self.timer() if now is None else now, math.inf) or []

    @exclusive
    def _expire(self, now: float, most: float) -> list[Entry]:
        return self.contents.expire(now, most)

    def _stamp(self, entry: Entry) -> None:
        """Let hits on a marked entry go unreported, unless somebody wants to hear of them all."""
        if self.recorder is None and not self.policy.needs_every_hit:
            entry.stamp = entry.owner.stamp if entry.deadline is None else entry.owner.timed_stamp

    def _start_lifetime(self, entry: Entry, key: Any, ttl: CheckedLifetime, old: Entry | None) -> Any:
        """Give a new entry its deadline, if it has one, and return the time."""
        seconds = computed_lifetime(ttl, key, entry.value) if callable(ttl) else ttl
        now: Any = self.timer()
        if seconds is SAME_LIFETIME:
            entry.deadline = None if old is None or old.deadline is None else old.deadline[:1]
        elif seconds is not None:
            # cachetools' TTLCache allows `timer=datetime.now`.
            entry.deadline = [now + (timedelta(seconds=seconds) if isinstance(now, datetime) else seconds)]
        return now

    def _clear_the_way(
        self, entry: Entry, old: Entry | None, name: Hashable, now: float | None, instead_of: Entry | None
    ) -> Entry | None:
        """Drop what has expired, the new entry too if it was born so. Return what is left of `old`."""
        if now is None:
            return old
        contents = self.contents
        contents.expire_for(name, entry.size, now)
        if old is not None and old.index >= 0 and not _is_live(old, now):
            contents.drop(old, Cause.EXPIRED)
        if old is not None and old.index < 0:
            old = None
        if not _is_live(entry, now):
            if old is not None:
                contents.drop(old, Cause.REPLACED)
                if old is instead_of and old.value is entry.value:
                    contents.removed.pop()
                if (recorder := self.recorder) is not None:
                    self.postponed.append(functools.partial(recorder.remove, name, unpinned(entry.key)))
            entry.owner = self.roster.find(name)
            entry.owner.expirations += 1
            contents.removed.append((entry, Cause.EXPIRED))
        return old

    def _succeed(
        self, old: Entry, entry: Entry, tags: tuple[str, ...], instead_of: Entry | None
    ) -> list[Entry]:
        """Put a new entry in the place of one with the same key, and return those evicted for it."""
        entry.key = old.key
        if old.owner is entry.owner:
            victims = self.policy.admit(entry, old)
        else:
            self.policy.remove(old)
            if not old.owner.count:
                self.roster.depart(old.owner)
            victims = self.policy.admit(entry)
        if old is instead_of and old.scope is not None:
            entry.scope = old.scope
            old.scope.pass_on_age(old, entry)
        if entry.deadline is not None or entry.scope is not None or tags:
            self.contents.index(entry, tags)
        self.contents.leaving = old.scope
        self.table[old.key] = entry
        self.contents.unindex(old)
        if not (old is instead_of and old.value is entry.value):  # or only its lifetime is new
            self.contents.removed.append((old, Cause.REPLACED))
        return victims

    def _check_room(self, tenant: Tenant, size: float) -> None:
        room = self.policy.room_for(tenant)
        if size > self.policy.capacity:
            bound = f"the maxsize is {plain_number(self.policy.capacity)}"
        elif size > tenant.limit:
            bound = f"the limit of {unpinned(tenant.name)!r} is {plain_number(tenant.limit)}"
        elif size > room:
            bound = f"other tenants' reserves leave {unpinned(tenant.name)!r} {plain_number(room)}"
        else:
            return
        tenant.refusals += 1
        raise NoRoomError(f"value too large: its size is {plain_number(size)}, and {bound}")


def _put_later(store: Store, *arguments: Any) -> None:
    """Not a method, since Cython cannot use a declared method of its own class as a value."""
    store.postponed.append(functools.partial(store.put, *arguments))


def _is_live(entry: Entry, now: float | None) -> bool:
    return entry.deadline is None or now is None or now < entry.deadline[0]


def _deadline(entry: Entry) -> Any:
    return None if entry.deadline is None else entry.deadline[0]
