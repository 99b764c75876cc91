"""Draws the README's plot: the quiet tenants' hit ratio as a scan starts, LRU against ReservedCache.

python benchmarks/readme_plot.py orm-busy.csv.xz
"""

import argparse
from itertools import islice
from pathlib import Path

from fairshare_cache.simulate import read_trace
from fairshare_cache.simulate._plots import draw_hit_ratios, saved_figure
from fairshare_cache.simulate._simulation import simulate
from fairshare_cache.simulate._workload import load

PERIODS = 20
CREDITS = {"orm-busy": "headissue GmbH, Jens Wilke, CC BY 4.0, from cache2k-benchmark"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("trace", type=Path)
    parser.add_argument("--requests", type=int, default=100_000)
    parser.add_argument("--maxsize", type=int, default=1_000)
    parser.add_argument("--output", default=str(Path(__file__).parents[1] / "docs/img/flood.png"))
    options = parser.parse_args()

    workload = load(islice(read_trace(options.trace, sizes=False), options.requests), sizes=False)
    simulation = simulate(workload, options.maxsize, flood="scan", periods=PERIODS)
    name = options.trace.name.partition(".")[0]
    with saved_figure(options.output, 8, 3.8) as figure:
        axes = figure.subplots()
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
        axes.set_title("Hit ratio of the quiet tenants when another tenant floods the cache")
        axes.set_xlabel("Requests of the quiet tenants")
        axes.legend(loc="lower right")
        scope = (
            f"{options.maxsize:,} entries. Each point covers the last {len(workload) // PERIODS:,} requests."
        )
        source = f"Trace: {name}" + (f" ({CREDITS[name]})" if name in CREDITS else "")
        figure.supxlabel(f"{scope} {source}", fontsize="x-small", color="#555555")
    for policy in titles:
        print(f"{policy}: {simulation.own_hit_ratio(policy):.3f} during the flood")


if __name__ == "__main__":
    main()
