"""Draws the README's plot: the quiet tenants' hit ratio and latency when another tenant floods the cache.

python benchmarks/readme_plot.py orm-busy.csv.xz
"""

import argparse
import sys
from itertools import islice
from pathlib import Path

from fairshare_cache.simulate import read_trace
from fairshare_cache.simulate._plots import draw_hit_ratios, saved_figure
from fairshare_cache.simulate._simulation import simulate
from fairshare_cache.simulate._workload import load

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT))

from examples import simulated_pool as pool  # noqa: E402

PERIODS = 20
CREDITS = {"orm-busy": "headissue GmbH, Jens Wilke, CC BY 4.0, from cache2k-benchmark"}


def draw_latencies(axes, calm: float, lru: float, reserved: float) -> None:
    """The arguments are the quiet tenants' hit ratios."""
    bars = [
        ("LRU had there been no flood", "#999999", calm, False, False),
        ("LRU", "#d55e00", lru, True, False),
        ("ReservedCache, default settings", "#0072b2", reserved, True, False),
        (f"ReservedCache, max_loads={pool.CONNECTIONS}", "#0072b2", reserved, True, True),
    ]
    for row, (title, color, ratio, flood, fair) in enumerate(bars):
        hits = [number < 1000 * ratio for number in range(1000)]
        milliseconds = pool.slow_request_ms(hits, flood=flood, fair=fair)
        axes.bar_label(axes.barh(row, milliseconds, 0.4, color=color), fmt="%.0f ms", padding=4)
        axes.annotate(title, (0, row - 0.2), (4, 4), textcoords="offset points")
    axes.set_ylim(len(bars) - 0.5, -0.7)
    axes.set_yticks([])
    axes.margins(x=0.22)
    axes.set_title("Turns at the database: their latency")
    axes.set_xlabel("99th percentile in milliseconds, on a simulated pool")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("trace", type=Path)
    parser.add_argument("--requests", type=int, default=100_000)
    parser.add_argument("--maxsize", type=int, default=1_000)
    parser.add_argument("--output", default=str(ROOT / "docs/img/flood.png"))
    options = parser.parse_args()

    workload = load(islice(read_trace(options.trace, sizes=False), options.requests), sizes=False)
    simulation = simulate(workload, options.maxsize, flood="scan", periods=PERIODS)
    name = options.trace.name.partition(".")[0]
    with saved_figure(options.output, 10.5, 4) as figure:
        axes, latencies = figure.subplots(1, 2, width_ratios=[3, 2])
        titles = {
            policy: f"{title}: {simulation.own_hit_ratio(policy):.0%} during the flood"
            for policy, title in [("reserved", "ReservedCache, default settings"), ("lru", "LRU")]
        }
        draw_hit_ratios(axes, simulation, titles)
        calm = simulation.calm_lru
        axes.plot(
            [period.end for period in calm.periods],
            [period.hit_ratio for period in calm.periods],
            color="#999999",
            linestyle="--",
            label=f"LRU had there been no flood: {calm.after_warmup.hit_ratio():.0%}",
        )
        axes.set_title("Room in the cache: the quiet tenants' hit ratio")
        axes.set_xlabel("Requests of the quiet tenants")
        axes.legend(loc="lower right", bbox_to_anchor=(1, 0.07))
        ratios = {policy: simulation.own_hit_ratio(policy) for policy in titles}
        draw_latencies(latencies, calm.after_warmup.hit_ratio(), **ratios)
        scope = (
            f"{options.maxsize:,} entries. Each point covers the last {len(workload) // PERIODS:,} requests."
        )
        source = f"Trace: {name}" + (f" ({CREDITS[name]})" if name in CREDITS else "")
        model = (
            f"Right: misses at those hit ratios go to {pool.CONNECTIONS} connections, for queries of about "
            f"{pool.QUERY_MS} ms. The flood keeps {pool.FLOOD_TASKS} queries going."
        )
        figure.supxlabel(f"Left: {scope} {source}.\n{model}", fontsize="x-small", color="#555555")
    for policy in titles:
        print(f"{policy}: {simulation.own_hit_ratio(policy):.3f} during the flood")


if __name__ == "__main__":
    main()
