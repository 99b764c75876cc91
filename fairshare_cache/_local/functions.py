"""A decorated function's entries in this process: what its hits and its misses do."""

import functools
import math
import weakref
from collections.abc import Callable, Hashable, Iterable
from datetime import datetime
from typing import Any, Final

from .._core.backend import (
    DISCARD,
    FAIL,
    HIT,
    LEAD,
    NEW,
    STALE,
    STORE,
    TAKEOVER_AFTER,
    WAIT,
    Code,
    Entries,
    Function,
    Key,
    Ticket,
    has_value_identity,
    refresh_pause,
)
from .._core.errors import NoRoomError
from .._core.keys import holds_still, settled
from .._core.lifetimes import CheckedLifetime, applying_lifetime
from .._core.mapping import UNSET
from . import removal
from .contents import COMPILED, EVERYBODY, Entry, Scope, Token
from .store import LocalTicket, Store

NOTHING: Final = object()
"""What `LocalEntries.hit` returns for a miss."""

# `LocalEntries.hit` written out, because in pure Python one more call would add half to its cost.
_HIT: Final = """\
    try:
        $entry = $table.get($key)
    except $TypeError:
        $key = $freeze($key)
        $entry = $table.get($key)
    if $entry is not None{fresh}:
        $owner = $entry.owner
        if (
            $entry.stamp is $owner.stamp
            or $entry.stamp is $owner.timed_stamp and $timer() < $entry.deadline[0]
        ) and $owner.credit:
            $owner.credit -= 1
            $scope.hits += 1
            return $entry.value
        if $note_hit($entry):
            $scope.hits += 1
            return $entry.value
"""
_FRESH: Final = " and $clock() < $due.get($entry, $long_ago)"

# Python code is slow to read the fields of compiled records.
_COMPILED_HIT: Final = """\
    try:
        $value = $hit($key)
    except $TypeError:
        $key = $freeze($key)
        $value = $hit($key)
    if $value is not $nothing:
        return $value
"""


def _hit_code(entries: Any) -> Code:
    """Not a method, since Cython cannot use a declared method as a value."""
    if COMPILED:
        return _COMPILED_HIT, {"hit": entries.hit, "nothing": NOTHING, "TypeError": TypeError}
    store, ages = entries.store, entries.ages
    values: dict[str, Any] = {
        "table": store.table,
        "timer": store.timer,
        "note_hit": store.note_hit,
        "scope": entries.scope,
        "TypeError": TypeError,
    }
    if ages is not None:
        values.update(clock=ages.clock, due=ages.due, long_ago=-math.inf)
    return _HIT.format(fresh="" if ages is None else _FRESH), values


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
        elif not store.note_hit(entry):
            return NOTHING
        self.scope.hits += 1
        return entry.value

    def hit_code(self) -> Code:
        return _hit_code(self)

    def instance_code(self) -> Code:
        return self.instances.code()

    def receivers(self) -> list[Any]:
        return self.instances.alive()

    def ticket(self, call: Any, key: Key, pin: Any, tags: tuple[str, ...]) -> LocalTicket:
        ticket = LocalTicket.__new__(LocalTicket)
        ticket.set_up(call, key, pin, tags)
        ticket.tenant = key[0]
        ticket.current = False
        ticket.takeovers = ticket.old = None
        ticket.scope = self.scope
        if self._instance_scopes and len(key) > self._instance_position:
            instance = key[self._instance_position]
            if type(instance) is Token:
                ticket.scope = self._instance_scopes.get(instance, self.scope)
        return ticket

    def claim_one(self, claiming: Ticket) -> None:
        ticket: Any = claiming
        store, key, expired = self.store, ticket.key, None
        while True:
            with store.lock:
                entry = store.table.get(key)
                if entry is None or entry is expired:
                    ticket.lease = store.leases.get(key) if store.leases else None
                    if ticket.lease is None and not ticket.only_looks:
                        ticket.lease, ticket.status, ticket.current = ticket, LEAD, True
                        store.leases[ticket.pin] = ticket
                    else:
                        ticket.status = WAIT
                    return
            if store.peek(key) is entry if ticket.is_counted else store.note_hit(entry):
                self.scope.hits += not ticket.is_counted
                ticket.value, ticket.status = entry.value, HIT
                if self.ages is not None and not ticket.only_looks:
                    self._claim_refresh(ticket, entry, self.ages)
                return
            expired = entry

    def finish_one(self, finishing: Ticket) -> None:
        ticket: Any = finishing
        store, lease = self.store, ticket.lease
        if ticket.outcome is STORE and lease is not None:
            # A key that has changed since the call began would file the value under another call.
            if (lease is ticket and ticket.pin is ticket.key) or (
                holds_still(ticket.pin) and holds_still(lease.pin)
            ):
                try:
                    store.put(lease.key, ticket.result, lease.tenant, self.ttl, lease, lease.tags)
                except NoRoomError:
                    pass  # counted in `refusals`
        if self.ages is not None:
            self._finish_refresh(ticket, self.ages)
        if lease is not None and lease.current:
            with store.lock:
                if ticket.outcome is STORE or ticket.outcome is DISCARD or not lease.has_run_besides(ticket):
                    store.retire(lease)
        ticket.lease = None

    def poll(self, tickets: list[Ticket], overdue: list[bool]) -> Iterable[Any]:
        for ticket, is_overdue in zip(tickets, overdue, strict=True):
            lease: Any = ticket.lease
            with self.store.lock:
                if is_overdue:
                    ticket.status = LEAD
                    lease.takeovers = [*(lease.takeovers or ()), ticket]
                elif not (lease.current and lease.has_run_besides(ticket)):
                    self.store.retire(lease)
                    ticket.status = NEW
        return ()

    def count(self, counting: Ticket, hit: bool) -> None:
        ticket: Any = counting
        store, scope = self.store, self.scope
        if not hit:
            scope.misses += 1
            tenant = store.tenants.get(ticket.tenant)
            if tenant is not None and tenant.count and store.recorder is None:
                tenant.misses += 1  # the usual case of `miss`, spared a call
            else:
                store.miss(ticket.key, ticket.tenant)
            return
        scope.hits += 1
        entry = store.table.get(ticket.key) if holds_still(ticket.pin) else None
        if entry is None or not store.note_hit(entry):
            store.count(ticket.tenant, "hits")

    def old_is_alive(self, ticket: Ticket) -> bool:
        deadline = ticket.old_until
        return deadline is None or bool(self.store.timer() < deadline)

    def invalidate(self, keys: list[Key]) -> bool:
        return len([key for key in keys if removal.take(self.store, key) is not None]) > 0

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

    def _claim_refresh(self, ticket: LocalTicket, entry: Entry, ages: "Ages") -> None:
        now = ages.clock()
        with self.store.lock:
            if entry is not ticket.old and not ages.is_due(entry, now):
                return
            if entry in ages.due:
                ages.due[entry] = now + ages.pause  # so that the others just hit
            lease = self.store.leases.get(ticket.key)
            if lease is not None and (lease.old is None or now < lease.overdue_at):
                return
            ticket.old, ticket.refreshes = entry, True
            ticket.old_until = None if entry.deadline is None else entry.deadline[0]
            (lease or ticket).overdue_at = now + self.takeover_after
            if lease is None:
                ticket.lease, ticket.status, ticket.current = ticket, STALE, True
                self.store.leases[ticket.pin] = ticket
            else:
                ticket.lease, ticket.status = lease, STALE
                lease.takeovers = [*(lease.takeovers or ()), ticket]

    def _finish_refresh(self, ticket: LocalTicket, ages: "Ages") -> None:
        store, lease, has_result = self.store, ticket.lease, ticket.outcome in (STORE, DISCARD)
        if ticket.refreshes and has_result:
            store.count(ticket.tenant, "refreshes")
            if isinstance(lease, LocalTicket) and lease.current and holds_still(ticket.pin):
                removal.take(store, ticket.key)  # the old value, which nothing has replaced
        elif ticket.refreshes and ticket.outcome is FAIL:
            store.count(ticket.tenant, "refresh_failures")
        now = ages.clock()
        with store.lock:
            if ticket.old is not None and ticket.old in ages.due:
                ages.due[ticket.old] = now + ages.pause
            elif (
                has_result and holds_still(ticket.pin) and (entry := store.table.get(ticket.key)) is not None
            ):
                ages.is_due(entry, now)


