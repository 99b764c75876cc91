"""The operations on keys, one or many, as steps. The synchronous and asynchronous caches both drive these."""

import hashlib
import math
import os
import struct
from collections.abc import Callable, Hashable
from dataclasses import dataclass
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
from ._layout import LONGEST_VALUE, Address, by_request, place_of, tag_digests
from ._leases import uncached_loads
from ._sealing import OtherVersionError, RejectedValueError, Sealer
from ._server import Server
from ._settings import LARGEST_AMOUNT
from ._statistics import SizeWarning, is_time_to_weigh

STORED_BYTES: Final = "bytes"
LONGEST_UNASKED: Final = 2**20  # a longer value is sent only once the server has said that it would store it
# After `modify` has lost a race, it pauses for up to so many times as long as its try took.
PAUSES: Final = (16, 64, 256)
LONGEST_PAUSE: Final = 1.0

# Which load a store ends, and which attempt it is, as in store.lua.
UNTIMED, FIRST_LOAD, REFRESH = b"-", b"f", b"r"
_FIRST_ATTEMPT, _WANTED, _RESUMED = b"f", b"w", b"r"
_DETAILS: Final = struct.Struct(">ddIccB")
_OPTIONS: Final = struct.Struct(">8sdddBB")  # as in lookup.lua
_SHORT_OPTIONS: Final = struct.Struct(">8sd")


def lookup_options(
    token: bytes = b"",
    lease: float = 0,
    takeover_after: float = math.inf,
    refresh_after: float = math.inf,
    *,
    queued: int = 0,
) -> bytes:
    if queued or takeover_after != math.inf or refresh_after != math.inf:
        return _OPTIONS.pack(token, lease, takeover_after, refresh_after, False, queued)
    return _SHORT_OPTIONS.pack(token, lease) if lease else b""


def copying_options(options: bytes) -> tuple[bytes, float] | None:
    """The same options, but with hits as `Copy.from_reply` reads them, and their `refresh_after`.

    A caller that has queued for a slot is counted in its own way, and so has nothing to do with copies.
    """
    if len(options) == _OPTIONS.size:
        *claim, refresh_after, _, queued = _OPTIONS.unpack(options)
    else:
        claim = [*(_SHORT_OPTIONS.unpack(options) if options else (b"", 0)), math.inf]
        refresh_after, queued = math.inf, 0
    return None if queued else (_OPTIONS.pack(*claim, refresh_after, True, 0), refresh_after)


