"""A decorated function's entries, and the calls that load each of them once for the whole fleet."""

import contextlib
import math
import os
from collections.abc import Hashable
from hashlib import blake2b
from time import monotonic
from typing import Any, Final

from redis import RedisError

from .._backend import TAKEOVER_AFTER, Driver, Function, Key, Steps, Turn, refresh_pause
from .._errors import NoRoomError
from .._lifetimes import applying_lifetime
from .._mapping import UNSET
from .._remote import Miss, RemoteCall, RemoteEntries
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
_UNCACHED: Final = Miss(None, leads=False)


class FunctionEntries(RemoteEntries):
    def __init__(self, table: Table, leases: Leases, driver: Driver, name: str, function: Function) -> None:
        super().__init__(function)
        self.token = name
        self.table = table
        self.leases = leases
        self.driver = driver
        self.ttl = applying_lifetime(function.ttl, table.ttl)
        given = function.takeover_after
        self.takeover_after = max(TAKEOVER_AFTER, leases.seconds) if given is None else given
        self.editions = editions_of(function.signature, function.version)
        self.lookup: tuple[Any, ...] = ("get",)  # the script, and its last arguments
        if function.refresh_after is not None:
            # Nobody waits for a refresh, so even `takeover_after=0` is no reason for a second.
            stuck_after = max(self.takeover_after, leases.seconds)
            self.lookup = "get_or_refresh", _argument(stuck_after), _argument(function.refresh_after)
        self.entries = [0] * len(table.server.shards)
        self._digest = function_digest(name)
        self._name = encode(FunctionName(name))
        self._stand_in = function.stand_in

    def call(self, key: Key, pin: Any, tags: tuple[str, ...]) -> "Call":
        return Call(self, key, tags, self._address(key))

    def era(self) -> object:
        return self.table.era

    def invalidate(self, key: Key) -> Steps[bool]:
        address = self._address(key)  # outside the steps, so that a bad key raises at once
        self.unlist_uncached(address.id)
        return self._take(address)

    def clear(self, tenant: Hashable) -> Steps[None]:
        self.entries = yield from Bulk(self.table).clear(tenant, self._digest)
        if tenant is UNSET:
            self.hits = self.misses = 0

    def update_info(self) -> Steps[None]:
        server = self.table.server
        with contextlib.suppress(*_UNUSABLE):
            yield from server.open()
            for shard in server.shards:
                _, self.entries[shard] = yield from server.report(shard, b"function", self._digest)

    def info(self) -> tuple[int, int, float, int]:
        return self.hits, self.misses, self.table.server.settings.shares.given["maxsize"], sum(self.entries)

    def _address(self, key: Key) -> Address:
        tenant = self.table.keys.keyable_tenant(key[0])
        # Only a digest of the arguments is stored, since they may be long or confidential.
        arguments = blake2b(encode(key[2:], self._stand_in), digest_size=16).digest()
        parts = b"%b%bb16:%b" % (tenant, self._name, arguments)  # `encode` written out, as every hit runs it
        return self.table.server.layout.address(tenant, b"t%d:%b" % (len(parts), parts), self._digest)

    def _take(self, address: Address) -> Steps[bool]:
        found, _, self.entries[address.shard] = yield from self.table.take(address)
        return bool(found == b"present")


