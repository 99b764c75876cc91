"""Replays a workload through each cache, and counts the hits. Each stores what it misses, if that fits."""

import heapq
from array import array
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice, pairwise
from typing import Any, Protocol

from cachetools import Cache, LRUCache, TLRUCache

from fairshare_cache import NoRoomError, ReservedCache

from ._requests import FOREVER, InputError
from ._tenants import unique_labels
from ._workload import FLOOD_RATE, Workload, with_flood

POLICY_TITLES = {"reserved": "Reserved", "lru": "LRU", "lru_per_tenant": "LRU per tenant", "belady": "Belady"}
_MIN_PERIOD = 50
_HOLDERS_KEPT = 50

OnProgress = Callable[[str, int, int], None]


class Policy(Protocol):
    def replay(self) -> Iterator[tuple[int, bool]]:
        """The owner of each lookup, and whether it is a hit."""


@dataclass
class Tally:
    """Requests and hits by owner."""

    requests: Counter[int] = field(default_factory=Counter)
    hits: Counter[int] = field(default_factory=Counter)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.requests + other.requests, self.hits + other.hits)

    def hit_ratio(self, without: int | None = None) -> float:
        requests = sum(count for owner, count in self.requests.items() if owner != without)
        return sum(count for owner, count in self.hits.items() if owner != without) / max(1, requests)


@dataclass(frozen=True)
class Period:
    """A stretch of the trace. `end` and `hit_ratio` leave the flood's requests out."""

    end: int
    hit_ratio: float
    size_held: float
    largest_holders: dict[Hashable, float]


@dataclass
class Outcome:
    warmup: Tally = field(default_factory=Tally)
    after_warmup: Tally = field(default_factory=Tally)
    periods: list[Period] = field(default_factory=list)

    @property
    def whole(self) -> Tally:
        return self.warmup + self.after_warmup


@dataclass(frozen=True)
class Simulation:
    workload: Workload
    maxsize: int
    flood: str | None
    outcomes: dict[str, Outcome]
    final_reserves: dict[Hashable, float]
    calm_lru: Outcome

    @property
    def flood_owner(self) -> int | None:
        return self.workload.flood_owner

    def own_hit_ratio(self, policy: str) -> float:
        """The hit ratio of the trace's own requests after the warm-up."""
        return self.outcomes[policy].after_warmup.hit_ratio(without=self.flood_owner)

    def recovery(self, policy: str) -> float | None:
        """The share that `policy` wins back of what the flood takes from LRU, if it takes anything."""
        damage = self.calm_lru.after_warmup.hit_ratio() - self.own_hit_ratio("lru")
        return (self.own_hit_ratio(policy) - self.own_hit_ratio("lru")) / damage if damage > 0 else None

    def to_json(self) -> dict[str, Any]:
        labels = list(unique_labels(self.workload.tenants).values())
        document: dict[str, Any] = {
            "requests": len(self.workload),
            "maxsize": self.maxsize,
            "policies": {name: _tally_json(outcome.whole, labels) for name, outcome in self.outcomes.items()},
        }
        if self.flood:
            document["flood"] = {
                "kind": self.flood,
                "tenant": labels[-1],
                "warmup": self.workload.warmup,
                "calm_lru_hit_ratio": self.calm_lru.after_warmup.hit_ratio(),
                "hit_ratio": {name: self.own_hit_ratio(name) for name in self.outcomes},
                "recovery": {name: self.recovery(name) for name in self.outcomes},
            }
        return document


def simulate(
    calm: Workload,
    maxsize: int,
    *,
    reserves: Mapping[Hashable, float | str] | None = None,
    default_reserve: float | str | None = None,
    limits: Mapping[Hashable, float | str] | None = None,
    flood: str | None = None,
    seed: int = 0,
    periods: int = 100,
    track_holders: bool = False,
    on_progress: OnProgress = lambda title, done, total: None,
) -> Simulation:
    workload = with_flood(calm, flood, maxsize, seed, calm.warmup) if flood else calm
    reserved = Reserved(
        workload, maxsize, reserves=reserves, default_reserve=default_reserve, limits=limits, seed=seed
    )
    fixed = {tenant: amount for tenant, amount in reserved.reserves().items() if tenant in (reserves or ())}
    # Built one at a time, so that each is freed before the next.
    policies: dict[str, Callable[[], Policy]] = {
        "reserved": lambda: reserved,
        "lru": lambda: SharedLru(workload, maxsize),
        "lru_per_tenant": lambda: LruPerTenant(workload, maxsize, fixed),
        "belady": lambda: Belady(workload, maxsize),
    }
    outcomes = {
        name: _replay(workload, build(), POLICY_TITLES[name], periods, track_holders, on_progress)
        for name, build in policies.items()
    }
    calm_lru = outcomes["lru"]
    if flood:
        calm_lru = _replay(calm, SharedLru(calm, maxsize), "LRU, no flood", periods, False, on_progress)
    return Simulation(workload, maxsize, flood, outcomes, reserved.reserves(), calm_lru)


def _replay(
    workload: Workload, policy: Policy, title: str, periods: int, track_holders: bool, on_progress: OnProgress
) -> Outcome:
    outcome = Outcome()
    lookups = policy.replay()
    warmup, total = workload.warmup, len(workload)
    for (_, start), (own_end, end) in pairwise(_period_ends(workload, periods)):
        tally = Tally()
        for owner, hit in islice(lookups, end - start):
            tally.requests[owner] += 1
            if hit:
                tally.hits[owner] += 1
        stage = outcome.warmup if end <= warmup else outcome.after_warmup
        stage.requests.update(tally.requests)
        stage.hits.update(tally.hits)
        held = policy.holdings() if track_holders and isinstance(policy, Reserved | SharedLru) else {}
        largest = dict(heapq.nlargest(_HOLDERS_KEPT, held.items(), key=lambda holder: holder[1]))
        outcome.periods.append(
            Period(own_end, tally.hit_ratio(workload.flood_owner), sum(held.values()), largest)
        )
        on_progress(title, end, total)
    return outcome


def _period_ends(workload: Workload, max_periods: int) -> list[tuple[int, int]]:
    """Boundaries, counted in the trace's own requests and in all. The warm-up ends on one."""
    warmup = workload.warmup
    stride = 1 if workload.flood_start is None else 1 + FLOOD_RATE
    own = warmup + (len(workload) - warmup) // stride
    periods = max(1, min(max_periods, own // _MIN_PERIOD // 5 * 5))  # in fives, as the warm-up is a fifth
    ends = sorted({warmup, *(own * number // periods for number in range(periods + 1))})
    return [(end, min(end, warmup) + max(0, end - warmup) * stride) for end in ends]


def _tally_json(tally: Tally, labels: list[str]) -> dict[str, Any]:
    return {
        "hits": tally.hits.total(),
        "misses": tally.requests.total() - tally.hits.total(),
        "tenants": {
            label: {"hits": tally.hits[owner], "misses": tally.requests[owner] - tally.hits[owner]}
            for owner, label in enumerate(labels)
        },
    }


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
