"""The caches that a trace is replayed through. Each stores what it misses, if that can fit."""

import heapq
from array import array
from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from typing import Protocol

from cachetools import Cache, LRUCache

from fairshare_cache import NoRoomError, ReservedCache

from ._workload import Workload


class Policy(Protocol):
    def request(self, owner: int, entry: int, size: float) -> bool:
        """Whether it is a hit."""


def size_function(workload: Workload) -> Callable[[float], float] | None:
    """The `getsizeof` of a simulated cache, whose values are their own sizes."""
    return None if workload.sizes is None else float


class Reserved:
    def __init__(self, workload: Workload, cache: ReservedCache[tuple[Hashable, int], float]) -> None:
        self._tenants = workload.tenants
        self._cache = cache

    def request(self, owner: int, entry: int, size: float) -> bool:
        key = self._tenants[owner], entry
        if self._cache.get(key) is not None:
            return True
        if size <= self._cache.maxsize:
            try:
                self._cache[key] = size
            except NoRoomError:
                pass
        return False

    def holdings(self) -> Mapping[Hashable, float]:
        return {tenant: stats.size for tenant, stats in self._cache.tenant_stats().items() if stats.size}


class _Lru(LRUCache[int, float]):
    def request(self, entry: int, size: float) -> bool:
        if self.get(entry) is not None:
            return True
        if size <= self.maxsize:
            self[entry] = size
        return False


class SharedLru:
    def __init__(self, workload: Workload, maxsize: int) -> None:
        self._workload = workload
        self._cache = _Lru(maxsize, size_function(workload))

    def request(self, owner: int, entry: int, size: float) -> bool:
        return self._cache.request(entry, size)

    def holdings(self) -> Mapping[Hashable, float]:
        held: dict[Hashable, float] = {}
        for entry in self._cache:
            tenant = self._workload.tenants[self._workload.owners[entry]]
            # LRUCache's own lookup would count as a use.
            held[tenant] = held.get(tenant, 0) + Cache.__getitem__(self._cache, entry)
        return held


class LruPerTenant:
    """A named tenant's cache has the size of its reserve, and the others split the rest equally."""

    def __init__(self, workload: Workload, maxsize: int, reserves: Mapping[Hashable, float]) -> None:
        tenants = workload.tenants
        rooms = [reserves.get(tenant, 0) for tenant in tenants]
        busiest_first = [owner for owner, _ in Counter(owner for owner, _, _ in workload).most_common()]
        sharers = [owner for owner in busiest_first if tenants[owner] not in reserves] or busiest_first
        share, left_over = divmod(int(maxsize - sum(reserves.values())), len(sharers))
        for rank, owner in enumerate(sharers):
            rooms[owner] += share + (rank < left_over)
        self._caches = {
            owner: _Lru(room, size_function(workload)) for owner, room in enumerate(rooms) if room
        }

    def request(self, owner: int, entry: int, size: float) -> bool:
        return owner in self._caches and self._caches[owner].request(entry, size)


class Belady:
    """Evicts the entry needed last. With equal sizes, no cache that stores every miss has more hits."""

    def __init__(self, workload: Workload, maxsize: int) -> None:
        self._maxsize = maxsize
        self._never = len(workload)
        self._requests = enumerate(_next_uses(workload))
        # An entry goes by the position of its next request, so a request hits if its own position is held.
        self._held: dict[int, float] = {}
        self._farthest_first: list[int] = []
        self._used: float = 0

    def request(self, owner: int, entry: int, size: float) -> bool:
        position, next_use = next(self._requests)
        hit = position in self._held
        if hit:
            size = self._held.pop(position)
            self._used -= size
        elif size > self._maxsize:
            return False
        else:
            while self._held and self._used + size > self._maxsize:
                self._used -= self._held.pop(-heapq.heappop(self._farthest_first))
        if next_use != self._never:
            self._hold(next_use, size)
        return hit

    def _hold(self, next_use: int, size: float) -> None:
        self._held[next_use] = size
        self._used += size
        heapq.heappush(self._farthest_first, -next_use)
        # Past positions sink to the bottom of the heap and would pile up there.
        if len(self._farthest_first) > 2 * len(self._held) + 64:
            self._farthest_first = sorted(-position for position in self._held)


def _next_uses(workload: Workload) -> "array[int]":
    never = len(workload)
    upcoming = array("I", [never]) * len(workload.owners)
    next_uses = array("I", [never]) * len(workload)
    for position in reversed(range(len(workload))):
        entry = workload.entries[position]
        next_uses[position] = upcoming[entry]
        upcoming[entry] = position
    return next_uses
