"""How large the cache should be, and whether it needs fixed reserves. Every figure is from a replay."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any

from ._planner import Plan, make_plan, measure_curves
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

    def to_json(self) -> dict[str, Any]:
        trial = self.trial
        return {
            "sizes": [{"maxsize": size, "hit_ratio": ratio} for size, ratio in self.hit_ratios.items()],
            "unlimited_hit_ratio": self.unlimited_hit_ratio,
            "suggested_maxsize": self.suggested_maxsize,
            "trial": trial and {**vars(trial), "plan_is_better": trial.plan_is_better},
        }


def advise(
    workload: Workload,
    maxsize: int | None,
    headroom: float,
    on_progress: OnProgress = lambda title, done, total: None,
) -> Recommendation:
    """With no `maxsize`, the plan is for the suggested size."""
    on_progress("Measuring", 0, len(workload))
    unlimited_hit_ratio, suggested = _unlimited_cache(workload)
    maxsize = maxsize or suggested or 1
    plan = make_plan(workload, maxsize, headroom)
    sizes = sorted({math.ceil(maxsize * factor) for factor in _SIZE_FACTORS} | {suggested or maxsize})
    hit_ratios = {}
    for position, size in enumerate(sizes):
        on_progress("Trying sizes", position * len(workload), len(sizes) * len(workload))
        hit_ratios[size] = _hit_ratio(workload, size, {}, warmup=0)
    trial = _try_planning(workload, maxsize, headroom, on_progress)
    return Recommendation(plan, hit_ratios, unlimited_hit_ratio, suggested, trial)


def _unlimited_cache(workload: Workload) -> tuple[float, int | None]:
    """Its hit ratio, and a round size that comes close to it."""
    steps = measure_curves(((0, *step[1:]) for step in workload), _UNLIMITED)[0].steps()
    most_hits = steps[-1][1]
    if not most_hits:
        return 0, None
    enough = next(room for room, hits in steps if hits >= _ENOUGH_HITS * most_hits)
    unit: int = 10 ** max(0, len(str(enough)) - 2)
    return most_hits / len(workload), -(-enough // unit) * unit


def _try_planning(workload: Workload, maxsize: int, headroom: float, on_progress: OnProgress) -> Trial | None:
    """No plan is judged on traffic that it has seen, so this one is made without the last quarter."""
    quarter = len(workload) // 4
    if quarter < _LEAST_TRIAL_REQUESTS:
        return None
    reserves = make_plan(workload.part(0, len(workload) - quarter), maxsize, headroom).reserves
    calm = workload.part(len(workload) - 2 * quarter)  # the quarter before fills the caches
    trial = Trial(quarter, {}, {})
    kinds = "calm", *_TRIAL_FLOODS
    for position, kind in enumerate(kinds):
        on_progress("Trying the plan", position * quarter, len(kinds) * quarter)
        traffic = calm if kind == "calm" else with_flood(calm, kind, maxsize, seed=0, start=quarter)
        trial.default[kind] = _hit_ratio(traffic, maxsize, {}, warmup=quarter)
        trial.planned[kind] = _hit_ratio(traffic, maxsize, reserves, warmup=quarter)
    return trial


def _hit_ratio(workload: Workload, maxsize: int, reserves: Mapping[Hashable, int], *, warmup: int) -> float:
    flood_owner = workload.flood_owner
    lookups = hits = 0
    for owner, hit in islice(Reserved(workload, maxsize, reserves=reserves, seed=0).replay(), warmup, None):
        if owner != flood_owner:
            lookups += 1
            hits += hit
    return hits / lookups
