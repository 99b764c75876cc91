"""The records kept for each entry and each tenant."""

import math
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, Final

if TYPE_CHECKING:
    from .auto import Grant

# How many hits a tenant may take without the lock before one reports them. Counting down from
# here stays among CPython's preallocated ints, so that a hit allocates nothing.
CREDIT: Final = 255

# Besides its owner's stamps, an entry's stamp is None until its first hit, or one of these.
HIT_ONCE: Final = object()
REVOKED: Final = object()

COUNTERS: Final = (
    "hits",
    "misses",
    "evictions",
    "evicted_by_others",
    "expirations",
    "refusals",
    "refreshes",
    "refresh_failures",
)


class Entry:
    """One cached value. It has no `__init__`, whose call would be a tenth of the cost of a store."""

    __slots__ = ("deadline", "grant", "index", "key", "owner", "scope", "size", "stamp", "value")

    key: Any
    value: Any
    owner: "Tenant"
    size: float
    index: int  # its place in `owner.entries`, or -1 once removed
    stamp: object  # while this is `owner.stamp`, a hit has nothing to tell the policy
    deadline: list[Any] | None  # its item in `Deadlines`; the time is first
    scope: Any  # the decorated function or instance that stored it
    grant: "Grant | None"  # the part of an automatic reserve that it earned


class Reserve:
    """The room that no other tenant can take. It is an object so that many tenants can share one."""

    __slots__ = ("amount", "shared")

    def __init__(self, amount: float) -> None:
        self.amount = amount
        self.shared = False

    def watch(self, tenant: "Tenant") -> None:
        """Hear of a tenant that is within this reserve, if it is `shared`."""


NO_RESERVE: Final = Reserve(0)


class Tenant:
    __slots__ = (
        *COUNTERS,
        "clock",
        "credit",
        "drawn_from",
        "entries",
        "fixed",
        "limit",
        "name",
        "phase",
        "probe",
        "probe_room",
        "probe_seen",
        "queued",
        "reserve",
        "size",
        "stamp",
        "unmarked",
    )

    def __init__(self, name: Hashable) -> None:
        self.name = name
        self.reserve = NO_RESERVE
        self.fixed: float = 0  # the reserve if it is named, and so never gives way
        self.limit: float = math.inf

        self.entries: list[Entry] = []  # the unmarked ones first
        self.size: float = 0
        self.unmarked = 0
        self.phase = 0  # the global phase in which its local phase began
        self.clock = 0.0  # the least priority among its unmarked entries
        self.drawn_from = 0  # how many were unmarked when the clock was drawn
        self.queued = False  # whether the clock is in the policy's heap

        self.probe: int | None = None  # the hash of a key that `AutoReserves` expects to be stored again
        self.probe_room: float = 0  # how much more may be stored before it gives up on that key
        self.probe_seen = False

        self.stamp = object()
        self.credit = CREDIT
        self.hits = 0  # without those taken on credit
        self.misses = 0
        self.evictions = 0
        self.evicted_by_others = 0
        self.expirations = 0
        self.refusals = 0
        self.refreshes = 0
        self.refresh_failures = 0

    def __lt__(self, other: "Tenant") -> bool:
        """Let tenants tie in a heap, whose names may not be comparable."""
        return False

    def revoke_stamps(self) -> None:
        """Make the next hit on each entry report itself."""
        self.stamp = object()

    def total_hits(self) -> int:
        return self.hits + CREDIT - self.credit

    def counts(self) -> dict[str, int]:
        counts = {counter: getattr(self, counter) for counter in COUNTERS}
        counts["hits"] = self.total_hits()
        return counts
