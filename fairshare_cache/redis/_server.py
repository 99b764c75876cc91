"""Calling a shard's scripts, and keeping every shard open, in this layout and with the same settings."""

import os
import random
import struct
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from time import monotonic
from typing import Any, Final, NamedTuple, TypeAlias

import redis

from .._core.backend import Steps
from .._core.process import after_fork
from .._core.shares import Amount, Shares
from ._changes import late_hits, own_changes
from ._encoding import decode, encode
from ._health import Health
from ._layout import Address, LayoutError, Placement
from ._scripts import request
from ._settings import (
    Amendment,
    Opening,
    Settings,
    Standing,
    as_deployed,
    checked_shares,
    fingerprint,
    shard_arguments,
    with_tenant,
)

Change: TypeAlias = Callable[[dict[str, Any]], dict[str, Any]]  # of the settings as given

SECONDS_KEPT: Final = 600  # of a receipt, as in receipts.lua
_MOST_REOPENINGS: Final = 4
# The scripts that can note a change. The first argument of an item is its id.
_CHANGES: Final = {"store", "take", "release", "touch", "discard", "take_next", "clear", "invalidate_tag"}
_HARM_OF_POLICY: Final = {
    b"allkeys": "may evict a whole shard at once, so use noeviction or a volatile policy",
    b"volatile": "is nearly full, so it may evict other applications' expiring keys for the cache",
}

_unseeded: Final = random.Random()
# For each process, its idle senders, each with the number of its last request.
_idle_senders: dict[int, list[tuple[bytes, int]]] = {}
after_fork(_unseeded.seed)


class _Shard(NamedTuple):
    revision: int  # 0 if it is empty
    is_set_up: bool
    time: int  # the server's, in milliseconds
    origin: int  # as in `Settings`
    amendment: bytes  # the one that made this revision, if any


