"""Remembering that a server is away, so that callers stop waiting for it, and saying so once."""

import logging
from time import monotonic
from typing import Final

import redis

SHORTEST_REST: Final = 0.5
LONGEST_REST: Final = 30.0
REST_PER_SECOND_LOST: Final = 5  # so that one caller spends at most a sixth of an outage waiting
SECONDS_BETWEEN_WARNINGS: Final = 60.0

logger: Final = logging.getLogger("fairshare_cache")


class NotTriedError(redis.ConnectionError):
    """A request was not sent, because the server has just failed another."""


class Health:
    """It takes no lock: a race costs one extra attempt on the server."""

    def __init__(self, name: str, by_shard: bool) -> None:
        self._name = name
        self._by_shard = by_shard  # whether shards can fail separately
        self.away: dict[int, tuple[float, float]] = {}  # when to try again, and the length of the rest
        self.faults = 0
        self._outage: dict[None, object] = {}
        self._warned_at: dict[str, float] = {}

    def check(self, shard: int) -> None:
        """Raise while the shard is resting. After that, let one caller through in each rest."""
        place = shard if self._by_shard else 0
        retry_at, rest = self.away.get(place, (0.0, 0.0))
        if monotonic() < retry_at:
            raise self.not_tried()
        if rest:
            self.away[place] = monotonic() + rest, rest

    def not_tried(self) -> NotTriedError:
        return NotTriedError(f"the server of the cache {self._name!r} has just failed to answer")

    def is_away(self, shard: int) -> bool:
        return (shard if self._by_shard else 0) in self.away

    def failed(self, shard: int, error: Exception, seconds_lost: float) -> None:
        if isinstance(error, redis.exceptions.OutOfMemoryError):  # it still serves hits
            self.warn("memory", "Redis is out of memory, so the cache %r stores nothing: %s", error)
            return
        rest = min(max(REST_PER_SECOND_LOST * seconds_lost, SHORTEST_REST), LONGEST_REST)
        self.away[shard if self._by_shard else 0] = monotonic() + rest, rest
        self.faults += 1
        if self._outage.setdefault(None, mine := object()) is mine:
            logger.warning(
                "The cache %r cannot use Redis, so decorated functions run uncached until it can: %s: %s",
                self._name,
                type(error).__name__,
                error,
            )

    def answered(self, shard: int) -> None:
        self.away.pop(shard if self._by_shard else 0, None)
        if not self.away and self._outage.pop(None, None):
            logger.info("The cache %r is using Redis again", self._name)

    def warn(self, topic: str, message: str, *details: object) -> None:
        """Log a problem that may recur on every call. The message's first field is the cache's name."""
        last = self._warned_at.get(topic)
        if last is None or monotonic() - last >= SECONDS_BETWEEN_WARNINGS:
            self._warned_at[topic] = monotonic()
            logger.warning(message, self._name, *details)
