"""How large the cache should be, and whether it needs fixed reserves. Every figure is from a replay."""

import math
import random
from array import array
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

from ._planner import Plan, make_plan, measure_curves
from ._requests import FOREVER
from ._simulation import OnProgress, Reserved
from ._workload import Workload, with_flood

_ENOUGH_HITS = 0.95
"""The suggested size is the least at which an LRU gets this share of an unlimited cache's hits."""
_SIZE_FACTORS = (0.25, 0.5, 1, 2, 4)
# One that only passes through, and one that competes for the room.
_TRIAL_FLOODS = ("scan", "hog")
_LEAST_TRIAL_REQUESTS = 100
_LEAST_GAIN = 0.01
_UNLIMITED = 2**100
_LEAST_SAMPLED_REQUESTS = 50_000
_LEAST_SAMPLED_ENTRIES = 250
"""That its cache holds. A much smaller one evicts differently, and its hit ratios are too low."""


@dataclass(frozen=True)
class Trial:
    """Hit ratios on the trace's last quarter, by kind of flood or "calm"."""

    requests: int
    default: dict[str, float]
    planned: dict[str, float]

    @property
    def plan_is_better(self) -> bool:
        """Whether it gains a point on average under the floods, and more than it loses without them."""
        gain = sum(self.planned[kind] - self.default[kind] for kind in _TRIAL_FLOODS) / len(_TRIAL_FLOODS)
        return gain >= max(_LEAST_GAIN, self.default["calm"] - self.planned["calm"])


@dataclass(frozen=True)
class Recommendation:
    plan: Plan
    hit_ratios: dict[int, float]
    """Of a cache with no settings, by its size."""
    unlimited_hit_ratio: float
    suggested_maxsize: int | None
    """None if no cache would have a hit."""
    trial: Trial | None
    """None if the trace is too short for one."""
    is_sampled: bool
    """Whether some of `hit_ratios` and `trial` are estimates."""

    def to_json(self) -> dict[str, Any]:
        trial = self.trial
        return {
            "sizes": [{"maxsize": size, "hit_ratio": ratio} for size, ratio in self.hit_ratios.items()],
            "unlimited_hit_ratio": self.unlimited_hit_ratio,
            "suggested_maxsize": self.suggested_maxsize,
            "trial": trial and {**vars(trial), "plan_is_better": trial.plan_is_better},
            "sampled": self.is_sampled,
        }