class Server:
    def __init__(
        self, layout: Placement, shares: Shares, health: Health, seed: int | str | bytes | None
    ) -> None:
        self.layout = layout
        self.shards = range(layout.shards)
        self.health = health
        self.late_hits = late_hits(layout, health.server)
        self.own_changes = own_changes(layout.name)
        self._own, deployed = shares, as_deployed(shares)
        # The latest that this process has seen. With them it sets up a server that comes back empty.
        self.settings = Settings(0, Opening(fingerprint(deployed), 0), deployed, shares, 0)
        self._created = monotonic()
        self._random = _unseeded if seed is None else random.Random(seed)
        self._checked_memory_policy = False

    def call(
        self, operation: str, shard: int, *arguments: bytes, tenant: bytes = b"", items: Any = None
    ) -> Steps[Any]:
        """Run a script, opening the cache first if the shard is not open."""
        if not self.settings.revision:
            yield from self.open()
        hits = self.late_hits[shard].take() if self.late_hits[shard] else b""
        for _ in range(_MOST_REOPENINGS):
            header = self._header(self.settings.revision) + hits
            # Copies go first, in case a signal stops what follows, and then any that were made meanwhile.
            if self.own_changes and operation in _CHANGES:
                self._note_change(shard, items)
            try:
                reply = yield request(operation, self.layout, shard, *arguments, header=header, tenant=tenant)
            finally:
                if self.own_changes and operation in _CHANGES:
                    self._note_change(shard, items)
            if type(reply) is bytes or reply[0] not in (b"unopened", b"damaged"):
                return reply
            self._note_damage(reply)
            yield from self.open()
        raise self._unusable(shard, reply)

    def call_once(
        self, operation: str, shard: int, *arguments: bytes, tenant: bytes = b"", items: Any = None
    ) -> Steps[Any]:
        """`call`, for a request that must not be carried out twice.

        One whose reply is lost may be sent again, by us, by redis-py or by a proxy. So it bears a stamp, and
        the shard keeps a receipt from which it answers a repeat. A sender has one request under way at a
        time, so only its last receipt is needed. A sender that fails is not used again.
        """
        idle = _idle_senders.setdefault(os.getpid(), [])
        try:
            sender, number = idle.pop()
        except IndexError:
            sender, number = os.urandom(8), 0
        # The nonce keeps even a process that was cloned with its senders from getting another's reply.
        stamp, sent = struct.pack(">8sd8s", sender, number + 1, os.urandom(8)), monotonic()
        reply = yield from self.call(operation, shard, stamp, *arguments, tenant=tenant, items=items)
        if reply[0] == b"lost" or monotonic() - sent > SECONDS_KEPT:
            error = redis.ConnectionError(
                f"the answer to a request of the cache {self.layout.name!r} was lost on its way from Redis. "
                "The request may have been carried out"
            )
            self.health.refused(error)
            raise error
        idle.append((sender, number + 1))
        return reply

    def call_each(
        self, operation: str, first: Address, options: list[bytes], items: list[Any], *, once: bool = False
    ) -> Steps[list[Any]]:
        """Return a reply for each item, which is its arguments. They are one of `by_request`'s lists.

        A script stops when its steps run out, and the rest are then sent again.
        """
        call, most = self.call_once if once else self.call, len(items)
        if most == 1:  # the short way
            reply = yield from call(
                operation, first.shard, *options, *items[0], tenant=first.tenant, items=items
            )
            return [reply] if type(reply) is bytes else reply[1:]
        replies: list[Any] = []
        while some := items[len(replies) : len(replies) + most]:
            arguments = [argument for item in some for argument in item]
            reply = yield from call(
                operation, first.shard, *options, *arguments, tenant=first.tenant, items=some
            )
            replies += [reply] if type(reply) is bytes else reply[1:]
            most = 2 * len(reply)
        return replies

    def report_hits(self, shard: int) -> Steps[None]:
        """Send the late hits that a shard has now. Others may keep coming."""
        left = len(self.late_hits[shard])
        while left > 0 and (before := len(self.late_hits[shard])):
            yield from self.call("catch_up", shard, b"-1", b"0")
            left -= max(before - len(self.late_hits[shard]), 1)

    def finish(self, operation: str, shard: int, *arguments: bytes) -> Steps[Any]:
        """Run a script until it no longer has more to do first."""
        while (reply := (yield from self.call(operation, shard, *arguments)))[0] == b"again":
            pass
        return reply

    def report(self, shard: int, *subject: bytes) -> Steps[Any]:
        yield from self.report_hits(shard)
        return (yield from self.finish("stats", shard, *subject))

    def open(self, change: Change | None = None, *, thorough: bool = False) -> Steps[Shares]:
        """Bring every shard to the latest settings, with any `change`, and return them.

        All shards are checked before any is changed. Shard 0 decides between rivals. Reading every
        tenant's amounts is slow, so unless this is `thorough`, those returned may lack amendments.
        """
        while True:
            shards, asked = [], monotonic()
            for shard in self.shards:
                shards.append((yield from self._describe(shard)))
            newest, latest = max(shards), self.settings
            if (yield from self._spread_amendment(newest, shards)):
                continue
            if newest.revision > latest.revision:
                in_step = all(each.revision == newest.revision and each.is_set_up for each in shards)
                if in_step and shards[0].origin == latest.origin and not (change or thorough):
                    return latest.shares
                stored = yield request("settings", self.layout, shards.index(newest))
                if int(stored[0]) != newest.revision:
                    continue
                with self._reading():
                    latest = Settings.from_stored(newest.revision, shards[0].origin, *stored[1:])
            settings = self._next_settings(latest, shards[0].time, asked, change)
            for shard, found in enumerate(shards):
                if found.revision < settings.revision or not found.is_set_up:
                    if not (yield from self._configure(shard, settings, found.revision)):
                        break
            else:
                if settings.revision > self.settings.revision:
                    self.settings = settings
                return settings.shares

    def configure_tenant(self, tenant: Hashable, reserve: Amount | None, limit: Amount | None) -> Steps[None]:
        """Check the change against one revision. It is made once shard 0, still at that one, takes it."""
        while True:
            yield from self.open()
            standings = []
            for shard in self.shards:
                standings.append(Standing(*(yield from self.call("standing", shard, encode(tenant)))[1:]))
            if any(each.revision != standings[0].revision for each in standings):
                continue
            amendment = Amendment.checked(tenant, reserve, limit, standings)
            if amendment is None:
                yield from self.open(lambda given: with_tenant(given, tenant, reserve, limit))
                break
            if (yield from self._amend(0, amendment)):
                for shard in self.shards[1:]:
                    if not (yield from self._amend(shard, amendment)):
                        yield from self.open()
                break
        yield from self.settle()

    def settle(self) -> Steps[None]:
        for shard in self.shards:
            yield from self.finish("settle", shard)

    def _note_change(self, shard: int, items: Any) -> None:
        self.own_changes.note(shard, None if items is None else [item[0] for item in items])

    def _next_settings(self, latest: Settings, now: int, asked: float, change: Change | None) -> Settings:
        known, settings = self.settings, latest
        # Revisions follow the clock, so that they still rise after a server has lost its own.
        revision = max(latest.revision + 1, known.revision + 1, now)
        if not latest.deployed:
            settings = latest.migrated(revision, self._own)
        if not known.revision and (not latest.revision or self._supersedes(latest.opening, now, asked)):
            opening = Opening(known.opening.fingerprint, now - self._age(monotonic()))
            shares = self._deployed_over(settings) if latest.revision else self._own
            settings = Settings(revision, opening, known.deployed, shares, revision)
        if change:
            shares = checked_shares(change(settings.shares.given), self.layout.shards)
            settings = Settings(revision, settings.opening, settings.deployed, shares, revision)
        return settings

    def _deployed_over(self, settings: Settings) -> Shares:
        try:
            return settings.after_deploy(self._own, self.layout.shards)
        except ValueError as error:
            message = (
                "The cache %r now has only this deploy's settings. What configure and configure_tenant "
                "had set could not be kept, so call them again: %s"
            )
            self.health.warn("deploy", message, str(error))
            return self._own

    def _supersedes(self, last: Opening, now: int, asked: float) -> bool:
        """A cache counts as opened when it was created, or an old worker's first use would undo a deploy."""
        created = now - self._age(asked) + 2  # at the latest, allowing for rounding
        return last.fingerprint != self.settings.opening.fingerprint and not created < last.time <= now

    def _age(self, moment: float) -> int:
        return int((moment - self._created) * 1000)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (TypeError, ValueError) as error:
            raise LayoutError(
                f"the stored settings of the cache {self.layout.name!r} cannot be read. "
                "Nothing was changed; delete its keys or use another name"
            ) from error

    def _describe(self, shard: int) -> Steps[_Shard]:
        topic = b"" if self._checked_memory_policy else b"policy"
        reply = yield request("describe", self.layout, shard, topic)
        label, revision, is_set_up, time, policy, origin, amendment = reply
        if migration := self.layout.migration_for(label):
            yield from self._migrate(migration, shard)
            return (yield from self._describe(shard))
        self.layout.check(label)
        if (harm := _HARM_OF_POLICY.get(policy.partition(b"-")[0])) is not None:
            message = (
                "The server of the cache %r has maxmemory-policy %s, and %s. Let maxsize bound the memory"
            )
            self.health.warn("policy", message, policy.decode(), harm)
        self._checked_memory_policy |= shard == self.shards[-1]
        return _Shard(int(revision), bool(is_set_up), time, int(origin), amendment)

    def _migrate(self, script: str, shard: int) -> Steps[None]:
        reply = [b"again"]
        while reply[0] == b"again":
            reply = yield request(script, self.layout, shard, header=self._header(0))
        self._note_damage(reply)

    def _configure(self, shard: int, settings: Settings, found: int) -> Steps[bool]:
        """Return False if another process came first, or the shard was damaged."""
        expected = b"%d" % found if shard == 0 else b""
        parts = shard_arguments(settings.shares, shard, self.layout.shards, settings.starts)
        arguments = expected, settings.stored(), settings.deployed, *parts
        reply = yield request(
            "configure", self.layout, shard, *arguments, header=self._header(settings.revision)
        )
        self._note_damage(reply)
        if reply[0] == b"damaged" and not found:
            raise self._unusable(shard, reply)
        return reply[0] not in (b"conflict", b"damaged")

    def _amend(self, shard: int, amendment: Amendment) -> Steps[bool]:
        """Return False if the shard is not at the revision before it."""
        arguments, reply = amendment.arguments(shard, self.layout.shards), [b"again"]
        while reply[0] == b"again":
            reply = yield request(
                "amend", self.layout, shard, *arguments, header=self._header(amendment.previous)
            )
        self._note_damage(reply)
        return reply[0] == b"done"

    def _spread_amendment(self, newest: _Shard, shards: list[_Shard]) -> Steps[bool]:
        """Finish a call that is under way or was cut short. Return whether any shard was waiting for it."""
        if not newest.amendment:
            return False
        with self._reading():
            amendment = Amendment(*decode(newest.amendment))
        behind = [
            shard
            for shard, each in enumerate(shards)
            if each.is_set_up and each.revision == amendment.previous
        ]
        for shard in behind:
            yield from self._amend(shard, amendment)
        return bool(behind)

    def _unusable(self, shard: int, reply: list[bytes]) -> redis.ResponseError:
        cause = b": ".join(reply).decode(errors="replace")
        error = redis.ResponseError(
            f"the cache {self.layout.name!r} does not stay open on this server ({cause})"
        )
        self.health.failed(shard, error)
        return error

    def _note_damage(self, reply: list[bytes]) -> None:
        if reply[0] == b"damaged":
            cause = reply[1].decode(errors="replace")
            self.health.warn("damage", "A shard of the cache %r was damaged, and starts empty: %s", cause)

    def _header(self, revision: int) -> bytes:
        """As in layout.lua. The nonce is never seeded, since it must differ between workers."""
        seed = self._random.getrandbits(31) % 2147483646 + 1
        return (revision << 80 | seed << 48 | _unseeded.getrandbits(46)).to_bytes(16)
