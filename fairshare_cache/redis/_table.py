"""The operations on one key, as steps. The synchronous and asynchronous caches both drive these."""

import functools
import hashlib
import os
from collections.abc import Callable, Hashable
from time import monotonic
from typing import Any, Final, Literal

from redis.exceptions import OutOfMemoryError

from .._core.backend import Steps
from .._core.errors import NoRoomError
from .._core.lifetimes import CheckedLifetime, checked_lifetime, computed_lifetime
from .._core.mapping import UNSET
from .._core.shares import measured
from .._core.tags import checked_tags
from .._loading.steps import Pause
from ._encoding import decode
from ._keys import UNKEYABLE, Keys
from ._layout import LONGEST_VALUE, Address, tag_digests
from ._receipts import call_once
from ._sealing import OtherEditionError, RejectedValueError, Sealer
from ._server import Server
from ._settings import LARGEST_AMOUNT
from ._uncached import uncached_loads
from ._weighing import Scales, is_time_to_weigh

STORED_BYTES: Final = "bytes"
LONGEST_UNASKED: Final = 2**20  # a longer value is sent only once the server has said that it would store it
# After `modify` has lost a race, it pauses for up to so many times as long as its try took.
PAUSES: Final = (16, 64, 256)
LONGEST_PAUSE: Final = 1.0


