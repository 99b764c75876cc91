"""Local copies: an in-process cache in front of the server's lookups, kept right by each shard's changes.

Nothing is pushed to a process, so no message can be lost. A copy is *confirmed* as of when a request was
sent: the lookup that read it, or a later catch-up that found no change to it. It is served only while that
moment is recent, and later than this process's own changes and the start of the load that asks.

Hits take no lock of ours, and a signal can stop anything. So each step below leaves a copy unconfirmed
if the next never comes, and the order of the steps matters wherever a comment says so.
"""

import contextlib
import functools
import itertools
import math
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Hashable, Iterable
from typing import Any, Final, NamedTuple

from redis import RedisError

from .._core.backend import Code, Key, Steps, UnstableKeyError
from .._core.errors import NoRoomError
from .._core.keys import is_steady
from .._core.mapping import UNSET
from .._core.process import Lock, after_fork
from .._core.shares import Shares
from .._loading.nesting import innermost
from .._local.cache import ReservedCache
from ._changes import NOWHERE, Change, Copy, Position, changes_in
from ._driver import AsyncDriver, SyncDriver
from ._functions import RedisEntries
from ._layout import NO_FUNCTION, Address, LayoutError, tenant_prefix
from ._sealing import RejectedValueError
from ._server import Server
from ._settings import encode_tenant
from ._table import Table, copying_options

EARLY: Final = 0.9  # of `max_staleness`: then one caller catches up, while the others are still served
LONGEST_CATCH_UP: Final = 5.0  # one can be lost, as with its event loop
REPORT_AFTER: Final = 0.5  # so that hits reach the server within a second
MOST_BEHIND: Final = 512  # changes, which is half of those that a shard keeps
MOST_UNCHAINED: Final = 1024

# `monotonic` stands still while a Linux machine is suspended.
clock: Callable[[], float] = (
    functools.partial(time.clock_gettime, time.CLOCK_BOOTTIME)
    if hasattr(time, "CLOCK_BOOTTIME")
    else time.monotonic
)
_tick: Final = itertools.count(1).__next__  # orders this process's events, which a coarse clock would not

_HIT: Final = """\
    $value = $copy_of($key)
    if $value is not $no_copy:
        return $value
"""


class _Confirmation(NamedTuple):
    """When a request was sent, and the position that it found."""

    tick: int
    time: float
    position: Position
    chain: object = None  # the same for a shard's catch-ups, until one cannot tell what has changed


class _Standing:
    """Apart from the value, so that waiting for a catch-up does not keep an evicted one alive."""

    __slots__ = ("chain", "needs", "read")

    def __init__(self, read: _Confirmation) -> None:
        self.read = read
        self.chain: object = None  # once a catch-up has met its position, and so speaks for it
        self.needs = math.inf  # the tick after which it must have been confirmed


class _Held:
    __slots__ = ("id", "is_verified", "refresh_after", "sealed", "size", "standing", "until")

    def __init__(self, entry_id: bytes, copy: Copy, refresh_after: float, read: _Confirmation) -> None:
        self.id, self.sealed, self.size = entry_id, copy.sealed, copy.size
        self.refresh_after = refresh_after  # that of its reader, on which `until` depends
        self.until = read.time + min(copy.seconds_left, copy.seconds_until_due)
        self.standing = _Standing(read)
        self.is_verified = False  # whether its signature has been checked


class _Shard:
    def __init__(self) -> None:
        self.confirmed = _Confirmation(0, -math.inf, NOWHERE, object())
        self.unchained: deque[_Standing] = deque(maxlen=2 * MOST_UNCHAINED)
        self.is_behind = True  # so far that copies would be lost without a catch-up
        self.needs = 0  # the tick of this process's last change that may have reached any entry
        self.start_afresh()

    def start_afresh(self) -> None:
        self.lock = Lock(threading.RLock())
        self.catching_up: dict[None, tuple[float]] = {}  # since when. A dict is tested and set in one step


