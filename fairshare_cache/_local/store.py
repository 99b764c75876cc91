# cython: binding=True
"""Lookups and stores, under a cache's lock. The mapping, its views and the decorator all go through here.

A signal can cut a change short anywhere, and so can a fork by another thread. The change then only sets
`damaged`, which takes no call and so cannot itself be interrupted. Whoever takes the lock next repairs the
cache from its table and its settings, which are right at every moment. See `Contents`.
"""

import functools
import math
import threading
import weakref
from collections.abc import Callable, Hashable
from datetime import datetime, timedelta
from typing import Any, Concatenate, Final, ParamSpec, TypeAlias, TypeVar

from .._core.backend import Ticket
from .._core.errors import NoRoomError, logger, raise_unless_it_recurs
from .._core.keys import STEADY_TYPES, pinned, settled, unpinned
from .._core.lifetimes import CheckedLifetime, computed_lifetime
from .._core.process import Lock, QuickLock, after_fork
from .._core.shares import measured, plain_number
from .._core.stats import Cause
from .._core.tenancy import hashable_tenant
from .._policy.records import CREDIT, Tenant
from .contents import COMPILED, EXPIRY_BATCH, Contents, Entry, Scope, is_intact

Listener: TypeAlias = Callable[[Any, Any, Cause], object]
P = ParamSpec("P")
R = TypeVar("R")

ANYTHING: Final[Any] = object()
SAME_LIFETIME: Final[Any] = object()


class LocalTicket(Ticket):
    """A ticket in this process. The first to lead a load is also the lease of all who share that."""

    __slots__ = ("current", "old", "overdue_at", "scope", "takeovers", "tenant")

    tenant: Hashable
    scope: Scope
    old: Any  # the entry that it refreshes, if any
    # As a lease:
    current: bool  # whether it is listed, so that calls may wait for it and its result be stored
    takeovers: "list[Ticket] | None"  # its further runs
    overdue_at: float  # when a refresh may get one

    def has_run_besides(self, ticket: Ticket) -> bool:
        runs = [self, *(self.takeovers or ())]
        return any(run is not ticket and run.lease is self and run.call.tickets is not None for run in runs)


def exclusive(method: Callable[Concatenate["Store", P], R]) -> Callable[Concatenate["Store", P], R | None]:
    """Run a method that changes the bookkeeping under the lock, and then the callbacks outside it.

    The garbage collector can run a finalizer in the middle of such a change. If the finalizer uses
    the cache, its own change returns None and is put off until this one is complete.
    """

    @functools.wraps(method)
    def run(self: "Store", /, *args: P.args, **kwargs: P.kwargs) -> R | None:
        with self.lock:
            if self.busy and not self.repair():
                self.postponed.append(functools.partial(run, self, *args, **kwargs))
                return None
            try:
                self.busy = True
                result = method(self, *args, **kwargs)
            except BaseException:
                self.damaged = True
                raise
            self.busy = False
            removed, self.contents.removed = self.contents.removed, []
        self.announce(removed)
        return result

    return run