class _Sample:
    """One in every `factor` of a trace's entries, with all their requests, and a cache as much smaller.

    That cache misses about as often as the whole one. A factor of 1 gives the whole one's very figures.
    """

    def __init__(self, alike_together: Sequence[int], whole_maxsize: int, factor: int) -> None:
        self.factor = factor
        self.whole_maxsize = whole_maxsize
        self.maxsize = -(-whole_maxsize // factor)
        self._is_chosen = bytearray(len(alike_together))
        # One from each run of entries that are alike, so that chance cannot favour the popular ones.
        draw = random.Random(0).randrange
        for start in range(0, len(alike_together), factor):
            if (position := start + draw(factor)) < len(alike_together):
                self._is_chosen[alike_together[position]] = True

    def of(self, traffic: Workload) -> Workload:
        """`traffic` is a part of the trace, and may have a flood."""
        flood_entries = len(traffic.owners) - len(self._is_chosen)
        one_of_a_run = b"\1".ljust(self.factor, b"\0")
        return traffic.only(self._is_chosen + one_of_a_run * math.ceil(flood_entries / self.factor))

    def judge(self, calm: Workload, warmup: int) -> Callable[[Workload, Mapping[Hashable, int]], float]:
        """Make a function that estimates the hit ratio of `calm`, from its sample with or without a flood."""
        lookups, sampled_warmup = len(calm) - warmup, len(self.of(calm.part(0, warmup)))
        # A few short-lived entries may have most of the misses, so those of any cache are counted in full.
        overlooked = _unavoidable_misses(calm, self.whole_maxsize, warmup)
        overlooked -= self.factor * _unavoidable_misses(self.of(calm), self.maxsize, sampled_warmup)

        def hit_ratio(sampled: Workload, reserves: Mapping[Hashable, int]) -> float:
            replay = Reserved(sampled, self.maxsize, reserves=reserves, seed=0).replay()
            flood = sampled.flood_owner
            misses = sum(not hit and owner != flood for owner, hit in islice(replay, sampled_warmup, None))
            return min(max(lookups - self.factor * misses - overlooked, 0), lookups) / lookups

        return hit_ratio


def advise(
    workload: Workload,
    maxsize: int | None,
    headroom: float,
    on_progress: OnProgress = lambda title, done, total: None,
    *,
    all_keys: bool = False,
) -> Recommendation:
    """With no `maxsize`, the plan is for the suggested size. Neither depends on a sample."""
    on_progress("Measuring", 0, len(workload))
    unlimited_hit_ratio, suggested = _unlimited_cache(workload)
    maxsize = maxsize or suggested or 1
    plan = make_plan(workload, maxsize, headroom)
    sizes = sorted({math.ceil(maxsize * factor) for factor in _SIZE_FACTORS} | {suggested or maxsize})
    alike_together, mean_size = _alike_together(workload), workload.mean_size or 1
    samples, hit_ratios = {}, {}
    for position, size in enumerate(sizes):
        on_progress("Trying sizes", position * len(workload), len(sizes) * len(workload))
        factor = int(min(len(workload) / _LEAST_SAMPLED_REQUESTS, size / mean_size / _LEAST_SAMPLED_ENTRIES))
        sample = samples[size] = _Sample(alike_together, size, 1 if all_keys else max(1, factor))
        hit_ratios[size] = sample.judge(workload, warmup=0)(sample.of(workload), {})
    trial = _try_planning(workload, samples[maxsize], headroom, on_progress)
    is_sampled = any(sample.factor > 1 for sample in samples.values())
    return Recommendation(plan, hit_ratios, unlimited_hit_ratio, suggested, trial, is_sampled)


def _unlimited_cache(workload: Workload) -> tuple[float, int | None]:
    """Its hit ratio, and a round size that comes close to it."""
    one_tenant = replace(workload, owners=array("I", [0]) * len(workload.owners))
    steps = measure_curves(one_tenant, _UNLIMITED)[0].steps()
    most_hits = steps[-1][1]
    if not most_hits:
        return 0, None
    enough = next(room for room, hits in steps if hits >= _ENOUGH_HITS * most_hits)
    unit: int = 10 ** max(0, len(str(enough)) - 2)
    return most_hits / len(workload), -(-enough // unit) * unit


def _try_planning(
    workload: Workload, sample: _Sample, headroom: float, on_progress: OnProgress
) -> Trial | None:
    """No plan is judged on traffic that it has seen, so this one is made without the last quarter."""
    quarter = len(workload) // 4
    if quarter < _LEAST_TRIAL_REQUESTS:
        return None
    seen = sample.of(workload.part(0, len(workload) - quarter))
    reserves = make_plan(seen, sample.maxsize, headroom).reserves
    calm = workload.part(len(workload) - 2 * quarter)  # the quarter before fills the caches
    hit_ratio = sample.judge(calm, warmup=quarter)
    trial = Trial(quarter, {}, {})
    kinds = "calm", *_TRIAL_FLOODS
    for position, kind in enumerate(kinds):
        on_progress("Trying the plan", position * quarter, len(kinds) * quarter)
        traffic = sample.of(
            calm if kind == "calm" else with_flood(calm, kind, sample.whole_maxsize, seed=0, start=quarter)
        )
        trial.default[kind] = hit_ratio(traffic, {})
        trial.planned[kind] = hit_ratio(traffic, reserves)
    return trial


def _alike_together(workload: Workload) -> "array[int]":
    """The entries, by how often they are asked for, and then by tenant."""
    entries = sorted(range(len(workload.owners)), key=workload.owners.__getitem__)
    return array("I", sorted(entries, key=Counter(workload.entries).__getitem__))


def _unavoidable_misses(workload: Workload, maxsize: int, warmup: int) -> int:
    """Those of a cache that never evicts, but takes no entry larger than `maxsize`."""
    if not workload.sizes and not workload.ttls and len(workload) == len(workload.entries):
        return len(set(workload.entries)) - len(set(workload.entries[:warmup]))  # the same, and quicker
    deadlines = array("d", [-FOREVER]) * len(workload.owners)
    lookups = misses = 0
    for _, entry, size, time, ttl, is_lookup in workload:
        lookups += is_lookup
        if not is_lookup or time >= deadlines[entry]:
            misses += is_lookup and lookups > warmup
            deadlines[entry] = time + ttl if size <= maxsize else time
    return misses