class Copies:
    """One cache's. In the in-process cache, keys and tags are what a `Change` names."""

    def __init__(
        self, server: Server, driver: SyncDriver | AsyncDriver, maxsize: int, max_staleness: float
    ) -> None:
        self._server = server
        self._driver = driver
        self._staleness = max_staleness
        self._early = EARLY * max_staleness
        self._maxsize = maxsize
        self._local: ReservedCache[tuple[int, bytes], _Held] = ReservedCache(maxsize, _size_of, timer=clock)
        self._shares: Shares | None = None
        self._shards = [_Shard() for _ in server.shards]
        self._own_changes = [0] * 256  # the tick of this process's last, by the last byte of the id
        self._report_by = -math.inf  # while a report is on its way. It lapses, since one can be lost
        _all_copies.add(self)
        server.own_changes.watch(self.note_own_change)

    def value(self, address: Address, table: Table, refresh_after: float, marks: Any = None) -> Any:
        """The short way, for a copy that needs no catch-up. Otherwise it returns `UNSET`."""
        now = clock()
        held = self._find(address, refresh_after, now, now - self._early)
        if type(held) is not _Held:
            return UNSET
        try:
            value = table.sealer.unseal(address.id, held.sealed, marks, held.is_verified)
        except RejectedValueError:
            return UNSET  # the long way has it removed
        held.is_verified = True
        self._count(address, now)
        return value

    def look_up(self, addresses: list[Address], refresh_after: float, ask: Any) -> Steps[list[Any]]:
        """`Table.look_up`. `ask` does that on the server, for the addresses that have no confirmed copy."""
        _start_of_load()  # noted now, so that what is read below counts as later
        number, began, now = addresses[0].shard, _tick(), clock()
        shard, since = self._shards[number], now - self._staleness
        found = [self._find(address, refresh_after, now, now - self._early) for address in addresses]
        if shard.is_behind or any(held is _UNCONFIRMED for held in found):
            yield from self._catch_up(number)
            found = [self._find(address, refresh_after, clock(), since, began) for address in addresses]
        replies: list[Any] = [held.sealed if type(held) is _Held else None for held in found]
        if asked := [index for index, reply in enumerate(replies) if reply is None]:
            sent = _tick(), clock()
            answers = yield from ask([addresses[index] for index in asked])
            for index, reply in zip(asked, answers, strict=True):
                if type(reply) is list and reply[0] == b"copy":
                    copy = Copy.from_reply(reply)
                    self._keep(addresses[index], copy, refresh_after, _Confirmation(*sent, copy.position))
                    reply = copy.sealed
                elif found[index] is _UNCONFIRMED:
                    self._local.pop(_key_of(addresses[index].id), None)
                replies[index] = reply
        for address, held in zip(addresses, found, strict=True):
            if type(held) is _Held:
                self._count(address, now)
        return replies

    def note_own_change(self, number: int, ids: Iterable[bytes] | None) -> None:
        if ids is None:
            self._shards[number % len(self._shards)].needs = _tick()  # on another server, it may have more
        for entry_id in ids or ():
            # First: either `_keep` sees this, or its copy is there to be removed.
            self._own_changes[entry_id[-1]] = _tick()
            self._local.pop(_key_of(entry_id), None)

    def _find(
        self, address: Address, refresh_after: float, now: float, since: float, began: float = math.inf
    ) -> object:
        """A copy confirmed after the time `since` or the tick `began`, or `_UNCONFIRMED`, or None."""
        shard = self._shards[address.shard]
        confirmed = shard.confirmed  # first, or a catch-up could seem to confirm a copy that it has removed
        held = self._local.get(_key_of(address.id))
        if held is None or held.id != address.id or held.refresh_after != refresh_after or held.until <= now:
            return None
        standing = held.standing
        if standing.chain is not confirmed.chain or confirmed.tick < standing.read.tick:
            confirmed = standing.read
        tick = confirmed.tick
        if (confirmed.time <= since and tick < began) or tick < standing.needs or tick < shard.needs:
            return _UNCONFIRMED
        return held if innermost.get() is None or tick > _start_of_load() else _UNCONFIRMED

    def _keep(self, address: Address, copy: Copy, refresh_after: float, read: _Confirmation) -> None:
        shard, key = self._shards[address.shard], _key_of(address.id)
        held = _Held(address.id, copy, refresh_after, read)
        if self._shares is not self._server.settings.shares:
            self._follow(self._server.settings.shares)
        subjects = NO_FUNCTION, address.id[4:12], *copy.tags
        tags = [_tag_of(address.shard, subject) for subject in subjects]
        ttl = None if held.until == math.inf else max(0, held.until - clock())
        try:
            self._local.set(key, held, ttl=ttl, tags=tags)
        except NoRoomError:
            self._local.pop(key, None)
        if (entry := self._local._peek(key)) is None or entry.value is not held:
            return  # a finalizer's store, for one, may have been put off
        # Only now: a catch-up that takes its standing must also find it, if it is to be removed.
        held.standing.needs = self._own_changes[address.id[-1]]
        shard.unchained.append(held.standing)
        behind = copy.position.number - shard.confirmed.position.number
        if behind > MOST_BEHIND or len(shard.unchained) > MOST_UNCHAINED:
            shard.is_behind = True

    def _catch_up(self, number: int) -> Steps[None]:
        """Nobody waits for another's: a caller that still has no confirmed copy asks the server."""
        shard, mine = self._shards[number], (clock(),)
        catching_up = shard.catching_up
        try:
            if (other := catching_up.setdefault(None, mine)) is not mine:
                if mine[0] - other[0] < LONGEST_CATCH_UP:
                    return
                catching_up[None] = mine
            last, sent = shard.confirmed, (_tick(), clock())
            since = [b"%d" % each for each in last.position]
            reply = yield from self._server.call("catch_up", number, *since)
            position, changes = changes_in(reply, last.position)
            chain = object() if changes is None else last.chain
            with shard.lock:
                if shard.confirmed is last:
                    self._apply(number, changes, _Confirmation(*sent, position, chain))
        finally:
            if None in catching_up and catching_up[None] is mine:  # with no call, for a signal to come in
                del catching_up[None]

    def _apply(self, number: int, changes: list[Change] | None, confirmed: _Confirmation) -> None:
        shard = self._shards[number]
        unchained = [shard.unchained.popleft() for _ in range(len(shard.unchained))]  # before any removal
        met = {confirmed.position}
        if changes is None:
            self._local.invalidate_tag(_tag_of(number, NO_FUNCTION))
        else:
            met.update([shard.confirmed.position], [change.position for change in changes])
            for change in changes:
                self._remove(number, change)
        shard.confirmed, shard.is_behind = confirmed, False  # after the removals, and before what follows
        for standing in unchained:
            if standing.read.position in met:
                standing.chain = confirmed.chain
            elif standing.read.position.number > confirmed.position.number and changes is not None:
                shard.unchained.append(standing)  # it was read while the catch-up's reply was on its way

    def _remove(self, number: int, change: Change) -> None:
        local, tenant = self._local, int.from_bytes(change.prefix)
        if change.kind != b"e":
            (local.for_tenant(tenant) if change.prefix else local).invalidate_tag(
                _tag_of(number, change.subject)
            )
        elif (entry := local._peek((tenant, change.subject))) is not None:
            # One that was read later has the change, or else is from another history and is never chained.
            if entry.value.standing.read.position.number < change.position.number:
                local.pop((tenant, change.subject), None)

    def _follow(self, shares: Shares) -> None:
        """Give each tenant the same part of the copies as it has of the cache."""
        room = sum(shares.reserves.values()) if shares.maxsize == math.inf else shares.maxsize
        whole = max(self._maxsize, room)

        def reserve(amount: float) -> int:
            return int(amount * self._maxsize // whole)

        def limit(amount: float) -> float:
            return amount if amount == math.inf else -(-amount * self._maxsize // whole)

        self._local.configure(
            reserves={_tenant_of(tenant): reserve(amount) for tenant, amount in shares.reserves.items()},
            default_reserve=None if shares.default_reserve is None else reserve(shares.default_reserve),
            limits={_tenant_of(tenant): limit(amount) for tenant, amount in shares.limits.items()},
            default_limit=limit(shares.default_limit),
        )
        self._shares = shares

    def _count(self, address: Address, now: float) -> None:
        self._server.late_hits[address.shard].add(address)
        self._server.health.count_local_hit()
        if now > self._report_by:
            self._driver.run_soon(self.report_hits, REPORT_AFTER)
            self._report_by = now + 2 * REPORT_AFTER

    def report_hits(self) -> Steps[None]:
        self._report_by = -math.inf
        for shard in self._server.shards:
            with contextlib.suppress(RedisError, LayoutError):
                yield from self._server.report_hits(shard)


_UNCONFIRMED: Final = object()


class CopyingTable(Table):
    """Every read of the mapping and of functions is a `look_up`. The rest here only saves time."""

    copies: Copies

    def get(self, key: object) -> Steps[Any]:
        if key is UNSET:
            return UNSET
        value = self.copies.value(self.keys.address(key), self, math.inf)
        return (yield from self.get_many([key]))[0] if value is UNSET else value

    def look_up(self, addresses: list[Address], options: bytes = b"") -> Steps[list[Any]]:
        ask = super().look_up
        if (copying := copying_options(options)) is None:
            return ask(addresses, options)
        options, refresh_after = copying
        return self.copies.look_up(addresses, refresh_after, lambda some: ask(some, options))


class CopyingEntries(RedisEntries):
    _table: CopyingTable

    def hit_code(self) -> Code:
        lines, values = super().hit_code()
        return lines + _HIT, values | {"copy_of": self._copy_of, "no_copy": UNSET}

    def _copy_of(self, key: Key) -> Any:
        if key[0] is None or not is_steady(key):  # the loader refuses the one, and settles the other
            return UNSET
        try:
            address = self._address(key)
        except UnstableKeyError:
            return UNSET
        value = self._table.copies.value(address, self._table, self._refreshing[1], self._marks)
        self._hits += value is not UNSET
        return value


def _start_of_load() -> int:
    """A tick after the running body began. It is taken when first needed, so other loads pay nothing."""
    call = innermost.get()
    while call is not None and (marker := call.marker) is None:  # a task may outlive the body that started it
        call = call.outer
    if call is None:
        return 0
    first_read = getattr(call, "first_read", None)
    if first_read is None or first_read[0] is not marker:  # a batch's body may run again
        call.first_read = first_read = marker, _tick()
    return first_read[1]


def _key_of(entry_id: bytes) -> tuple[int, bytes]:
    return int.from_bytes(entry_id[:4]), entry_id[-8:]


def _tenant_of(tenant: Hashable) -> int:
    return int.from_bytes(tenant_prefix(encode_tenant(tenant)))


def _tag_of(shard: int, subject: bytes) -> str:
    """For a tag's digest or a function's. All of a shard's copies have that of `NO_FUNCTION`."""
    return f"{shard} {subject.hex()}"


def _size_of(held: _Held) -> int:
    return held.size or 1  # the server's evictions do not bound their number


_all_copies: Final["weakref.WeakSet[Copies]"] = weakref.WeakSet()


@after_fork
def _start_afresh() -> None:
    """The copies are as good in the child, but the parent's catch-ups and reports will never end here."""
    for copies in _all_copies:
        copies._report_by = -math.inf
        for shard in copies._shards:
            shard.start_afresh()