class Store:
    """Readers look `table` up without the lock; see `Items.__getitem__`."""

    def __init__(
        self,
        contents: Contents,
        getsizeof: Callable[[Any], object] | None,
        timer: Callable[[], float],
        listeners: list[Listener],
    ) -> None:
        self.lock = _new_lock()
        self.busy = False  # whether a change has begun and not ended
        self.damaged = False  # whether that change was cut short, and so never will end
        self.postponed: list[Callable[[], object]] = []
        self.contents = contents
        contents.reports_evictions = bool(listeners)
        self.listeners = listeners
        self.recorder: Any = None  # a `Recorder`, whose module is slow to import
        # The loads under way, by their pins, so that any invalidation can beat them. It needs the lock.
        self.leases: dict[Hashable, LocalTicket] = {}
        self.table = contents.table
        self.policy = contents.policy
        self.roster = contents.roster
        self.tenants = contents.roster.tenants
        self.lookalikes = contents.roster.lookalikes.named_by_text
        self.getsizeof = getsizeof
        self.timer = timer
        self.unclaimed: dict[str, Any] = {}  # the scopes of functions' entries in an unpickled cache
        _all_stores[self] = None

    # Lookups

    def peek(self, key: object) -> Entry | None:
        """Return the key's entry if it is live, without counting or marking."""
        entry = self.table.get(key)
        if entry is None or entry.deadline is None or self.timer() < entry.deadline[0]:
            return entry
        return None

    def note_hit(self, entry: Entry) -> bool:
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

    def _stamp(self, entry: Entry) -> None:
        """Let hits on a marked entry go unreported, unless somebody wants to hear of them all."""
        if self.recorder is None and not self.policy.needs_every_hit:
            entry.stamp = entry.owner.stamp if entry.deadline is None else entry.owner.timed_stamp

    # Stores

    def put(
        self,
        key: Any,
        value: Any,
        name: Hashable,
        ttl: CheckedLifetime,
        lease: LocalTicket | None = None,
        tags: tuple[str, ...] = (),
        instead_of: Entry | None = ANYTHING,
        touching: bool = False,
        size: Any = None,
    ) -> Entry | None:
        """Store a value for the tenant `name`, if the key's live entry is `instead_of`. Return that entry.

        With `touching`, only the lifetime is new, which beats no load. Given a `size`, it measures nothing.
        Users' code runs before the lock, and all that can fail comes before the first eviction.
        """
        entry = Entry.__new__(Entry) if COMPILED else Entry()  # whichever is quicker
        if lease is not None:  # the loader made its key safe
            entry.key, entry.scope = lease.pin, lease.scope
        else:
            entry.key, entry.scope = key, None
            for part in key if type(key) is tuple else (key,):
                if type(part) is not str and type(part) is not int and type(part) not in STEADY_TYPES:
                    key, name = settled(key), hashable_tenant(settled(name))
                    entry.key = pinned(key)
                    break
        entry.value, entry.index = value, -1
        entry.stamp = entry.deadline = now = removed = None
        entry.size = (
            1 if self.getsizeof is None else measured(self.getsizeof, value) if size is None else size
        )
        contents = self.contents
        if ttl is not None or contents.deadlines.live:
            now = self._start_lifetime(entry, key, ttl, instead_of)
        if self.lookalikes:
            self.roster.warn_if_lookalike(name)
        try:
            with self.lock:  # `exclusive` written out, for speed
                if self.busy and not self.repair():
                    if lease is None:
                        _put_later(self, key, value, name, ttl, None, tags, instead_of, touching, size)
                    return self.peek(key)
                if lease is not None and not lease.current:
                    return None
                changing = False  # until the key's own `__hash__` and `__eq__` have had their chance to raise
                try:
                    self.busy = True
                    old = self.table.get(key)
                    # A load whose result would be older than this value.
                    beaten = self.leases.get(key) if lease is None and self.leases and not touching else None
                    changing = True
                    if now is not None or instead_of is not ANYTHING:
                        found, old = old, old if old is not None and _is_live(old, now) else None
                        if not self._clear_the_way(entry, found, name, now, instead_of, beaten):
                            return old
                    # Held, so that their values are freed outside the lock.
                    _victims = self._insert(entry, old, name, tags, instead_of, beaten)
                    if lease is not None and lease.current:
                        # Retired last, so that a delete finds either it or the entry.
                        lease.current = False
                        del self.leases[lease.pin]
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
            recorder.store(unpinned(entry.owner.name), key, plain_number(entry.size), _deadline(entry))
        return old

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
        self,
        entry: Entry,
        old: Entry | None,
        name: Hashable,
        now: float | None,
        instead_of: Entry | None,
        beaten: LocalTicket | None,
    ) -> bool:
        """Drop what has expired, the new entry too if it was born so. Return whether it is to be inserted."""
        live = old if old is not None and _is_live(old, now) else None
        if instead_of is not ANYTHING and live is not instead_of:
            return False
        if now is None:
            return True
        contents, is_born_expired = self.contents, not _is_live(entry, now)
        if is_born_expired and beaten is not None:
            self.retire(beaten)
        contents.expire_for(name, entry.size, now)
        if old is not None and live is None and old.index >= 0:
            contents.drop(old, Cause.EXPIRED)
        if is_born_expired:
            if live is not None:
                contents.drop(live, Cause.REPLACED)
                if live is instead_of and live.value is entry.value:
                    contents.removed.pop()
                if (recorder := self.recorder) is not None:
                    self.postponed.append(functools.partial(recorder.remove, name, unpinned(entry.key)))
            entry.owner = self.roster.find(name)
            entry.owner.expirations += 1
            contents.removed.append((entry, Cause.EXPIRED))
        return not is_born_expired

    def _insert(
        self,
        entry: Entry,
        old: Entry | None,
        name: Hashable,
        tags: tuple[str, ...],
        instead_of: Entry | None,
        beaten: LocalTicket | None,
    ) -> list[Entry]:
        """Return the entries that were evicted for it."""
        policy, size = self.policy, entry.size
        try:
            tenant = entry.owner = self.tenants[name]
        except KeyError:
            tenant = entry.owner = self.roster.find(name)
        if size > tenant.limit or size + policy.protected > policy.capacity:
            self._check_room(tenant, size)
        if beaten is not None:
            self.retire(beaten)
        if not tenant.count:
            self.roster.arrive(tenant)
        if old is None:
            victims = policy.admit(entry)
            if entry.deadline is not None or entry.scope is not None or tags:
                self.contents.index(entry, tags)
            self.table[entry.key] = entry
        else:
            victims = self._replace(old, entry, tags, instead_of)
        if victims:
            self.contents.release_victims(victims, tenant)
        if entry.stamp is None:
            self._stamp(entry)
        return victims

    def _replace(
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

    def expire(self, now: float | None = None) -> list[Entry]:
        if self.postponed:
            self.announce([])
        if not (self.contents.deadlines.live or self.damaged):
            return []
        return self._expire(self.timer() if now is None else now, math.inf) or []

    @exclusive
    def _expire(self, now: float, most: float) -> list[Entry]:
        return self.contents.expire(now, most)

    # Leases

    def retire(self, lease: LocalTicket) -> None:
        """Call this under the lock. No further call joins the load, and its result is not stored."""
        is_listed = self.leases.get(lease.pin) is lease
        lease.current = False  # first, so that no interrupt leaves one that is current but cannot be found
        if is_listed:
            del self.leases[lease.pin]

    def retire_where(self, matches: Callable[[LocalTicket], bool]) -> None:
        for lease in list(self.leases.values()):
            if matches(lease):
                self.retire(lease)

    # Around the lock

    def repair(self) -> bool:
        """Call this on taking the lock. Return whether there was a change that had been cut short."""
        if not self.damaged:
            return False
        try:
            self.damaged = False  # still busy, which holds off finalizers
            self.contents.rebuild()
            self.busy = False
        except BaseException:
            self.damaged = True
            raise
        return True

    def locked(self, action: Callable[[], R]) -> R:
        """Run under the lock, with the bookkeeping whole, something that does not change it."""
        with self.lock:
            self.repair()
            return action()

    def change_if(self, check: Callable[[], R], apply: Callable[[R], list[Entry]]) -> None:
        """Like `exclusive`, but `check` may refuse by raising. `apply` returns the entries that it evicts."""
        self.expire()
        with self.lock:
            if self.busy and not self.repair():
                self.postponed.append(functools.partial(self.change_if, check, apply))
                return
            changing = False
            try:
                self.busy = True
                checked = check()
                changing = True
                victims = apply(checked)  # held, so that their values are freed outside the lock
                self.contents.release_victims(victims, None)
            except BaseException:
                self.damaged = changing
                raise
            finally:
                self.busy = self.damaged
            removed, self.contents.removed = self.contents.removed, []
        self.announce(removed)

    def announce(self, removed: list[tuple[Entry, Cause]]) -> None:
        """Do what had to wait for the lock to be released."""
        for listener in self.listeners:
            for entry, cause in removed:
                key = unpinned(entry.key)
                try:
                    listener(key, entry.value, cause)
                except Exception:
                    logger().exception("a removal callback failed")
        if (recorder := self.recorder) is not None:
            for entry, cause in removed:
                if cause is Cause.DELETED and is_intact(entry):
                    recorder.remove(unpinned(entry.owner.name), unpinned(entry.key))
        if self.postponed:
            self._make_postponed_changes()

    def _make_postponed_changes(self) -> None:
        changes: list[Callable[[], object]] = []
        made = 0
        try:
            with self.lock:
                if self.busy and not self.repair():
                    return
                changes, self.postponed = self.postponed, []
            for change in changes:
                try:
                    change()
                except Exception as error:
                    made += 1
                    raise_unless_it_recurs(error, change)
                    logger().exception("a change that a finalizer made to the cache failed")
                else:
                    made += 1
        finally:
            self.postponed[:0] = changes[made:]  # what an interrupt left undone

    def run_without_blocking(self, change: Callable[[], object]) -> None:
        """Make a change from a finalizer now if that is safe, and otherwise along with the next one.

        A finalizer's thread may hold any lock: this one, another cache's, or one that a listener takes.
        """
        self.postponed.append(change)
        if not self.listeners and self.lock.is_free():
            self.announce([])


def _put_later(store: Store, *arguments: Any) -> None:
    """Not a method, since Cython cannot use a declared method of its own class as a value."""
    store.postponed.append(functools.partial(store.put, *arguments))


def _is_live(entry: Entry, now: float | None) -> bool:
    return entry.deadline is None or now is None or now < entry.deadline[0]


def _deadline(entry: Entry) -> Any:
    return None if entry.deadline is None else entry.deadline[0]


def _new_lock() -> QuickLock:
    return (QuickLock if COMPILED else Lock)(threading.RLock())


_all_stores: weakref.WeakKeyDictionary[Store, None] = weakref.WeakKeyDictionary()


def all_stores() -> list[Store]:
    """`keyrefs` takes one step, whereas iterating fails if another thread makes a cache."""
    return [store for reference in _all_stores.keyrefs() if (store := reference()) is not None]


@after_fork
def _start_afresh() -> None:
    """Only the forking thread lives on in the child, so the others' locks and loads would never end."""
    stores = all_stores()
    for store in stores:
        store.lock, store.damaged = _new_lock(), store.busy
    for store in stores:
        store.retire_where(lambda lease: True)
