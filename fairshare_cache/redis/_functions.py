"""A decorated function's entries on Redis, where a lease lets one process load each key for them all."""

import contextlib
import math
import os
import sys
import weakref
from collections.abc import Hashable, Iterable, MutableMapping
from hashlib import blake2b
from time import monotonic
from types import CodeType
from typing import Any, Final

from redis import RedisError

from .._core.backend import (
    DISCARD,
    FAIL,
    HIT,
    LEAD,
    MAKE_HASHABLE,
    NEW,
    PUT_OFF,
    STALE,
    STORE,
    TAKEOVER_AFTER,
    WAIT,
    Code,
    Driver,
    Entries,
    Function,
    Key,
    Steps,
    Ticket,
    has_value_identity,
    refresh_pause,
)
from .._core.keys import settled
from .._core.lifetimes import applying_lifetime
from .._core.mapping import UNSET
from .._core.subclasses import UnkeyableError
from ._bulk import Bulk
from ._encoding import FunctionName, encode
from ._health import NotTriedError
from ._layout import Address, LaterLayoutError, by_request, function_digest, place_of, tag_digests
from ._leases import Leases, RedisTicket, Run
from ._sealing import RejectedValueError, version_marks
from ._table import FIRST_LOAD, REFRESH, UNTIMED, Store, Table, lookup_options

LEASES_WAITED: Final = 2  # results that are never stored would otherwise queue the whole fleet up
_CLAIM_ATTEMPTS: Final = 3

_UNUSABLE: Final = (RedisError, LaterLayoutError)
_REFRESH_ENDINGS: Final = {DISCARD: b"rejected", FAIL: b"failed", PUT_OFF: b"put off", STORE: b"put off"}
# How a claim comes to the server. The first three are as in lookup.lua.
_UNQUEUED, _QUEUED, _QUEUED_TO_REFRESH, _ONLY_LOOKING = range(4)


