"""A circuit breaker, so that callers stop waiting for a server that has failed, and what operators see."""

import logging
import math
import weakref
from collections.abc import Hashable
from dataclasses import dataclass
from time import monotonic
from typing import Final

import redis

from .._core.process import after_fork

SECONDS_BETWEEN_PROBES: Final = 0.25
# A probe can be lost, as with its event loop. After this long without news, callers try for themselves.
LONGEST_PROBE: Final = 30.0
SECONDS_BETWEEN_WARNINGS: Final = 60.0

logger: Final = logging.getLogger("fairshare_cache")


class NotTriedError(redis.ConnectionError):
    """A request was not sent, because the server has just failed another."""


@dataclass(frozen=True, slots=True)
class HealthReport:
    """What this process has seen of a cache's server. Its caches of one name and address share counts."""

    up: bool
    """False from a request that the server did not answer until the next one that it does."""
    errors: int
    """Requests that failed or were refused."""
    uncached_calls: int
    """Calls to decorated functions whose results were not cached because of such errors."""
    local_hits: int = 0
    """Hits that were served from local copies."""


@dataclass(slots=True)
class _Circuit:
    lapses_at: float
    probe_at: float = 0.0  # infinite while one is under way


class _Record:
    """Shared, since an async service's errors are exported through a second, synchronous cache."""

    def __init__(self) -> None:
        self.errors = 0
        self.uncached_calls = 0
        self.local_hits = 0


_records: weakref.WeakValueDictionary[Hashable, _Record] = weakref.WeakValueDictionary()
_everyone: "weakref.WeakSet[Health]" = weakref.WeakSet()


class Health:
    """A failure opens a circuit, and an answer closes it. Meanwhile, probes ask for one.

    It takes no lock: a race costs one extra probe.
    """

    def __init__(self, name: str, address: tuple[Hashable, ...], *, by_shard: bool) -> None:
        self.failures = 0  # of the kind that opens a circuit
        # A cluster or Sentinel client has no one address, so it cannot be told to be on another's server.
        self.server: Hashable = address if any(address[:3]) else object()
        self._name = name
        self._by_shard = by_shard  # whether shards can fail separately
        self._record = _records.setdefault((name, address), _Record())
        self._open: dict[int, _Circuit] = {}
        self._outage: dict[None, object] = {}
        self._warned_at: dict[str, float] = {}
        _everyone.add(self)

    def is_open(self, shard: int) -> bool:
        circuit = self._open.get(self._place(shard))
        return circuit is not None and monotonic() < circuit.lapses_at

    def not_tried(self) -> NotTriedError:
        return NotTriedError(f"the server of the cache {self._name!r} has just failed to answer")

    def failed(self, shard: int, error: Exception) -> None:
        """Open the circuit, unless the error is only a refusal."""
        if _is_refusal(error):
            self.answered(shard)
            self.refused(error)
            return
        now, circuit = monotonic(), self._open.get(self._place(shard))
        probe_at = circuit.probe_at if circuit and now < circuit.lapses_at else 0.0
        self._open[self._place(shard)] = _Circuit(now + LONGEST_PROBE, probe_at)
        self.failures += 1
        self._record.errors += 1
        if self._outage.setdefault(None, mine := object()) is mine:
            logger.warning(
                "The cache %r cannot use Redis, so calls run uncached until it can: %s: %s",
                self._name,
                type(error).__name__,
                error,
            )

    def refused(self, error: Exception) -> None:
        """The server answers, and may well serve other requests, so the circuit stays closed."""
        self._record.errors += 1
        if isinstance(error, redis.exceptions.OutOfMemoryError):
            self.warn("memory", "Redis is out of memory, so the cache %r stores nothing: %s", error)
        else:
            message = "Redis refused a request of the cache %r, so some calls may run uncached: %s: %s"
            self.warn("refusal", message, type(error).__name__, error)

    def answered(self, shard: int) -> None:
        if self._open:
            self._open.pop(self._place(shard), None)
            if not self._open and self._outage.pop(None, None):
                logger.info("The cache %r is using Redis again", self._name)

    def begin_probe(self, shard: int) -> bool:
        """Return whether one is due. If so, the caller must send it."""
        circuit = self._open.get(self._place(shard))
        if circuit is None or monotonic() < circuit.probe_at:
            return False
        circuit.probe_at = math.inf
        return True

    def end_probe(self, shard: int) -> None:
        if circuit := self._open.get(self._place(shard)):
            circuit.probe_at = monotonic() + SECONDS_BETWEEN_PROBES

    def count_uncached(self) -> None:
        self._record.uncached_calls += 1

    def count_local_hit(self) -> None:
        self._record.local_hits += 1

    def report(self) -> HealthReport:
        record = self._record
        return HealthReport(not self._open, record.errors, record.uncached_calls, record.local_hits)

    def warn(self, topic: str, message: str, *details: object) -> None:
        """Log a problem that may recur on every call. The message's first field is the cache's name."""
        last = self._warned_at.get(topic)
        if last is None or monotonic() - last >= SECONDS_BETWEEN_WARNINGS:
            self._warned_at[topic] = monotonic()
            logger.warning(message, self._name, *details)

    def _place(self, shard: int) -> int:
        return shard if self._by_shard else 0


def _is_refusal(error: Exception) -> bool:
    # A replica or a broken cluster answers too, but will serve nothing.
    unusable = redis.ReadOnlyError, redis.exceptions.ClusterDownError
    return isinstance(error, redis.ResponseError) and not isinstance(error, unusable)


@after_fork
def _start_afresh() -> None:
    """The parent's probes and counts are not the child's."""
    for health in _everyone:
        for circuit in health._open.values():
            circuit.probe_at = 0.0
        health._record.errors = health._record.uncached_calls = health._record.local_hits = 0
