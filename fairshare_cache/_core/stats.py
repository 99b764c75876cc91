"""What a cache reports: statistics, and the causes of removals."""

import enum
from dataclasses import dataclass
from typing import Final

IDLE_TENANTS_KEPT: Final = 1024
"""Past this many, unnamed tenants that hold nothing are forgotten, and only their totals are kept."""


class Cause(enum.Enum):
    """Why an entry left the cache, as told to `on_remove`."""

    EVICTED = "evicted"
    EXPIRED = "expired"
    REPLACED = "replaced"
    DELETED = "deleted"


@dataclass(frozen=True, slots=True)
class Stats:
    """Counters and holdings of one tenant, or of the whole cache.

    For the whole cache, `reserve` is the sum of the tenants' reserves and `limit` is `maxsize`.
    """

    hits: int = 0
    misses: int = 0
    evictions: int = 0
    evicted_by_others: int = 0
    expirations: int = 0
    refusals: int = 0
    entries: int = 0
    size: float = 0
    reserve: float = 0
    limit: float | None = None
    refreshes: int = 0
    refresh_failures: int = 0

    @property
    def hit_ratio(self) -> float:
        """Hits over lookups, or 0.0 before the first lookup."""
        lookups = self.hits + self.misses
        return self.hits / lookups if lookups else 0.0


@dataclass(frozen=True, slots=True)
class SlotStats:
    """One tenant's use of a `FairSemaphore`, or everybody's. Waits and holds are added up as they end."""

    running: int = 0
    waiting: int = 0
    acquired: int = 0
    rejected: int = 0
    wait_seconds: float = 0.0
    held_seconds: float = 0.0