class RedisEntries(Entries):
    def __init__(self, table: Table, leases: Leases, driver: Driver, name: str, function: Function) -> None:
        self.token = name
        self.driver = driver
        self.ttl = applying_lifetime(function.ttl, table.ttl)
        given = function.takeover_after
        self.takeover_after = max(TAKEOVER_AFTER, leases.seconds) if given is None else given
        self._function = function
        self._table = table
        self._server = table.server
        self._leases = leases
        self._marks = version_marks(function.signature, function.version)
        self._refreshing = math.inf, math.inf  # when a refresh is taken over, and when it is due
        if function.refresh_after is not None:
            # Nobody waits for a refresh, so even `takeover_after=0` is no reason for a second.
            self._refreshing = max(self.takeover_after, leases.seconds), function.refresh_after
        self._digest = function_digest(name)
        self._name = encode(FunctionName(name))
        self._hits = self._misses = 0
        self._entries_by_shard = [0] * len(table.server.shards)

    def ticket(self, call: Any, key: Key, pin: Any, tags: tuple[str, ...]) -> RedisTicket:
        ticket = RedisTicket(call, key, pin, tags)
        ticket.address, ticket.token, ticket.waits, ticket.is_uncached = self._address(key), None, (), False
        return ticket

    def claim(self, tickets: list[Any]) -> Steps[None]:
        for some in _by_request(tickets):
            try:
                for _ in range(_CLAIM_ATTEMPTS):
                    yield from self._claim(some)
                    if not (some := [ticket for ticket in some if ticket.status is NEW]):
                        break
            except _UNUSABLE as error:
                self._go_without_server(some, error)
            for ticket in some:
                if ticket.status is NEW and ticket.only_looks:
                    ticket.lease, ticket.status = None, WAIT
                elif ticket.status is NEW:
                    self._table.uncached.claim(self, ticket.address.id, ticket)

    def finish(self, tickets: list[Any]) -> Iterable[Any]:
        storing, ending = [], []
        for ticket in tickets:
            if isinstance(ticket.lease, Ticket):
                self._table.uncached.finish(self, ticket.address.id, ticket)
            elif ticket.token is not None and ticket.outcome is STORE:
                storing.append(ticket)
            elif ticket.token is not None or (ticket.refreshes and ticket.outcome is FAIL):
                ending.append(ticket)
        return self._finishing(storing, self._give_up(ending)) if storing or ending else ()

    def poll(self, tickets: list[Any], overdue: list[bool]) -> Steps[None]:
        remote = []
        for ticket, is_overdue in zip(tickets, overdue, strict=True):
            if isinstance(ticket.lease, Ticket):
                ticket.status = LEAD if is_overdue else WAIT if ticket.lease.lease is not None else NEW
            else:  # not `overdue` but the server decides, since only it knows how long the fleet has waited
                remote.append(ticket)
        for some in _by_request(remote):
            try:
                yield from self._poll(some)
            except _UNUSABLE:
                self._give_up(some)
                for ticket in some:
                    ticket.status = NEW

    def count(self, ticket: Ticket, hit: bool) -> None:
        if hit:
            self._hits += 1
        else:
            self._misses += 1

    def old_is_alive(self, ticket: Ticket) -> bool:
        return bool(monotonic() < ticket.old_until)

    def hit_code(self) -> Code:
        return MAKE_HASHABLE, {"hash": hash, "TypeError": TypeError}

    def instance_code(self) -> Code:
        return "$identify({0})", {"identify": self._identify}

    def receivers(self) -> list[Any]:
        """Another process may have called it on any subclass."""
        owner: Any = sys.modules.get(self._function.body.__module__)
        for step in self._function.title.split(".")[:-1]:
            owner = getattr(owner, step, None)
        classes = [owner] if isinstance(owner, type) else []
        for each in classes:
            children: list[type] = type.__subclasses__(each)
            classes += [child for child in children if "<" not in child.__qualname__]
        return list(dict.fromkeys(classes))

    def invalidate(self, keys: list[Key]) -> Steps[bool]:
        addresses = []  # found outside the steps, so that a bad key raises at once
        for key in keys:
            with contextlib.suppress(UnkeyableError):  # such a call is never cached
                addresses.append(self._address(key))
        return self._take(addresses)

    def clear(self, tenant: Hashable) -> Steps[None]:
        self._entries_by_shard = yield from Bulk(self._table).clear(tenant, self._digest)
        if tenant is UNSET:
            self._hits = self._misses = 0

    def update_info(self) -> Steps[None]:
        with contextlib.suppress(*_UNUSABLE):
            yield from self._server.open()
            for shard in self._server.shards:
                reply = yield from self._server.report(shard, b"function", self._digest)
                self._entries_by_shard[shard] = reply[1]

    def info(self) -> tuple[int, int, float, int]:
        maxsize = self._server.settings.shares.given["maxsize"]
        return self._hits, self._misses, maxsize, sum(self._entries_by_shard)

    def _address(self, key: Key) -> Address:
        tenant = self._table.keys.keyable_tenant(key[0])
        # Only a digest of the arguments is stored, since they may be long or confidential.
        arguments = blake2b(encode(key[2:], self._function.stand_in), digest_size=16).digest()
        parts = b"%b%bb16:%b" % (tenant, self._name, arguments)  # `encode` written out, as every hit runs it
        return self._server.layout.address(tenant, b"t%d:%b" % (len(parts), parts), self._digest)

    def _identify(self, instance: object) -> object:
        instance = settled(instance)
        if isinstance(instance, type) or has_value_identity(instance):
            return instance
        raise TypeError(
            f"{self._function.title} cannot be cached on this {type(instance).__name__}: its identity means "
            f"nothing to another process. Give key=, or ignore=[{self._function.receiver!r}] if all are alike"
        )

    def _take(self, addresses: list[Address]) -> Steps[bool]:
        taken = yield from self._table.take(addresses)
        for address, reply in taken:
            self._entries_by_shard[address.shard] = reply if type(reply) is int else reply[1]
        return any(type(reply) is int for _, reply in taken)

    def _claim(self, tickets: list[RedisTicket]) -> Steps[None]:
        """Claim one request's tickets. Those that are to ask again are left `NEW`."""
        token, manner, asked = os.urandom(8), _manner_of(tickets[0]), monotonic()
        if manner == _ONLY_LOOKING:
            options = lookup_options(queued=_QUEUED)
        else:
            options = lookup_options(token, self._leases.seconds, *self._refreshing, queued=manner)
        lookup = self._table.look_up([ticket.address for ticket in tickets], options)
        replies = yield from self._ask_to_run(tickets, token, lookup)
        leading: list[RedisTicket] = []
        abandoned: list[Run] = []
        rejected: list[Steps[None]] = []
        for ticket, reply in zip(tickets, replies, strict=True):
            if type(reply) is bytes:
                self._accept(ticket, reply, HIT, rejected)
            elif reply[0] == b"miss":
                ticket.lease, ticket.status = None, WAIT
            elif reply[0] != b"wait":
                leading.append(ticket)
                ticket.lease = self, ticket.address.id, reply[1]
                if reply[0] == b"refresh":
                    self._accept(ticket, reply[2], STALE, rejected, b"miss")
                    ticket.old_until = asked + float(reply[3])
            elif self._leases.has_given_up(ticket.address, reply[1]):
                abandoned.append((ticket.address, reply[1], b""))
            else:
                self._wait_for(ticket, reply[2])
        for discarding in rejected:
            yield from discarding
        if abandoned:
            yield from self._leases.release(abandoned)
        if leading:
            yield from self._start_runs(leading, token)
        for ticket in leading:
            ticket.refreshes = ticket.status is STALE
            ticket.status = STALE if ticket.refreshes else LEAD

    def _poll(self, tickets: list[Any]) -> Steps[None]:
        token = os.urandom(8)
        options = lookup_options(
            token, self._leases.seconds, self.takeover_after, queued=tickets[0].has_queued
        )
        items = [(ticket.address.id, ticket.address.tenant, ticket.lease[-1]) for ticket in tickets]
        polling = self._server.call_each("poll", tickets[0].address, [options], items)
        leading = []
        for ticket, reply in zip(
            tickets, (yield from self._ask_to_run(tickets, token, polling)), strict=True
        ):
            if reply[0] == b"lead":
                leading.append(ticket)
            elif reply[0] != b"wait" or self._leases.has_given_up(ticket.address, reply[1]):
                ticket.status = NEW
        if leading:
            yield from self._start_runs(leading, token)
        for ticket in leading:
            ticket.status = LEAD

    def _ask_to_run(self, tickets: list[RedisTicket], token: bytes, asking: Steps[Any]) -> Steps[Any]:
        """Each ticket has the token from before the server may start its run, unless it turns out not to."""
        for ticket in tickets:
            ticket.token = token
        try:
            replies = yield from asking
        except NotTriedError:
            if len(tickets) == 1:  # or else it may have been the request for the rest of them
                tickets[0].token = None
            raise
        for ticket, reply in zip(tickets, replies, strict=True):
            if type(reply) is bytes or reply[0] not in (b"lead", b"refresh"):
                ticket.token = None
        return replies

    def _accept(
        self, ticket: RedisTicket, sealed: bytes, status: Any, rejected: list[Steps[None]], *counting: bytes
    ) -> None:
        """Give the ticket its value, or else add the steps that remove that and take its hit back."""
        try:
            ticket.value = self._table.sealer.unseal(ticket.address.id, sealed, self._marks)
        except RejectedValueError as error:
            rejected.append(self._table.discard(ticket.address, sealed, error, b"counted", *counting))
        else:
            ticket.status = status
            self._hits += not ticket.is_counted

    def _wait_for(self, ticket: RedisTicket, epoch: bytes) -> None:
        ticket.waits += (now := monotonic(),)
        patience = min(LEASES_WAITED * self._leases.seconds, self.takeover_after)
        if len(ticket.waits) > LEASES_WAITED and now - ticket.waits[0] > patience:
            self._table.uncached.claim(self, ticket.address.id, ticket, begun_since=ticket.waits[0])
        else:
            ticket.lease, ticket.status = (self, ticket.address.id, epoch), WAIT

    def _start_runs(self, tickets: list[RedisTicket], token: bytes) -> Steps[None]:
        # Tags go only now, so that hits pay nothing. An invalidation before this is before the body too.
        if tagged := [(ticket.address, token, tag_digests(ticket.tags)) for ticket in tickets if ticket.tags]:
            yield from self._leases.renew(tagged)
        self._leases.start(tickets)

    def _go_without_server(self, tickets: list[RedisTicket], error: Exception) -> None:
        self._give_up(tickets)
        for ticket in tickets:
            if ticket.status is STALE:
                ticket.status = HIT
            elif ticket.status is NEW:
                self._note_uncached(ticket, error)

    def _finishing(self, storing: list[Any], ended: dict[RedisTicket, Run]) -> Steps[None]:
        if ended:
            yield from self._release(ended)
        for some in by_request(
            [(self._pack(ticket), ticket) for ticket in storing], lambda each: each[0].place()
        ):
            stores, tickets = map(list, zip(*some, strict=True))
            try:
                yield from self._table.store(stores, b"leased")
            except _UNUSABLE as error:
                for ticket in tickets:
                    self._note_uncached(ticket, error)
                yield from self._release(self._give_up(tickets))  # which a full server still accepts
            for store, ticket in some:
                self._leases.stop(ticket)
                if type(store.reply) is int:  # a refusal is counted in `refusals`
                    self._entries_by_shard[store.address.shard] = store.reply

    def _pack(self, ticket: Any) -> Store:
        tags = tag_digests(ticket.tags) if ticket.tags else b""
        store = self._table.pack(ticket.address, ticket.key, ticket.result, self.ttl, tags, self._marks[0])
        store.expected, store.waiters = ticket.lease[-1], ticket.waiters
        store.load = (
            UNTIMED if self._function.refresh_after is None else REFRESH if ticket.refreshes else FIRST_LOAD
        )
        return store

    def _give_up(self, tickets: list[RedisTicket]) -> dict[RedisTicket, Run]:
        """End runs here at once, and return what the server is to be told of them."""
        return {
            ticket: (
                ticket.address,
                self._leases.give_up(ticket) or b"",
                _REFRESH_ENDINGS.get(ticket.outcome, b"") if ticket.refreshes else b"",
            )
            for ticket in tickets
        }

    def _release(self, ended: dict[RedisTicket, Run]) -> Steps[None]:
        pause = float(refresh_pause(self._function.refresh_after or 0))
        others = yield from self._leases.release(list(ended.values()), pause)
        for ticket, (address, _, ending) in ended.items():
            ticket.runs_elsewhere = not ending and address.id in others

    def _note_uncached(self, ticket: RedisTicket, error: Exception) -> None:
        health = self._server.health
        if isinstance(error, LaterLayoutError):
            health.warn(
                "layout", "Functions of the cache %r run uncached until this worker is upgraded: %s", error
            )
        if not ticket.is_uncached:
            ticket.is_uncached = True
            health.count_uncached()


