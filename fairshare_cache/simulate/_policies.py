"""The caches that a trace is replayed through. Each stores what it misses, if that can fit."""

import heapq
from array import array
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, Protocol

from cachetools import Cache, LRUCache, TLRUCache

from fairshare_cache import NoRoomError, ReservedCache

from ._requests import FOREVER, InputError
from ._workload import Workload


class Policy(Protocol):
    def replay(self) -> Iterator[tuple[int, bool]]:
        """The owner of each lookup, and whether it is a hit."""


class _RealCaches:
    """Replays through real mappings, whose values are their own sizes and whose clock is the trace's."""

    def __init__(self, workload: Workload) -> None:
        self._workload = workload
        self._getsizeof = float if workload.has_sizes else None
        self._caches: list[Cache[Any, float]] = []  # by owner
        self._now = 0.0
        self._ttl = FOREVER

    def replay(self) -> Iterator[tuple[int, bool]]:
        tenants, caches = self._workload.tenants, self._caches
        for owner, entry, size, time, ttl, is_lookup in self._workload:
            self._now, self._ttl = time, ttl
            cache, key = caches[owner], (tenants[owner], entry)
            hit = bool(is_lookup) and cache.get(key) is not None
            if not hit:
                if ttl and size <= cache.maxsize and cache.maxsize:
                    try:
                        cache[key] = size
                    except NoRoomError:
                        pass
                elif not is_lookup:
                    cache.pop(key, None)
            if is_lookup:
                yield owner, hit

    def _lru(self, maxsize: float) -> Cache[Any, float]:
        if not self._workload.ttls:
            return LRUCache(maxsize, self._getsizeof)
        return TLRUCache(maxsize, lambda key, size, now: now + self._ttl, lambda: self._now, self._getsizeof)


class Reserved(_RealCaches):
    def __init__(self, workload: Workload, maxsize: int, **settings: Any) -> None:
        super().__init__(workload)
        if workload.ttls:
            settings.update(ttl=lambda key, size: self._ttl, timer=lambda: self._now)
        try:
            self._cache: ReservedCache[Any, float] = ReservedCache(maxsize, self._getsizeof, **settings)
        except (TypeError, ValueError) as error:
            raise InputError(str(error)) from None
        self._caches = [self._cache] * len(workload.tenants)

    def reserves(self) -> dict[Hashable, float]:
        return {tenant: stats.reserve for tenant, stats in self._cache.tenant_stats().items()}

    def holdings(self) -> Mapping[Hashable, float]:
        return {tenant: stats.size for tenant, stats in self._cache.tenant_stats().items() if stats.size}


class SharedLru(_RealCaches):
    def __init__(self, workload: Workload, maxsize: int) -> None:
        super().__init__(workload)
        self._cache = self._lru(maxsize)
        self._caches = [self._cache] * len(workload.tenants)

    def holdings(self) -> Mapping[Hashable, float]:
        held: dict[Hashable, float] = {}
        for key in self._cache:
            # The LRU's own lookup would count as a use.
            held[key[0]] = held.get(key[0], 0) + Cache.__getitem__(self._cache, key)
        return held


class LruPerTenant(_RealCaches):
    """A named tenant's cache has the size of its reserve, and the others split the rest equally."""

    def __init__(self, workload: Workload, maxsize: int, reserves: Mapping[Hashable, float]) -> None:
        super().__init__(workload)
        tenants = workload.tenants
        rooms = [reserves.get(tenant, 0) for tenant in tenants]
        busiest_first = [owner for owner, _ in Counter(step[0] for step in workload).most_common()]
        sharers = [owner for owner in busiest_first if tenants[owner] not in reserves] or busiest_first
        share, left_over = divmod(int(maxsize - sum(reserves.values())), len(sharers))
        for rank, owner in enumerate(sharers):
            rooms[owner] += share + (rank < left_over)
        no_room = self._lru(0)
        self._caches = [self._lru(room) if room else no_room for room in rooms]


class Belady:
    """Evicts the entry needed last, and keeps none that expires or is overwritten before it is needed.

    With equal sizes and no lifetimes, no cache that stores every miss has more hits.
    """

    def __init__(self, workload: Workload, maxsize: int) -> None:
        self._workload = workload
        self._maxsize = maxsize
        # An entry goes by the position of its next lookup, so a lookup hits if its own position is held.
        self._held: dict[int, tuple[float, float]] = {}
        self._farthest_first: list[int] = []
        self._used: float = 0

    def replay(self) -> Iterator[tuple[int, bool]]:
        workload, never = self._workload, len(self._workload.entries)
        for position, (step, next_use) in enumerate(zip(workload, _next_uses(workload), strict=True)):
            owner, _, size, time, ttl, is_lookup = step
            deadline = time + ttl
            hit = position in self._held
            if hit:
                size, deadline = self._held.pop(position)
                self._used -= size
            if hit or (ttl and size <= self._maxsize):
                while self._held and self._used + size > self._maxsize:
                    self._used -= self._held.pop(-heapq.heappop(self._farthest_first))[0]
                if next_use != never and (deadline == FOREVER or workload.times[next_use] < deadline):
                    self._hold(next_use, size, deadline)
            if is_lookup:
                yield owner, hit

    def _hold(self, next_use: int, size: float, deadline: float) -> None:
        self._held[next_use] = size, deadline
        self._used += size
        heapq.heappush(self._farthest_first, -next_use)
        # Past positions sink to the bottom of the heap and would pile up there.
        if len(self._farthest_first) > 2 * len(self._held) + 64:
            self._farthest_first = sorted(-position for position in self._held)


def _next_uses(workload: Workload) -> "array[int]":
    """For each step, where its entry is next looked up, unless a write comes first."""
    never = len(workload.entries)
    upcoming = array("I", [never]) * len(workload.owners)
    next_uses = array("I", [never]) * never
    for position in reversed(range(never)):
        entry = workload.entries[position]
        next_uses[position] = upcoming[entry]
        upcoming[entry] = position if workload.is_lookup[position] else never
    return next_uses