class Call(RemoteCall):
    __slots__ = ("_address", "_function", "_is_uncached", "_token", "_waits")

    def __init__(self, function: FunctionEntries, key: Key, tags: tuple[str, ...], address: Address) -> None:
        super().__init__(function, key, tags, address.id)
        self._function = function
        self._address = address
        self._token: bytes | None = None  # set while the server may have a run under it
        self._waits: tuple[float, ...] = ()  # when it began to wait, for each load
        self._is_uncached = False

    def ask(self) -> Steps[Any]:
        function, address, old = self._function, self._address, UNSET
        try:
            for _ in range(_CLAIM_ATTEMPTS):
                reply = yield from self._ask_to_run(*function.lookup)
                if type(reply) is bytes:
                    if (value := (yield from self._accept(reply))) is not UNSET:
                        return value
                elif reply[0] != b"wait":
                    if reply[0] == b"refresh":
                        old = yield from self._accept(reply[2], b"miss")
                    yield from self._start_run()
                    return Miss(reply[1], True, old, math.inf if old is UNSET else float(reply[3]))
                elif reply[1] in function.leases.given_up:
                    yield from function.leases.release(address, reply[1])
                else:
                    return self._wait_for(reply[2])
        except _UNUSABLE as error:
            self.abandon()
            if old is not UNSET:
                return old
            self._note_uncached(error)
        return _UNCACHED

    def ask_turn(self, overdue: bool) -> Steps[Turn]:
        function, epoch = self._function, self.miss.holder
        if epoch is None:
            return Turn.RUN if overdue else Turn.WAIT
        # Not `overdue` but the server decides, since only it knows how long the whole fleet has waited.
        try:
            reply = yield from self._ask_to_run("turn", epoch, _argument(function.takeover_after))
            if reply[0] == b"lead":
                yield from self._start_run()
                return Turn.RUN
        except _UNUSABLE:
            self.abandon()
            return Turn.OVER
        return Turn.WAIT if reply[0] == b"wait" and reply[1] not in function.leases.given_up else Turn.OVER

    def keep(self, value: object, waiters: int) -> Steps[None]:
        function, address, token, epoch = self._function, self._address, self._token, self.miss.holder
        if token is None or epoch is None:
            return
        packed = function.table.pack(address, self.key, value, function.ttl, function.editions[0])
        refreshing = b"refresh" if self.refreshes else b"first load"
        try:
            reply = yield from function.table.store(
                address,
                packed,
                b"leased",
                epoch,
                b"%d" % waiters,
                tags=tag_digests(self.tags),
                refreshing=b"" if function.function.refresh_after is None else refreshing,
            )
            if reply[0] == b"stored":
                function.entries[address.shard] = reply[1]
        except NoRoomError:
            pass  # counted in `refusals`
        except _UNUSABLE as error:
            self._note_uncached(error)
            # A server that is only out of memory still accepts these.
            yield from self.postpone(failed=False) if self.refreshes else self.release()
        function.leases.renewer.stop(token)
        self._token = None

    def release(self) -> Steps[bool]:
        steps = self.abandon()
        return steps is not None and (yield from steps)

    def discard_old(self) -> Steps[None]:
        return self._end_refresh(b"rejected")

    def postpone(self, failed: bool) -> Steps[None]:
        return self._end_refresh(b"failed" if failed else b"put off")

    def abandon(self) -> Steps[bool] | None:
        token = self._give_up()
        return None if token is None else self._function.leases.release(self._address, token)

    def _ask_to_run(self, operation: str, *arguments: bytes) -> Steps[Any]:
        address, leases = self._address, self._function.leases
        self._token = token = os.urandom(8)
        try:
            reply = yield from leases.server.call(
                operation, address.shard, address.id, address.tenant, token, leases.argument, *arguments
            )
        except NotTriedError:
            self._token = None
            raise
        if type(reply) is bytes or reply[0] not in (b"lead", b"refresh"):
            self._token = None
        return reply

    def _accept(self, sealed: bytes, *counting: bytes) -> Steps[Any]:
        """Return the value, or remove it and take its hit back."""
        function = self._function
        try:
            return function.table.sealer.unseal(self.id, sealed, function.editions)
        except RejectedValueError as error:
            yield from function.table.discard(self._address, sealed, error, b"counted", *counting)
            return UNSET

    def _start_run(self) -> Steps[None]:
        leases, address, token = self._function.leases, self._address, self._token
        assert token is not None
        if self.tags:
            # Sent only now, so that hits pay nothing. An invalidation before this is before the body too.
            tags = tag_digests(self.tags)
            yield from leases.server.call("renew", address.shard, address.id, token, leases.argument, tags)
        leases.renewer.start(token, lambda: self._renew(token))

    def _renew(self, token: bytes) -> Steps[None]:
        if self.ended:  # but an interrupt kept it from saying so
            yield from self.release()
        else:
            leases = self._function.leases
            yield from leases.tell("renew", self._address, token, leases.argument)

    def _wait_for(self, epoch: bytes) -> Miss:
        function, now = self._function, monotonic()
        self._waits += (now,)
        patience = min(LEASES_WAITED * function.leases.seconds, function.takeover_after)
        if len(self._waits) > LEASES_WAITED and now - self._waits[0] > patience:
            return _UNCACHED
        return Miss(epoch, leads=False)

    def _end_refresh(self, outcome: bytes) -> Steps[None]:
        function, address = self._function, self._address
        if (token := self._give_up()) is not None:
            pause = _argument(refresh_pause(function.function.refresh_after or 0))
            yield from function.leases.tell("end_refresh", address, address.tenant, token, outcome, pause)

    def _give_up(self) -> bytes | None:
        token, self._token = self._token, None
        if token is not None:
            self._function.leases.give_up(token)
        return token

    def _note_uncached(self, error: Exception) -> None:
        health = self._function.table.server.health
        if isinstance(error, LaterLayoutError):
            health.warn(
                "layout", "Functions of the cache %r run uncached until this worker is upgraded: %s", error
            )
        if not self._is_uncached:
            self._is_uncached = True
            health.count_uncached()


def _argument(seconds: float) -> bytes:
    return b"%r" % float(seconds)
