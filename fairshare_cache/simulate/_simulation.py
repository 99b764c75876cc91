"""Replays a workload through each policy, and counts the hits."""

import heapq
from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from itertools import islice, pairwise
from typing import Any

from ._floods import FLOOD_RATE
from ._policies import Belady, LruPerTenant, Policy, Reserved, SharedLru
from ._tenants import unique_labels
from ._workload import Workload, with_flood

POLICY_TITLES = {"reserved": "Reserved", "lru": "LRU", "lru_per_tenant": "LRU per tenant", "belady": "Belady"}
_MIN_PERIOD = 50
_HOLDERS_KEPT = 50

OnProgress = Callable[[str, int, int], None]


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
