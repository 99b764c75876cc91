"""Hold the default engine to Algorithm 1, and plot each policy's cost over the offline optimum.

    python benchmarks/competitive.py table    # fails if the engine misses over 1.1 times Algorithm 1's cost
    python benchmarks/competitive.py default  # the same with automatic reserves, and 2 times
    python benchmarks/competitive.py plot     # writes docs/theory/competitive.png

Everything is seeded and counted, not timed, so the figures do not depend on the machine.
"""

import argparse
import sys
from collections import Counter
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from competitive_workloads import PATTERNS, Workload, isolation, many_small, no_reserves, two_large

from fairshare_cache import ReservedCache
from fairshare_cache._policy.exact import LARGEST_MAXSIZE
from fairshare_cache.reference import Page, fractional_optimum, record_run

SEEDS = 20
# Capacity, reserves and number of requests.
SETTINGS = [(64, no_reserves, 6_000), (64, two_large, 6_000), (600, many_small, 12_000)]

CAPACITIES = [6, 12, 24, 48, 96, 192]
EXACT_SEEDS = 10
PLOT = Path(__file__).parent.parent / "docs" / "theory" / "competitive.png"
STYLES: dict[str, dict[str, Any]] = {
    "LRU that keeps the reserves": {"color": "#d55e00", "marker": "s"},
    "Algorithm 1 (fractional)": {"color": "#999999", "linewidth": 6, "alpha": 0.6},
    "ReservedCache": {"color": "#0072b2", "marker": "o", "markersize": 4},
    'ReservedCache(rounding="exact")': {"color": "#009e73", "marker": "x", "linestyle": "--"},
}


def algorithm_1_cost(workload: Workload) -> float:
    k, reserves, initial, requests = workload
    # Filling a real cache marks its entries. These requests do the same, and cost nothing.
    return float(record_run(k, reserves, initial, initial + requests).cost)


def engine_misses(workload: Workload, seed: int, **options: Any) -> int:
    options = {"reserves": workload.reserves, "default_reserve": 0, "seed": seed} | options
    cache: ReservedCache[Page, bool] = ReservedCache(workload.capacity, **options)
    for page in workload.initial:
        cache[page] = True
    misses = 0
    for page in workload.requests:
        if cache.get(page) is None:
            cache[page] = True
            misses += 1
    return misses


def lru_misses(workload: Workload) -> int:
    """LRU passes over tenants at their reserves, or it would not be solving the same problem."""
    cache = dict.fromkeys(workload.initial)
    held = Counter(tenant for tenant, _ in cache)
    misses = 0
    for page in workload.requests:
        if page in cache:
            del cache[page]
        else:
            misses += 1
            held[page[0]] += 1
            victim = next(q for q in cache if held[q[0]] > workload.reserves.get(q[0], 0))
            held[victim[0]] -= 1
            del cache[victim]
        cache[page] = None
    return misses


def print_table(default_reserve: int | str, target: float) -> bool:
    """Print the engine's mean misses over Algorithm 1's cost, and return whether all meet the target."""
    print("| Requests | " + " | ".join(f"k = {k}, {len(r(k))} reserves" for k, r, _ in SETTINGS) + " |")
    print("| --- " * (1 + len(SETTINGS)) + "|")
    worst = error = 0.0
    for name, pattern in PATTERNS.items():
        cells = []
        for k, reserves, length in SETTINGS:
            if pattern is isolation and reserves is no_reserves:
                cells.append("n/a")
                continue
            workload = pattern(k, reserves(k), length)
            cost = algorithm_1_cost(workload)
            ratios = [
                engine_misses(workload, seed, default_reserve=default_reserve) / cost for seed in range(SEEDS)
            ]
            worst, error = max(worst, fmean(ratios)), max(error, stdev(ratios) / SEEDS**0.5)
            cells.append(f"{fmean(ratios):.3f}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    print(f"\nWorst: {worst:.3f}, against a target of {target}. Largest standard error: {error:.3f}.")
    return worst <= target


def costs_over_optimum(workload: Workload) -> dict[str, float]:
    """One ratio for each of `STYLES`, in its order. The last exists only for small caches."""
    costs = [
        lru_misses(workload),
        algorithm_1_cost(workload),
        fmean(engine_misses(workload, seed) for seed in range(SEEDS)),
    ]
    if workload.capacity <= LARGEST_MAXSIZE:
        costs.append(fmean(engine_misses(workload, seed, rounding="exact") for seed in range(EXACT_SEEDS)))
    optimum = fractional_optimum(*workload)
    return {policy: cost / optimum for policy, cost in zip(STYLES, costs, strict=False)}


def draw_plot(path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import NullLocator

    figure = Figure(figsize=(11, 6.5), layout="constrained")
    for axes, (name, pattern) in zip(figure.subplots(2, 3).flat, PATTERNS.items(), strict=True):
        ratios = {}
        for k in CAPACITIES:
            ratios[k] = costs_over_optimum(pattern(k, two_large(k), max(600, 30 * k)))
            print(f"{name}, k = {k}:", ", ".join(f"{p} {r:.2f}" for p, r in ratios[k].items()), flush=True)
        for policy, style in STYLES.items():
            measured = [k for k in CAPACITIES if policy in ratios[k]]
            axes.plot(measured, [ratios[k][policy] for k in measured], label=policy, **style)
        highest = max(max(each.values()) for each in ratios.values())
        axes.set_xscale("log", base=2)
        if highest > 10:
            axes.set_yscale("log", base=2)
            axes.set_ylabel("log scale")
        axes.set(title=name, xticks=CAPACITIES, ylim=(1, max(2.5, highest * 1.15)))
        for axis in axes.xaxis, axes.yaxis:
            axis.set_major_formatter("{x:g}")
            axis.set_minor_locator(NullLocator())
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("Cache size k")
    figure.supylabel("Misses over the offline optimum (lower is better)")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=["table", "default", "plot"])
    parser.add_argument("--output", type=Path, default=PLOT, help="where the plot goes")
    arguments = parser.parse_args()
    if arguments.what == "plot":
        draw_plot(arguments.output)
    elif not (print_table(0, 1.1) if arguments.what == "table" else print_table("auto", 2)):
        sys.exit("The engine missed the target.")


if __name__ == "__main__":
    main()
