"""A decorated function's entries, and the leases under which each is loaded once."""

import contextlib
import os
import time
from collections.abc import Hashable
from hashlib import blake2b
from typing import Any, Final

from redis import RedisError

from .._backend import TAKEOVER_AFTER, Driver, Function, Key, Steps, Turn
from .._errors import NoRoomError
from .._mapping import UNSET
from .._remote import Miss, RemoteCall, RemoteEntries
from ._encoding import FunctionName, encode
from ._health import NotTriedError
from ._layout import Address, LayoutError, function_digest
from ._sealing import RejectedValueError
from ._table import Table

LEASES_WAITED: Final = 2  # results that are never stored would otherwise queue the whole fleet up
_ABANDONED_KEPT: Final = 1024
_CLAIM_ATTEMPTS: Final = 3

_UNCACHED: Final = Miss(None, leads=False)


class FunctionEntries(RemoteEntries):
    def __init__(self, table: Table, driver: Driver, lease: float, name: str, function: Function) -> None:
        super().__init__(function)
        self.token = name
        self.ttl = table.ttl if function.ttl is None else function.ttl
        given = function.takeover_after
        self.takeover_after = max(TAKEOVER_AFTER, lease) if given is None else given
        self.table = table
        self.driver = driver
        self.lease = lease
        self.lease_argument = b"%r" % lease
        self.entries = [0] * len(table.server.shards)
        # Leases that this process may hold but has given up. Its own later calls do not wait for them.
        self.abandoned: dict[bytes, None] = {}
        self._digest = function_digest(name)
        self._name = encode(FunctionName(name))
        self._stand_in = function.stand_in

    def call(self, key: Key, pin: Any, tags: tuple[str, ...]) -> "Call":
        tenant = self.table.keys.tenant(key[0])
        # Only a digest of the arguments is stored, since they may be long or confidential.
        arguments = blake2b(encode(key[2:], self._stand_in), digest_size=16).digest()
        parts = b"%b%bb16:%b" % (tenant, self._name, arguments)  # `encode` written out, as every hit runs it
        stored_key = b"t%d:%b" % (len(parts), parts)
        return Call(self, key, tags, self.table.server.layout.address(tenant, stored_key, self._digest))

    def invalidate(self, key: Key) -> Steps[bool]:
        call = self.call(key, key, ())
        self.unlist_uncached(call.id)
        return call.invalidate()

    def clear(self, tenant: Hashable) -> Steps[None]:
        self.unlist_uncached()
        self.entries = yield from self.table.clear(tenant, self._digest)
        if tenant is UNSET:
            self.hits = self.misses = 0

    def update_info(self) -> Steps[None]:
        server = self.table.server
        with contextlib.suppress(RedisError):
            yield from server.open()
            for shard in server.shards:
                _, self.entries[shard] = yield from server.finish("stats", shard, b"function", self._digest)

    def info(self) -> tuple[int, int, float, int]:
        return self.hits, self.misses, self.table.server.settings.shares.given["maxsize"], sum(self.entries)


class Call(RemoteCall):
    __slots__ = ("_address", "_epoch", "_first_asked", "_function", "_leases_seen", "_token")

    def __init__(self, function: FunctionEntries, key: Key, tags: tuple[str, ...], address: Address) -> None:
        super().__init__(function, key, tags, address.id)
        self._function = function
        self._address = address
        self._token: bytes | None = None  # set while the server may have a lease under it
        self._epoch = b""
        self._first_asked = time.monotonic()
        self._leases_seen = 0

    def ask(self) -> Steps[Any]:
        function, address = self._function, self._address
        table = function.table
        try:
            for _ in range(_CLAIM_ATTEMPTS):
                self._token = token = os.urandom(8)
                reply = yield from table.server.call(
                    "get", address.shard, address.id, address.tenant, token, function.lease_argument
                )
                if type(reply) is not bytes and reply[0] == b"lead":
                    self._epoch = reply[1]
                    return Miss(token, leads=True)
                self._token = None
                if type(reply) is bytes:
                    try:
                        return table.sealer.unseal(address.id, reply)
                    except RejectedValueError as error:
                        yield from table.discard(address, reply, error, b"counted")
                elif reply[1] in function.abandoned:
                    yield from self._release(reply[1])
                else:
                    self._leases_seen += 1
                    waited = time.monotonic() - self._first_asked
                    if self._leases_seen > LEASES_WAITED and waited > LEASES_WAITED * function.lease:
                        return _UNCACHED
                    return Miss(reply[1], leads=False)
        except RedisError as error:
            if isinstance(error, NotTriedError):
                self._token = None
            self.abandon()
            table.server.health.count_uncached()
        return _UNCACHED

    def ask_turn(self, overdue: bool) -> Steps[Turn]:
        function, address, holder = self._function, self._address, self.miss.holder
        if overdue:
            return Turn.RUN
        try:
            reply = yield from function.table.server.call("holder", address.shard, address.id)
        except RedisError:
            return Turn.OVER
        return Turn.WAIT if reply[1] == holder and holder not in function.abandoned else Turn.OVER

    def keep(self, value: object, waiters: int) -> Steps[None]:
        if self._token is None:
            return
        table, address = self._function.table, self._address
        packed = table.pack(address, self.key, value, self._function.ttl)
        try:
            reply = yield from table.store(address, packed, b"leased", self._epoch, b"%d" % waiters)
        except NoRoomError:
            pass  # counted in `refusals`
        except RedisError:
            table.server.health.count_uncached()
            yield from self.release()  # a server that is only out of memory still accepts this
        else:
            if reply[0] == b"stored":
                self._function.entries[address.shard] = reply[1]
        self._token = None

    def release(self) -> Steps[bool]:
        if (steps := self.abandon()) is not None:
            yield from steps
        return self.leader is not None and self.leader.is_elsewhere()

    def abandon(self) -> Steps[None] | None:
        token, self._token = self._token, None
        if token is None:
            return None
        abandoned = self._function.abandoned
        abandoned[token] = None
        if len(abandoned) > 2 * _ABANDONED_KEPT:
            for old in list(abandoned)[:-_ABANDONED_KEPT]:
                abandoned.pop(old, None)
        return self._release(token)

    def invalidate(self) -> Steps[bool]:
        function, address = self._function, self._address
        found, _, left = yield from function.table.server.call("take", address.shard, address.id)
        function.entries[address.shard] = left
        return bool(found == b"present")

    def _release(self, token: bytes) -> Steps[None]:
        with contextlib.suppress(RedisError, LayoutError):
            yield from self._function.table.server.call("release", self._address.shard, self.id, token)