def _manner_of(ticket: Ticket) -> int:
    if ticket.only_looks:
        return _ONLY_LOOKING
    return (_QUEUED_TO_REFRESH if ticket.refreshes else _QUEUED) if ticket.has_queued else _UNQUEUED


def _by_request(tickets: list[RedisTicket]) -> list[list[RedisTicket]]:
    """The tickets of one request come in the same manner."""
    if len(tickets) == 1:
        return [tickets]
    alike: dict[int, list[RedisTicket]] = {}
    for ticket in tickets:
        alike.setdefault(_manner_of(ticket), []).append(ticket)
    return [some for each in alike.values() for some in by_request(each, lambda one: place_of(one.address))]


# The run of its module that made each function. Every import or reload gives a module a new spec.
_module_runs: weakref.WeakKeyDictionary[Any, object] = weakref.WeakKeyDictionary()


def shared_name(function: Function, taken: MutableMapping[str, Any]) -> str:
    """The name by which every process knows a function. `taken` holds those that go by their own names."""
    name, body = function.name, function.body
    if name is None:
        raise TypeError(
            f"{function.title} has no name that means the same function in another process, "
            "as a lambda, a closure or a partial does not. Give it one with name="
        )
    if name != function.own_name:
        return name
    run = _module_runs.setdefault(body, getattr(sys.modules.get(body.__module__), "__spec__", None))
    other = taken.get(name, body)
    if _module_runs[other] is run and not _are_alike(other, body):
        raise TypeError(f"another function in this cache is also called {name}. Tell them apart with name=")
    taken[name] = body
    # A worker that multiprocessing spawns knows the main module under another name.
    return name.replace("__mp_main__.", "__main__.", 1)


def _are_alike(one: Any, other: Any) -> bool:
    """Whether two functions are the same, or the same definition run again, as in a notebook."""
    return one is other or (_unplaced(one.__code__) == _unplaced(other.__code__) and not one.__closure__)


def _unplaced(code: CodeType) -> CodeType:
    constants = tuple(_unplaced(each) if isinstance(each, CodeType) else each for each in code.co_consts)
    return code.replace(co_firstlineno=1, co_linetable=b"", co_consts=constants)