@dataclass(slots=True)
class Store:
    """A value on its way to the server. All of users' code that it needs has run."""

    address: Address
    sealed: bytes
    size: int
    ttl: float
    tags: bytes = b""
    expected: bytes = b""  # by its condition
    waiters: int = 0
    load: bytes = UNTIMED
    attempt: bytes = _FIRST_ATTEMPT
    is_wanted: bool = False
    reply: Any = (
        None  # the number of its function's entries if it was stored, or else a list that says why not
    )

    def place(self) -> tuple[int, int]:
        return self.address.shard, len(self.address.tenant) + len(self.sealed) + len(self.tags)

    def arguments(self) -> tuple[bytes, ...]:
        value, expected = self.sealed, self.expected
        if len(value) > LONGEST_UNASKED and not self.is_wanted:
            value = b"too long" if len(value) > LONGEST_VALUE else b"offered"
        details = _DETAILS.pack(self.size, self.ttl, self.waiters, self.attempt, self.load, len(expected))
        return self.address.id, self.address.tenant, value, details + expected + self.tags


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
        self._size_warning = SizeWarning(server.layout)

    def get(self, key: object) -> Steps[Any]:
        if key is UNSET:
            return UNSET
        address = self.keys.address(key)
        reply = yield from self.server.call(
            "lookup", address.shard, b"", address.id, address.tenant, tenant=address.tenant
        )
        sealed = reply if type(reply) is bytes else reply[1]
        if type(sealed) is not bytes:
            return UNSET
        try:
            return self.sealer.unseal(address.id, sealed)
        except RejectedValueError as error:
            yield from self.discard(address, sealed, error, b"counted", b"miss")
            return UNSET

    def get_many(self, keys: list[object]) -> Steps[list[Any]]:
        """Return a value for each key, in order."""
        values = [UNSET] * len(keys)
        asked = [(index, self.keys.address(key)) for index, key in enumerate(keys) if key is not UNSET]
        for some in by_request(asked, lambda each: place_of(each[1])):
            replies = yield from self.look_up([address for _, address in some])
            for (index, address), sealed in zip(some, replies, strict=True):
                if type(sealed) is bytes:
                    try:
                        values[index] = self.sealer.unseal(address.id, sealed)
                    except RejectedValueError as error:
                        yield from self.discard(address, sealed, error, b"counted", b"miss")
        return values

    def look_up(self, addresses: list[Address], options: bytes = b"") -> Steps[list[Any]]:
        """Return the replies of `script.lookup` for one request's addresses."""
        items = [(address.id, address.tenant) for address in addresses]
        return self.server.call_each("lookup", addresses[0], [options], items)

    def peek(self, key: object) -> Steps[Any]:
        """Return a key's value without counting or marking."""
        return UNSET if key is UNSET else (yield from self._peek(self.keys.address(key)))[0]

    def seconds_left(self, key: object) -> Steps[float | None]:
        value, _, left = yield from self._peek(self.keys.address(key))
        return None if value is UNSET else float(left)

    def set(self, key: object, value: object, ttl: object = UNSET, tags: object = ()) -> Steps[None]:
        address, digests = self.keys.address(key), tag_digests(checked_tags(tags))
        yield from self._store_one(self.pack(address, key, value, self._lifetime(ttl), digests))

    def set_many(self, pairs: list[tuple[object, object]], ttl: object, tags: object) -> Steps[list[int]]:
        """Return the positions of those that had no room, in order. All are packed before any is sent."""
        lifetime, digests = self._lifetime(ttl), tag_digests(checked_tags(tags))
        stores = [self.pack(self.keys.address(key), key, value, lifetime, digests) for key, value in pairs]
        for some in by_request(stores, Store.place):
            yield from self.store(some)
        return [position for position, store in enumerate(stores) if type(store.reply) is list]

    def add(self, key: object, value: object, ttl: object, tags: object) -> Steps[bool]:
        address, digests = self.keys.address(key), tag_digests(checked_tags(tags))
        store = self.pack(address, key, value, self._lifetime(ttl), digests)
        return (yield from self._store_if_absent(store)) is UNSET

    def touch(self, key: object, ttl: object) -> Steps[bool]:
        lifetime = self._lifetime(ttl)
        if key is UNSET:
            return False
        address = self.keys.address(key)
        while True:
            try:
                value, sealed, _ = yield from self._peek(address, b"touch")
            finally:  # it is a change even if there is no entry, and `call` cannot tell it from a look
                self.server.own_changes.note(address.shard, [address.id])
            if value is UNSET:
                return False
            arguments = address.id, _fingerprint(sealed), b"%r" % _seconds(lifetime, key, value)
            reply = yield from self.server.call_once(
                "touch", address.shard, *arguments, tenant=address.tenant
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
            store = self.pack(address, key, value, None)
            store.expected = _fingerprint(sealed)
            if (yield from self._store_one(store, b"unchanged")):
                return value
            # Rivals that all tried again at once would mostly lose again.
            longest = min(PAUSES[losses] * (monotonic() - started), LONGEST_PAUSE)
            yield Pause(longest * os.urandom(1)[0] / 255)
            losses = min(losses + 1, len(PAUSES) - 1)

    def setdefault(self, key: object, default: object) -> Steps[Any]:
        value = yield from self.get(key)
        if value is not UNSET:
            return value
        value = yield from self._store_if_absent(self.pack(self.keys.address(key), key, default, self.ttl))
        return default if value is UNSET else value

    def pop(self, key: object) -> Steps[Any]:
        if key is UNSET:
            return UNSET
        address = self.keys.address(key)
        ((_, sealed),) = yield from self.take([address], b"value")
        return self._value(address.id, sealed) if type(sealed) is bytes else UNSET

    def delete(self, key: object) -> Steps[bool]:
        return bool((yield from self.delete_many([key])))

    def delete_many(self, keys: list[object]) -> Steps[int]:
        """Return how many were present."""
        taken = yield from self.take([self.keys.address(key) for key in keys if key is not UNSET])
        return sum(type(reply) is int for _, reply in taken)

    def take(self, addresses: list[Address], wanted: bytes = b"") -> Steps[list[tuple[Address, Any]]]:
        """Remove entries, and return each address with the reply of `script.take`."""
        for address in addresses:
            self.uncached.void(address.id)
        taken: list[tuple[Address, Any]] = []
        for some in by_request(addresses, place_of):
            items = [(address.id,) for address in some]
            replies = yield from self.server.call_each("take", some[0], [wanted], items, once=True)
            taken += zip(some, replies, strict=True)
        return taken

    def pack(
        self,
        address: Address,
        key: object,
        value: object,
        ttl: CheckedLifetime,
        tags: bytes = b"",
        mark: bytes = b"",
    ) -> Store:
        sealed = self.sealer.seal(address, value, mark)
        return Store(address, sealed, self._measure(value, sealed), _seconds(ttl, key, value), tags)

    def store(self, stores: list[Store], condition: bytes = b"") -> Steps[None]:
        """Send one request's stores, and give each its reply. The conditions are those of store.lua."""
        once = condition in (b"absent", b"unchanged")
        options = [condition] if once else [b"", condition]  # which is no stamp
        first = stores[0].address
        for store in stores:
            store.reply = 0 if store.address.key is UNKEYABLE else None  # as if it had been evicted at once
        while unsent := [store for store in stores if store.reply is None]:
            items = [store.arguments() for store in unsent]
            try:
                replies = yield from self.server.call_each("store", first, options, items, once=once)
            except OutOfMemoryError:
                # Stores are what drops expired entries, and a full server refuses them.
                if not (yield from self.server.call("sweep", first.shard))[1]:
                    raise
                continue
            for store, reply in zip(unsent, replies, strict=True):
                if reply == [b"again"]:
                    store.attempt = _RESUMED
                elif reply == [b"wanted"]:
                    store.is_wanted, store.attempt = True, _RESUMED if store.attempt == _RESUMED else _WANTED
                else:
                    store.reply = reply
        if any(type(store.reply) is int and is_time_to_weigh(store.sealed) for store in stores):
            yield from self._size_warning.weigh(first.shard)

    def discard(self, address: Address, sealed: bytes, error: Exception, *counting: bytes) -> Steps[None]:
        self.report(error)
        arguments = address.id, address.tenant, _fingerprint(sealed), *counting
        yield from self.server.call("discard", address.shard, *arguments, tenant=address.tenant)

    def report(self, error: Exception) -> None:
        if isinstance(error, OtherVersionError):
            return
        topic = "unreadable" if error.__cause__ else "signature"
        self.server.health.warn(topic, "The cache %r treats a stored value as a miss: %s", error)

    def _lifetime(self, ttl: object) -> CheckedLifetime:
        return self.ttl if ttl is UNSET else checked_lifetime(ttl)

    def _peek(self, address: Address, *purpose: bytes) -> Steps[tuple[Any, bytes, bytes]]:
        found, sealed, left = yield from self.server.call(
            "peek", address.shard, address.id, *purpose, tenant=address.tenant
        )
        return self._value(address.id, sealed) if found == b"present" else UNSET, sealed, left

    def _store_one(self, store: Store, condition: bytes = b"") -> Steps[bool]:
        """Return whether the condition held."""
        yield from self.store([store], condition)
        if type(store.reply) is list and store.reply[0] == b"refused":
            raise self._no_room(decode(store.address.tenant), store.size, *store.reply[1:])
        return type(store.reply) is int

    def _store_if_absent(self, store: Store) -> Steps[Any]:
        """Return the value that is there instead, if any. One that cannot be read is replaced."""
        while not (yield from self._store_one(store, b"absent")):
            try:
                return self.sealer.unseal(store.address.id, store.reply[1])
            except RejectedValueError as error:
                yield from self.discard(store.address, store.reply[1], error)
            store.attempt = _FIRST_ATTEMPT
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


def _seconds(ttl: CheckedLifetime, key: object, value: object) -> float:
    seconds = computed_lifetime(ttl, key, value) if callable(ttl) else ttl
    return math.inf if seconds is None else float(seconds)


def _fingerprint(sealed: bytes) -> bytes:
    """What the scripts know a value by, since SHA-1 is the one digest that they have."""
    return hashlib.sha1(sealed, usedforsecurity=False).hexdigest().encode()