def _due_at_once(entries: list[Entry], scope: Scope) -> dict[Entry, float]:
    return {entry: -math.inf for entry in entries if entry.scope is scope}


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
            self.due = scope.due = _due_at_once(unpickled, scope)

    def is_due(self, entry: Entry, now: float) -> bool:
        """Call this under the lock. An entry's age starts when it is first asked for."""
        scope = entry.scope
        if scope is None or scope.function is not self._scope or entry.index < 0:
            return False  # stored by hand, or gone, so nothing would remove it from `due`
        return now >= self.due.setdefault(entry, now + self.refresh_after)


class Instances:
    """Keys a method's calls by instance, without keeping the instance alive."""

    def __init__(self, store: Store, function: Scope, title: str) -> None:
        self._store = store
        self._function = function
        self._title = title
        self._tokens: dict[int, Token] = {}
        self._references: dict[Token, weakref.ref[Any]] = {}
        self._erasers: dict[Token, weakref.ref[Any]] = {}
        self.scopes: dict[Hashable, Scope] = {}

    def code(self) -> Code:
        """How a wrapper finds what stands for an instance in a key. A known one costs no Python call."""
        values = {"tokens": self._tokens, "id": id, "identify": self._identify}
        return "$tokens.get($id({0})) or $identify({0})", values

    def alive(self) -> list[Any]:
        instances = [reference() for reference in list(self._references.values())]
        return [instance for instance in instances if instance is not None]

    def _identify(self, instance: Any) -> Hashable:
        if instance.__class__ is not type(instance):  # a proxy, as in `Class.method(current_user)`
            instance = settled(instance)
            if (known := self._tokens.get(id(instance))) is not None:
                return known
        if has_value_identity(instance):
            return instance  # type: ignore[no-any-return]
        token = Token()
        try:
            reference = weakref.ref(instance, functools.partial(self._forget, token))
        except TypeError:
            raise TypeError(
                f"{self._title} cannot be cached on a {type(instance).__name__} without keeping it alive. "
                "Add '__weakref__' to its __slots__, define __eq__ and __hash__, or use key= or ignore="
            ) from None
        self.scopes[token] = Scope(token, parent=self._function)
        self._references[token] = reference
        # A newcomer at this address must never find the token. This callback is called first, and runs
        # no Python code, so no signal can stop it.
        self._erasers[token] = weakref.ref(instance, functools.partial(self._tokens.pop, id(instance)))
        winner = self._tokens.setdefault(id(instance), token)
        if winner is not token:
            del self.scopes[token], self._references[token], self._erasers[token]
        return winner

    def _forget(self, token: Token, _: object) -> None:
        del self._erasers[token], self._references[token]
        scope = self.scopes.pop(token)
        if scope.members:
            self._store.run_without_blocking(functools.partial(removal.clear_instance, self._store, scope))
