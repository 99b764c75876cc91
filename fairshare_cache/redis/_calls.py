"""A decorated function's entries, and the leases under which each is loaded once."""

import contextlib
import os
from collections.abc import Hashable
from hashlib import blake2b
from typing import Any, Final

from redis import RedisError

from .._errors import NoRoomError
from .._lifetimes import CheckedLifetime
from .._mapping import UNSET
from .._remote import Driver, Miss, RemoteCall, RemoteCalls, StandIn, Steps
from ._encoding import FunctionName, encode
from ._health import NotTriedError
from ._layout import Address, LayoutError, function_digest
from ._scripts import Pause
from ._sealing import RejectedValueError
from ._table import Table

FIRST_PAUSE: Final = 0.002
LONGEST_PAUSE: Final = 0.05
LEASES_WAITED: Final = 2  # results that are never stored would otherwise queue the whole fleet up
_ABANDONED_KEPT: Final = 1024
_CLAIM_ATTEMPTS: Final = 3

_UNCACHED: Final = Miss(None, leads=False)


class FunctionEntries(RemoteCalls):
    def __init__(self, table: Table, driver: Driver, lease: float, name: str, stand_in: StandIn) -> None:
        self.table = table
        self.driver = driver
        self.lease = lease
        self.lease_argument = b"%r" % lease
        self.entries = [0] * len(table.server.shards)
        # Leases that this process may hold but has given up. Its own later calls do not wait for them.
        self.abandoned: dict[bytes, None] = {}
        self._digest = function_digest(name)
        self._name = encode(FunctionName(name))
        self._stand_in = stand_in

    def call(self, key: tuple[Hashable, ...]) -> "Call":
        tenant = self.table.keys.tenant(key[0])
        # Only a digest of the arguments is stored, since they may be long or confidential.
        arguments = blake2b(encode(key[2:], self._stand_in), digest_size=16).digest()
        parts = b"%b%bb16:%b" % (tenant, self._name, arguments)  # `encode` written out, as every hit runs it
        stored_key = b"t%d:%b" % (len(parts), parts)
        return Call(self, key, self.table.server.layout.address(tenant, stored_key, self._digest))

    def clear(self, tenant: Hashable = UNSET) -> Steps[None]:
        self.entries = yield from self.table.clear(tenant, self._digest)

    def refresh(self) -> Steps[None]:
        server = self.table.server
        with contextlib.suppress(RedisError):
            yield from server.open()
            for shard in server.shards:
                _, self.entries[shard] = yield from server.finish("stats", shard, b"function", self._digest)

    def sizes(self) -> tuple[float, int]:
        return self.table.server.settings.shares.given["maxsize"], sum(self.entries)


class Call(RemoteCall):
    __slots__ = ("_address", "_epoch", "_function", "_key", "_token", "_waited", "id")

    def __init__(self, function: FunctionEntries, key: tuple[Hashable, ...], address: Address) -> None:
        self.id = address.id
        self._function = function
        self._key = key
        self._address = address
        self._token: bytes | None = None  # set while the server may have a lease under it
        self._epoch = b""
        self._waited = 0.0

    def claim(self) -> Steps[Any]:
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
                    return Miss(reply[1], leads=False)
        except RedisError as error:
            if isinstance(error, NotTriedError):
                self._token = None
            self.abandon()
        return _UNCACHED

    def outlast(self, holder: bytes) -> Steps[bool]:
        function, address = self._function, self._address
        pause = FIRST_PAUSE
        while self._waited < LEASES_WAITED * function.lease:
            yield Pause(pause)
            self._waited += pause
            pause = min(2 * pause, LONGEST_PAUSE)
            try:
                reply = yield from function.table.server.call("holder", address.shard, address.id)
            except RedisError:
                return True
            if reply[1] != holder or holder in function.abandoned:
                return True
        return False

    def keep(self, value: object, ttl: CheckedLifetime, waiters: int) -> Steps[None]:
        table, address = self._function.table, self._address
        packed = table.pack(address, self._key, value, table.ttl if ttl is None else ttl)
        try:
            reply = yield from table.store(address, packed, b"leased", self._epoch, b"%d" % waiters)
        except NoRoomError:
            pass  # counted in `refusals`
        except RedisError:
            yield from self.release()  # a server that is only out of memory still accepts this
        else:
            if reply[0] == b"stored":
                self._function.entries[address.shard] = reply[1]
        self._token = None

    def release(self) -> Steps[None]:
        if (steps := self.abandon()) is not None:
            yield from steps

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
