"""A decorated function's entries on Redis, where a lease lets one process load each key for them all."""

import contextlib
import os
import sys
from collections.abc import Hashable, Iterable
from hashlib import blake2b
from time import monotonic
from typing import Any, Final

from redis import RedisError

from .._core.backend import (
    DISCARD,
    FAIL,
    HIT,
    LEAD,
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
from .._core.errors import NoRoomError
from .._core.keys import settled
from .._core.lifetimes import applying_lifetime
from .._core.mapping import UNSET
from .._core.subclasses import UnkeyableError
from ._bulk import Bulk
from ._encoding import FunctionName, encode
from ._health import NotTriedError
from ._layout import Address, LaterLayoutError, function_digest, tag_digests
from ._leases import Leases
from ._sealing import RejectedValueError, editions_of
from ._table import Table

LEASES_WAITED: Final = 2  # results that are never stored would otherwise queue the whole fleet up
_CLAIM_ATTEMPTS: Final = 3

_UNUSABLE: Final = (RedisError, LaterLayoutError)
_REFRESH_ENDINGS: Final = {DISCARD: b"rejected", FAIL: b"failed", PUT_OFF: b"put off", STORE: b"put off"}

_FREEZE: Final = """\
    try:
        $hash($key)
    except $TypeError:
        $key = $freeze($key)
"""


class RedisTicket(Ticket):
    """Its `lease` is `(entries, id, epoch)`. If it runs uncached, that is the ticket that leads instead."""

    __slots__ = ("address", "is_uncached", "token", "waits")

    address: Address
    token: bytes | None  # names its run, for as long as the server may have one
    waits: tuple[float, ...]  # when it began to wait, for each load
    is_uncached: bool  # whether `health` has counted it so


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
        self._editions = editions_of(function.signature, function.version)
        self._lookup: tuple[Any, ...] = ("get",)  # the script, and its last arguments
        if function.refresh_after is not None:
            # Nobody waits for a refresh, so even `takeover_after=0` is no reason for a second.
            stuck_after = max(self.takeover_after, leases.seconds)
            self._lookup = "get_or_refresh", _argument(stuck_after), _argument(function.refresh_after)
        self._digest = function_digest(name)
        self._name = encode(FunctionName(name))
        self._hits = self._misses = 0
        self._entries_by_shard = [0] * len(table.server.shards)

    def ticket(self, call: Any, key: Key, pin: Any, tags: tuple[str, ...]) -> RedisTicket:
        ticket = RedisTicket(call, key, pin, tags)
        ticket.address, ticket.token, ticket.waits, ticket.is_uncached = self._address(key), None, (), False
        return ticket

    def claim(self, tickets: list[Any]) -> Steps[None]:
        for ticket in tickets:
            try:
                for _ in range(_CLAIM_ATTEMPTS):
                    asked = monotonic()
                    reply = yield from self._ask_to_run(ticket, *self._lookup)
                    yield from self._hear(ticket, reply, asked)
                    if ticket.status is not NEW:
                        break
            except _UNUSABLE as error:
                self._give_up(ticket)
                if ticket.status is STALE:
                    ticket.status = HIT
                    continue
                ticket.status = NEW
                self._note_uncached(ticket, error)
            if ticket.status is NEW and ticket.only_looks:
                ticket.lease, ticket.status = None, WAIT
            elif ticket.status is NEW:
                self._table.uncached.claim(self, ticket.address.id, ticket)

    def finish(self, tickets: list[Any]) -> Iterable[Any]:
        endings = []
        for ticket in tickets:
            if isinstance(ticket.lease, Ticket):
                self._table.uncached.finish(self, ticket.address.id, ticket)
            elif ticket.token is not None or (ticket.refreshes and ticket.outcome is FAIL):
                endings.append(self._store(ticket) if ticket.outcome is STORE else self._end_run(ticket))
        return _in_turn(endings) if endings else ()

    def poll(self, tickets: list[Any], overdue: list[bool]) -> Steps[None]:
        for ticket, is_overdue in zip(tickets, overdue, strict=True):
            if isinstance(ticket.lease, Ticket):
                ticket.status = LEAD if is_overdue else WAIT if ticket.lease.lease is not None else NEW
                continue
            # Not `overdue` but the server decides, since only it knows how long the whole fleet has waited.
            try:
                patience = _argument(self.takeover_after)
                reply = yield from self._ask_to_run(ticket, "turn", ticket.lease[-1], patience)
                if reply[0] == b"lead":
                    yield from self._start_run(ticket)
                    ticket.status = LEAD
                elif reply[0] != b"wait" or reply[1] in self._leases.given_up:
                    ticket.status = NEW
            except _UNUSABLE:
                self._give_up(ticket)
                ticket.status = NEW

    def count(self, ticket: Ticket, hit: bool) -> None:
        if hit:
            self._hits += 1
        else:
            self._misses += 1

    def old_is_alive(self, ticket: Ticket) -> bool:
        return bool(monotonic() < ticket.old_until)

    def hit_code(self) -> Code:
        return _FREEZE, {"hash": hash, "TypeError": TypeError}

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
        was_present = False
        for address in addresses:
            found, _, self._entries_by_shard[address.shard] = yield from self._table.take(address)
            was_present |= found == b"present"
        return was_present

    def _ask_to_run(self, ticket: RedisTicket, operation: str, *arguments: bytes) -> Steps[Any]:
        address, seconds = ticket.address, self._leases.argument
        ticket.token = token = os.urandom(8)
        if ticket.only_looks and operation != "turn":
            operation, arguments = "get", (b"only looking",)
        elif ticket.has_queued:
            arguments += (b"refresh queued" if ticket.refreshes else b"queued",)
        try:
            reply = yield from self._server.call(
                operation,
                address.shard,
                address.id,
                address.tenant,
                token,
                seconds,
                *arguments,
                tenant=address.tenant,
            )
        except NotTriedError:
            ticket.token = None
            raise
        if type(reply) is bytes or reply[0] not in (b"lead", b"refresh"):
            ticket.token = None
        return reply

    def _hear(self, ticket: RedisTicket, reply: Any, asked: float) -> Steps[None]:
        """Act on the server's answer to a claim. The ticket is left `NEW` if it is to ask again."""
        if type(reply) is bytes:
            yield from self._accept(ticket, reply, HIT)
        elif reply[0] == b"miss":
            ticket.lease, ticket.status = None, WAIT
        elif reply[0] != b"wait":
            ticket.lease = self, ticket.address.id, reply[1]
            if reply[0] == b"refresh":
                yield from self._accept(ticket, reply[2], STALE, b"miss")
                ticket.old_until = asked + float(reply[3])
            yield from self._start_run(ticket)
            ticket.refreshes = ticket.status is STALE
            ticket.status = STALE if ticket.refreshes else LEAD
        elif reply[1] in self._leases.given_up:
            yield from self._leases.release(ticket.address, reply[1])
        else:
            self._wait_for(ticket, reply[2])

    def _accept(self, ticket: RedisTicket, sealed: bytes, status: Any, *counting: bytes) -> Steps[None]:
        """Give the ticket its value, or remove that and take its hit back."""
        try:
            ticket.value = self._table.sealer.unseal(ticket.address.id, sealed, self._editions)
        except RejectedValueError as error:
            yield from self._table.discard(ticket.address, sealed, error, b"counted", *counting)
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

    def _start_run(self, ticket: RedisTicket) -> Steps[None]:
        address, token = ticket.address, ticket.token
        assert token is not None
        if ticket.tags:
            # Sent only now, so that hits pay nothing. An invalidation before this is before the body too.
            tags = tag_digests(ticket.tags)
            yield from self._server.call(
                "renew", address.shard, address.id, token, self._leases.argument, tags, tenant=address.tenant
            )
        self._leases.renewer.start(token, lambda: self._renew(ticket, token))

    def _renew(self, ticket: RedisTicket, token: bytes) -> Steps[None]:
        if ticket.call.tickets is None:
            self._leases.give_up(token)
            yield from self._leases.release(ticket.address, token)
        else:
            yield from self._leases.tell("renew", ticket.address, token, self._leases.argument)

    def _store(self, ticket: Any) -> Steps[None]:
        address, token = ticket.address, ticket.token
        packed = self._table.pack(address, ticket.key, ticket.result, self.ttl, self._editions[0])
        refreshing = b"refresh" if ticket.refreshes else b"first load"
        try:
            reply = yield from self._table.store(
                address,
                packed,
                b"leased",
                ticket.lease[-1],
                b"%d" % ticket.waiters,
                tags=tag_digests(ticket.tags),
                refreshing=b"" if self._function.refresh_after is None else refreshing,
            )
            if reply[0] == b"stored":
                self._entries_by_shard[address.shard] = reply[1]
        except NoRoomError:
            pass  # counted in `refusals`
        except _UNUSABLE as error:
            self._note_uncached(ticket, error)
            yield from self._end_run(ticket)  # which a server that is only out of memory still accepts
        self._leases.renewer.stop(token)
        ticket.token = None

    def _end_run(self, ticket: RedisTicket) -> Steps[None]:
        """Give a run up at once, and return the steps that tell the server."""
        return self._tell_of_end(ticket, self._give_up(ticket))

    def _tell_of_end(self, ticket: RedisTicket, token: bytes | None) -> Steps[None]:
        address = ticket.address
        if ticket.refreshes and ticket.outcome in _REFRESH_ENDINGS:
            ending = _REFRESH_ENDINGS[ticket.outcome]
            pause = _argument(refresh_pause(self._function.refresh_after or 0))
            yield from self._leases.tell("end_refresh", address, address.tenant, token or b"", ending, pause)
        elif token is not None:
            ticket.runs_elsewhere = yield from self._leases.release(address, token)

    def _give_up(self, ticket: RedisTicket) -> bytes | None:
        if (token := ticket.token) is not None:
            self._leases.give_up(token)
            ticket.token = None
        return token

    def _note_uncached(self, ticket: RedisTicket, error: Exception) -> None:
        health = self._server.health
        if isinstance(error, LaterLayoutError):
            health.warn(
                "layout", "Functions of the cache %r run uncached until this worker is upgraded: %s", error
            )
        if not ticket.is_uncached:
            ticket.is_uncached = True
            health.count_uncached()


def _in_turn(operations: list[Steps[None]]) -> Steps[None]:
    for steps in operations:
        yield from steps


def _argument(seconds: float) -> bytes:
    return b"%r" % float(seconds)