class Table:
    """An operation that finds nothing returns `UNSET`, and one given `UNSET` for a key finds nothing."""

    def __init__(
        self,
        server: Server,
        keys: Keys,
        sealer: Sealer,
        getsizeof: Callable[[Any], object] | Literal["bytes"] | None,
        ttl: CheckedLifetime,
    ) -> None:
        self.server = server
        self.keys = keys
        self.sealer = sealer
        self.ttl = ttl
        self.uncached = uncached_loads(server.layout.name)
        self._getsizeof = getsizeof
        self._scales = Scales(server)

    def get(self, key: object) -> Steps[Any]:
        return self._get(None if key is UNSET else self.keys.address(key))

    def get_many(self, keys: list[object]) -> Steps[list[Any]]:
        """Return a value for each key, in order."""
        values = []
        for address in [None if key is UNSET else self.keys.address(key) for key in keys]:
            values.append((yield from self._get(address)))
        return values

    def set_many(self, pairs: list[tuple[object, object]], ttl: object, tags: object) -> Steps[list[int]]:
        """Return the positions of those that had no room, in order. All are packed before any is sent."""
        lifetime, digests = self._lifetime(ttl), tag_digests(checked_tags(tags))
        stores = []
        for key, value in pairs:
            address = self.keys.address(key)
            stores.append((address, self.pack(address, key, value, lifetime)))
        refused = []
        for position, (address, packed) in enumerate(stores):
            try:
                yield from self.store(address, packed, tags=digests)
            except NoRoomError:
                refused.append(position)
        return refused

    def delete_many(self, keys: list[object]) -> Steps[int]:
        """Return how many were present."""
        present = 0
        for address in [self.keys.address(key) for key in keys if key is not UNSET]:
            present += (yield from self.take(address))[0] == b"present"
        return present

    def _get(self, address: Address | None) -> Steps[Any]:
        if address is None:
            return UNSET
        reply = yield from self.server.call(
            "get", address.shard, address.id, address.tenant, tenant=address.tenant
        )
        if type(reply) is not bytes:
            return UNSET
        try:
            return self.sealer.unseal(address.id, reply)
        except RejectedValueError as error:
            yield from self.discard(address, reply, error, b"counted", b"miss")
            return UNSET

    def peek(self, key: object) -> Steps[Any]:
        """Return a key's value without counting or marking."""
        return UNSET if key is UNSET else (yield from self._peek(self.keys.address(key)))[0]

    def seconds_left(self, key: object) -> Steps[float | None]:
        value, _, left = yield from self._peek(self.keys.address(key))
        return None if value is UNSET else float(left)

    def set(self, key: object, value: object, ttl: object = UNSET, tags: object = ()) -> Steps[None]:
        address, digests = self.keys.address(key), tag_digests(checked_tags(tags))
        yield from self.store(address, self.pack(address, key, value, self._lifetime(ttl)), tags=digests)

    def add(self, key: object, value: object, ttl: object, tags: object) -> Steps[bool]:
        address, digests = self.keys.address(key), tag_digests(checked_tags(tags))
        packed = self.pack(address, key, value, self._lifetime(ttl))
        return (yield from self._store_if_absent(address, packed, digests)) is UNSET

    def touch(self, key: object, ttl: object) -> Steps[bool]:
        lifetime = self._lifetime(ttl)
        if key is UNSET:
            return False
        address = self.keys.address(key)
        while True:
            value, sealed, _ = yield from self._peek(address)
            if value is UNSET:
                return False
            seconds = _seconds(lifetime, key, value)
            reply = yield from call_once(
                self.server,
                "touch",
                address.shard,
                address.id,
                _fingerprint(sealed),
                seconds,
                tenant=address.tenant,
            )
            if reply[0] == b"done":
                return True

    def modify(self, key: object, function: Callable[[Any], Any]) -> Steps[Any]:
        if key is UNSET:
            return UNSET
        address, losses = self.keys.address(key), 0
        while True:
            started = monotonic()
            value, sealed, _ = yield from self._peek(address)
            if value is UNSET:
                return UNSET
            value = function(value)
            packed = self.pack(address, key, value, None)
            if (yield from self.store(address, packed, b"unchanged", _fingerprint(sealed)))[0] == b"stored":
                return value
            # Rivals that all tried again at once would mostly lose again.
            longest = min(PAUSES[losses] * (monotonic() - started), LONGEST_PAUSE)
            yield Pause(longest * os.urandom(1)[0] / 255)
            losses = min(losses + 1, len(PAUSES) - 1)

    def setdefault(self, key: object, default: object) -> Steps[Any]:
        value = yield from self.get(key)
        if value is not UNSET:
            return value
        address = self.keys.address(key)
        value = yield from self._store_if_absent(address, self.pack(address, key, default, self.ttl))
        return default if value is UNSET else value

    def pop(self, key: object) -> Steps[Any]:
        if key is UNSET:
            return UNSET
        address = self.keys.address(key)
        found, sealed, _ = yield from self.take(address, b"value")
        return self._value(address.id, sealed) if found == b"present" else UNSET

    def delete(self, key: object) -> Steps[bool]:
        if key is UNSET:
            return False
        reply = yield from self.take(self.keys.address(key))
        return bool(reply[0] == b"present")

    def take(self, address: Address, wanted: bytes = b"") -> Steps[Any]:
        """Remove an entry, and return the reply of take.lua."""
        self.uncached.void(address.id)
        return call_once(self.server, "take", address.shard, address.id, wanted, tenant=address.tenant)

    def pack(
        self, address: Address, key: object, value: object, ttl: CheckedLifetime, edition: bytes = b""
    ) -> tuple[bytes, ...]:
        """Run all of users' code that a store needs. Return the value, size and lifetime to send."""
        sealed = self.sealer.seal(address, value, edition)
        return sealed, b"%d" % self._measure(value, sealed), _seconds(ttl, key, value)

    def store(
        self,
        address: Address,
        packed: tuple[bytes, ...],
        condition: bytes = b"",
        expected: bytes = b"",
        waiters: bytes = b"",
        *,
        tags: bytes = b"",
        refreshing: bytes = b"",
    ) -> Steps[list[Any]]:
        """The arguments are those of store.lua."""
        if address.key is UNKEYABLE:  # as if it had been evicted at once
            return [b"stored"]
        options = [condition, expected, waiters, tags, refreshing]
        is_repeatable = condition in (b"", b"leased")
        while is_repeatable and options and not options[-1]:
            options.pop()
        call = self.server.call if is_repeatable else functools.partial(call_once, self.server)
        sealed, size, seconds = packed
        value, attempt = sealed, b"first"
        if len(sealed) > LONGEST_UNASKED:
            value = b"too long" if len(sealed) > LONGEST_VALUE else b"offered"
        while True:
            try:
                reply: list[Any] = yield from call(
                    "store",
                    address.shard,
                    address.id,
                    address.tenant,
                    value,
                    size,
                    seconds,
                    attempt,
                    *options,
                    tenant=address.tenant,
                )
            except OutOfMemoryError:
                # Stores are what drops expired entries, and a full server refuses them.
                if not (yield from self.server.call("sweep", address.shard))[1]:
                    raise
                continue
            if reply[0] == b"refused":
                raise self._no_room(decode(address.tenant), int(size), *reply[1:])
            if reply[0] == b"again":
                attempt = b"resumed"
            elif reply[0] == b"wanted":
                value, attempt = sealed, b"wanted" if attempt == b"first" else attempt
            else:
                if is_time_to_weigh(sealed):
                    yield from self._scales.weigh(address.shard)
                return reply

    def discard(self, address: Address, sealed: bytes, error: Exception, *counting: bytes) -> Steps[None]:
        self.report(error)
        yield from self.server.call(
            "discard",
            address.shard,
            address.id,
            address.tenant,
            _fingerprint(sealed),
            *counting,
            tenant=address.tenant,
        )

    def report(self, error: Exception) -> None:
        if isinstance(error, OtherEditionError):
            return
        topic = "unreadable" if error.__cause__ else "signature"
        self.server.health.warn(topic, "The cache %r treats a stored value as a miss: %s", error)

    def _lifetime(self, ttl: object) -> CheckedLifetime:
        return self.ttl if ttl is UNSET else checked_lifetime(ttl)

    def _peek(self, address: Address) -> Steps[tuple[Any, bytes, bytes]]:
        found, sealed, left = yield from self.server.call(
            "peek", address.shard, address.id, tenant=address.tenant
        )
        return self._value(address.id, sealed) if found == b"present" else UNSET, sealed, left

    def _store_if_absent(self, address: Address, packed: tuple[bytes, ...], tags: bytes = b"") -> Steps[Any]:
        """Return the value that is there instead, if any. One that cannot be read is replaced."""
        while (reply := (yield from self.store(address, packed, b"absent", tags=tags)))[0] == b"present":
            try:
                return self.sealer.unseal(address.id, reply[1])
            except RejectedValueError as error:
                yield from self.discard(address, reply[1], error)
        return UNSET

    def _value(self, entry_id: bytes, sealed: bytes) -> Any:
        try:
            return self.sealer.unseal(entry_id, sealed)
        except RejectedValueError as error:
            self.report(error)
            return UNSET

    def _measure(self, value: object, sealed: bytes) -> int:
        if not callable(self._getsizeof):
            return 1 if self._getsizeof is None else len(sealed)
        size = measured(self._getsizeof, value)
        if size > LARGEST_AMOUNT or size != int(size):
            raise ValueError(f"on Redis, getsizeof must return a whole number up to 2**53, not {size!r}")
        return int(size)

    def _no_room(self, tenant: Hashable, size: int, cause: bytes, room: int) -> NoRoomError:
        if cause == b"length":
            return NoRoomError(
                f"value too large: on Redis, a key and its value may take {LONGEST_VALUE:,} bytes at most"
            )
        bound = {
            b"maxsize": f"the maxsize is {room}",
            b"limit": f"the limit of {tenant!r} is {room}",
            b"reserves": f"other tenants' reserves leave {tenant!r} {room}",
        }[cause]
        where = " in this key's shard" if len(self.server.shards) > 1 else ""
        return NoRoomError(f"value too large: its size is {size}, and {bound}{where}")


def _seconds(ttl: CheckedLifetime, key: object, value: object) -> bytes:
    seconds = computed_lifetime(ttl, key, value) if callable(ttl) else ttl
    return b"" if seconds is None else b"%r" % float(seconds)


def _fingerprint(sealed: bytes) -> bytes:
    """What the scripts know a value by, since SHA-1 is the one digest that they have."""
    return hashlib.sha1(sealed, usedforsecurity=False).hexdigest().encode()
