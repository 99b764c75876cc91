"""Calling a shard's scripts, and keeping every shard open with the same settings."""

import random
from time import monotonic
from typing import Any, Final, NamedTuple

import redis

from .._core.backend import Steps
from .._core.process import after_fork
from .._core.shares import Shares
from ._health import Health
from ._layout import LayoutError, Placement
from ._scripts import Request, request
from ._settings import Opening, Settings, checked_shares, fingerprint, shard_arguments

_MOST_REOPENINGS: Final = 4
_HARM_OF_POLICY: Final = {
    b"allkeys": "may evict a whole shard at once, so use noeviction or a volatile policy",
    b"volatile": "is nearly full, so it may evict other applications' expiring keys for the cache",
}

_unseeded: Final = random.Random()
after_fork(_unseeded.seed)


class _Shard(NamedTuple):
    revision: int  # 0 if it is empty
    settings: bytes
    is_set_up: bool
    time: int  # the server's, in milliseconds


class Server:
    def __init__(
        self, layout: Placement, shares: Shares, health: Health, seed: int | str | bytes | None
    ) -> None:
        self.layout = layout
        self.shards = range(layout.shards)
        self.health = health
        # The latest that this process has seen. With them it sets up a server that comes back empty.
        self.settings = Settings(0, Opening(fingerprint(shares), 0), shares)
        self._created = monotonic()
        self._random = _unseeded if seed is None else random.Random(seed)
        self._checked_memory_policy = False

    def call(self, operation: str, shard: int, *arguments: bytes, tenant: bytes = b"") -> Steps[Any]:
        """Run a script, opening the cache first if the shard is not open."""
        if not self.settings.revision:
            yield from self.open()
        for _ in range(_MOST_REOPENINGS):
            reply = yield self._request(operation, shard, self.settings.revision, *arguments, tenant=tenant)
            if type(reply) is bytes or reply[0] not in (b"unopened", b"damaged"):
                return reply
            self._note_damage(reply)
            yield from self.open()
        raise self._unusable(shard, reply)

    def finish(self, operation: str, shard: int, *arguments: bytes) -> Steps[Any]:
        """Run a script until it no longer has more to do first."""
        while (reply := (yield from self.call(operation, shard, *arguments)))[0] == b"again":
            pass
        return reply

    def report(self, shard: int, *subject: bytes) -> Steps[Any]:
        return self.finish("stats", shard, *subject)

    def open(self, changes: dict[str, Any] | None = None) -> Steps[Shares]:
        """Bring every shard to the latest settings, with any `changes`, and return them.

        All shards are checked before any is changed. Shard 0 decides between rivals.
        """
        while True:
            shards, asked = [], monotonic()
            for shard in self.shards:
                shards.append((yield from self._describe(shard)))
            settings = self._next_settings(shards, asked, changes)
            for shard, found in enumerate(shards):
                if found.revision < settings.revision or not found.is_set_up:
                    if not (yield from self._configure(shard, settings, found.revision)):
                        break
            else:
                if settings.revision > self.settings.revision:
                    self.settings = settings
                return settings.shares

    def settle(self) -> Steps[None]:
        for shard in self.shards:
            yield from self.finish("settle", shard)

    def _next_settings(self, shards: list[_Shard], asked: float, changes: dict[str, Any] | None) -> Settings:
        known = self.settings
        newest, now = max(shards), shards[0].time
        # Revisions follow the clock, so that they still rise after a server has lost its own.
        next_revision = max(newest.revision + 1, known.revision + 1, now)
        settings = known
        if newest.revision > known.revision:
            settings = self._read_settings(newest)
        if not known.revision and (settings is known or self._supersedes(settings.opening, now, asked)):
            opening = Opening(known.opening.fingerprint, now - self._age(monotonic()))
            settings = Settings(next_revision, opening, known.shares)
        if changes:
            shares = checked_shares(settings.shares.given | changes, self.layout.shards)
            settings = Settings(next_revision, settings.opening, shares)
        return settings

    def _supersedes(self, last: Opening, now: int, asked: float) -> bool:
        """A cache counts as opened when it was created, or an old worker's first use would undo a deploy."""
        created = now - self._age(asked) + 2  # at the latest, allowing for rounding
        return last.fingerprint != self.settings.opening.fingerprint and not created < last.time <= now

    def _age(self, moment: float) -> int:
        return int((moment - self._created) * 1000)

    def _read_settings(self, shard: _Shard) -> Settings:
        try:
            return Settings.from_stored(shard.revision, shard.settings)
        except (TypeError, ValueError) as error:
            raise LayoutError(
                f"the stored settings of the cache {self.layout.name!r} cannot be read. "
                "Nothing was changed; delete its keys or use another name"
            ) from error

    def _describe(self, shard: int) -> Steps[_Shard]:
        topic = b"" if self._checked_memory_policy else b"policy"
        label, revision, settings, is_set_up, time, policy = yield self._request("describe", shard, 0, topic)
        if self.layout.needs_migration(label):
            yield from self._migrate(shard)
            return (yield from self._describe(shard))
        self.layout.check(label)
        if (harm := _HARM_OF_POLICY.get(policy.partition(b"-")[0])) is not None:
            message = (
                "The server of the cache %r has maxmemory-policy %s, and %s. Let maxsize bound the memory"
            )
            self.health.warn("policy", message, policy.decode(), harm)
        self._checked_memory_policy |= shard == self.shards[-1]
        return _Shard(int(revision), settings, bool(is_set_up), time)

    def _migrate(self, shard: int) -> Steps[None]:
        reply = [b"again"]
        while reply[0] == b"again":
            reply = yield self._request("migrate", shard, 0)
        self._note_damage(reply)

    def _configure(self, shard: int, settings: Settings, found: int) -> Steps[bool]:
        """Return False if another process came first, or the shard was damaged."""
        expected = b"%d" % found if shard == 0 else b""
        parts = shard_arguments(settings.shares, shard, self.layout.shards)
        reply = yield self._request(
            "configure", shard, settings.revision, expected, settings.stored(), *parts
        )
        self._note_damage(reply)
        if reply[0] == b"damaged" and not found:
            raise self._unusable(shard, reply)
        return reply[0] not in (b"conflict", b"damaged")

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

    def _request(
        self, operation: str, shard: int, revision: int, *arguments: bytes, tenant: bytes = b""
    ) -> Request:
        seed = self._random.getrandbits(31) % 2147483646 + 1
        return request(
            operation, self.layout, shard, b"%d" % revision, b"%d" % seed, *arguments, tenant=tenant
        )
