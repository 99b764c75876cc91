"""Plans reserves on the first half of a trace, and floods the second half with only those reserves.

python benchmarks/planning.py orm-busy.csv.xz
"""

import argparse

from fairshare_cache.simulate import FLOOD_KINDS, read_trace
from fairshare_cache.simulate._planner import make_plan
from fairshare_cache.simulate._simulation import simulate
from fairshare_cache.simulate._workload import load


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("trace")
    parser.add_argument("--maxsize", type=int, default=1_000)
    parser.add_argument("--requests", type=int, help="use only this many, from the start")
    parser.add_argument("--flood", choices=FLOOD_KINDS, action="append", help="default: all")
    options = parser.parse_args()

    requests = list(read_trace(options.trace, sizes=False))[: options.requests]
    half = len(requests) // 2
    plan = make_plan(requests[:half], options.maxsize)
    second_half = load(requests[half:], sizes=False)
    hits = sum(plan.hit_ratio(tenant) * curve.requests for tenant, curve in plan.curves.items())
    print(f"{len(plan.reserves)} of {len(plan.curves)} tenants get a reserve.")
    print(f"The plan's estimate of the hit ratio: {hits / half:.1%}")
    print("| Flood | LRU | Planned reserves | Recovery |\n| --- | ---: | ---: | ---: |")
    for flood in [None, *(options.flood or FLOOD_KINDS)]:
        result = simulate(
            second_half, options.maxsize, reserves=plan.reserves, default_reserve=0, flood=flood
        )
        lru, planned = result.own_hit_ratio("lru"), result.own_hit_ratio("reserved")
        recovery = result.recovery("reserved")
        recovered = "" if recovery is None else f"{recovery:.0%}"
        print(f"| {flood or 'none'} | {lru:.1%} | {planned:.1%} | {recovered} |")


if __name__ == "__main__":
    main()
