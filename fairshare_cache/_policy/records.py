"""What the policy knows of an entry and of a tenant. The cache adds to a page in a subclass."""

import math
from collections.abc import Hashable, Iterator
from types import FunctionType
from typing import Any, Final

from .ghosts import Ghosts

QUIET: Final = 0
LOUD: Final = 1

# How many hits a tenant may take without the lock before one reports them. Counting down from
# here stays among CPython's preallocated ints, so that a hit allocates nothing.
CREDIT: Final = 255

COUNTERS: Final = (
    *("hits", "misses", "evictions", "evicted_by_others"),
    *("expirations", "refusals", "refreshes", "refresh_failures"),
)


class Page:
    """An entry, in the paper's word. It has no `__init__`, whose call would be a tenth of a store."""

    __slots__ = ("ahead", "behind", "index", "key", "older", "owner", "size", "stamp", "younger")

    key: Any
    owner: "Tenant"
    size: float
    index: int  # its place in `owner.pages`; for a newcomer, the time of its store; -1 once removed
    stamp: Any  # a newcomer's `Doorway`; while it is one of the owner's stamps, a hit tells nothing new

    # Only a newcomer has these: its neighbours in its doorway, and among its owner's newcomers.
    ahead: "Page | None"
    behind: "Page | None"
    older: "Page | None"
    younger: "Page | None"


class Reserve:
    """The room that no other tenant can take. It is an object so that many tenants can share one."""

    __slots__ = ("amount", "shared")

    def __init__(self, amount: float) -> None:
        self.amount = amount
        self.shared = False

    def watch(self, tenant: "Tenant") -> None:
        """Hear of a tenant that is within this reserve, if it is `shared`."""

    def next_exposed(self) -> "Tenant | None":
        """Stop watching one tenant that this reserve may no longer cover, and return it."""
        return None


NO_RESERVE: Final = Reserve(0)


class Tenant:
    """The one record of a tenant. Its `credit` and its counters are for the cache to keep."""

    __slots__ = (
        *("name", "reserve", "fixed", "limit", "count", "size", "stamp", "timed_stamp"),
        *("pages", "proven", "unmarked", "phase", "clock", "drawn_from", "queued"),
        *("oldest", "newest", "stores_since_proof", "side", "period", "stored"),
        *("is_named", "credit", *COUNTERS),
    )

    def __init__(self, name: Hashable) -> None:
        self.name = name
        self.reserve = NO_RESERVE
        self.fixed: float = 0  # the reserve if it is named, and so never gives way
        self.limit: float = math.inf
        self.phase = 0  # the global phase in which its local phase began
        self.clock = 0.0  # the least priority among its unmarked pages
        self.drawn_from = 0  # how many were unmarked when the clock was drawn
        self.stores_since_proof = 0  # since one of its pages last proved itself
        self.period = -1  # the last in which it stored
        self.stored: float = 0  # how much it stored then
        self.empty()

        self.is_named = False
        self.credit = CREDIT
        self.hits = 0  # without those taken on credit
        self.misses = 0
        self.evictions = 0
        self.evicted_by_others = 0
        self.expirations = 0
        self.refusals = 0
        self.refreshes = 0
        self.refresh_failures = 0

    def counts(self) -> dict[str, int]:
        counts = {counter: getattr(self, counter) for counter in COUNTERS}
        counts["hits"] += CREDIT - self.credit
        return counts

    def empty(self) -> None:
        self.count = 0
        self.size: float = 0
        self.pages: list[Page] = []  # the proven ones, the unmarked first
        self.proven: float = 0  # their size
        self.unmarked = 0
        self.queued: tuple[float, Tenant] | None = None  # its item in the heap of clocks
        self.oldest: Page | None = None  # of its newcomers
        self.newest: Page | None = None
        self.side = QUIET
        self.revoke_stamps()

    def revoke_stamps(self) -> None:
        """Make the next hit on each page report itself. The second stamp is for entries that can expire."""
        self.stamp = object()
        self.timed_stamp = object()

    def all_pages(self) -> Iterator[Any]:
        yield from self.pages
        page = self.oldest
        while page is not None:
            yield page
            page = page.younger

    def __lt__(self, other: "Tenant") -> bool:
        """Let tenants tie in a heap, whose names may not be comparable."""
        return False

    def __hash__(self) -> int:
        """A compiled class that can be compared inherits no hash, and asking `object` for one is slow."""
        if not self._hash:
            self._hash: int = object.__hash__(self) % 2**31
        return self._hash


if isinstance(Tenant.__hash__, FunctionType):  # a pure one does, and that is quicker
    del Tenant.__hash__


class Room:
    """A part of the cache, which loses a page when it is the furthest over its target."""

    def __init__(self, ghosts: Ghosts) -> None:
        self.ghosts = ghosts
        self.size: float = 0  # without what lies within named reserves
        self.target = 0.0

    def evict(self, requester: Tenant | None) -> Page | None:
        """Remove a page, if one may go. `requester` is a tenant whose incoming page is charged here."""
        raise NotImplementedError

    def remove(self, page: Page) -> None:
        raise NotImplementedError
