"""Hit ratios against LRU's on real traces: with no reserves, and with automatic ones under floods.

python benchmarks/fairness.py orm-busy.csv.xz web07.csv.xz bu-users.csv.xz bu-sites.csv.xz
"""

import argparse
import itertools
import random
import statistics
from pathlib import Path

from cachetools import LRUCache

from fairshare_cache import ReservedCache
from fairshare_cache.simulate import FLOOD_KINDS, flooded, read_trace

FLOOD = object()


def hit_ratio(cache, requests, warmup: int) -> float:
    """The hit ratio of the trace's own requests after the warm-up."""
    hits = []
    for tenant, key, _ in requests:
        hit = cache.get((tenant, key)) is not None
        if not hit:
            cache[tenant, key] = True
        if isinstance(tenant, str):
            hits.append(hit)
    return statistics.fmean(hits[warmup:])


def spread(requests, names: int | None):
    """Divide the flood among tenants by key, or give each key a tenant of its own."""
    for tenant, key, size in requests:
        yield (tenant if tenant is not FLOOD else (FLOOD, key % names if names else key)), key, size


def compare_without_reserves(traces) -> None:
    print("Misses over LRU's with default_reserve=0, whole traces")
    ratios = []
    for (name, requests), size in itertools.product(traces.items(), (500, 2500)):
        ours = hit_ratio(ReservedCache(size, default_reserve=0, seed=0), requests, 0)
        ratios.append((1 - ours) / (1 - hit_ratio(LRUCache(size), requests, 0)))
        print(f"  {name:10} {size:5} {ratios[-1]:.3f}", flush=True)
    print(f"  geometric mean   {statistics.geometric_mean(ratios):.3f}")


def compare_under_floods(requests, maxsize: int, seeds: int, names: int | None) -> str:
    warmup = len(requests) // 5

    def both(traffic) -> tuple[float, float]:
        ours = [hit_ratio(ReservedCache(maxsize, seed=seed), traffic, warmup) for seed in range(seeds)]
        return statistics.fmean(ours), hit_ratio(LRUCache(maxsize), traffic, warmup)

    ours, calm = both(requests)
    cells, recoveries = [f"calm {ours:.3f}/{calm:.3f}"], []
    for kind in FLOOD_KINDS:
        ours, lru = both(list(spread(flooded(requests, kind, maxsize, warmup, tenant=FLOOD), names)))
        recoveries.append((ours - lru) / (calm - lru))
        cells.append(f"{kind} {ours:.3f}/{lru:.3f} {recoveries[-1]:4.0%}")
    return " | ".join([*cells, f"mean {statistics.fmean(recoveries):.0%}"])


def compare_on_hard_cases(maxsize: int) -> None:
    """Made-up traffic with no flood, on which protecting tenants costs hits."""
    rng, count = random.Random(0), 40 * maxsize
    cases = {
        "tenants take turns": [
            (str(n // (4 * maxsize)), rng.randrange(maxsize * 9 // 10), 1) for n in range(count)
        ],
        "20 skewed tenants": [
            (str(int(20 ** rng.random())), int((2 * maxsize) ** rng.random()), 1) for _ in range(count)
        ],
    }
    print("Hit ratio with automatic reserves, with default_reserve=0, and of LRU")
    for name, requests in cases.items():
        caches = [ReservedCache(maxsize, default_reserve=each, seed=0) for each in ("auto", 0)]
        print(
            f"  {name:20}", *(f"{hit_ratio(each, requests, 0):.3f}" for each in [*caches, LRUCache(maxsize)])
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("traces", nargs="+", type=Path)
    parser.add_argument("--only", choices=["no-reserves", "floods", "spread", "hard"])
    parser.add_argument("--maxsize", type=int, default=1000)
    parser.add_argument("--skip", type=int, default=0, help="requests before the 100,000 that are flooded")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    traces = {path.name.partition(".")[0]: list(read_trace(path, sizes=False)) for path in options.traces}
    parts = {name: requests[options.skip : options.skip + 100_000] for name, requests in traces.items()}

    if options.only in (None, "no-reserves"):
        compare_without_reserves(traces)
    if options.only in (None, "floods"):
        print(f"Automatic reserves at maxsize={options.maxsize}: hit ratio ours/LRU, and recovery")
        for name, requests in parts.items():
            print(
                f"  {name:10}", compare_under_floods(requests, options.maxsize, options.seeds, 1), flush=True
            )
    if options.only in (None, "spread"):
        name, requests = next(iter(parts.items()))
        print(f"The same on {name}, with the flood spread over many tenants")
        for names in 10, 100, None:
            result = compare_under_floods(requests, options.maxsize, options.seeds, names)
            print(f"  {names or 'one a key':<10}", result, flush=True)
    if options.only in (None, "hard"):
        compare_on_hard_cases(options.maxsize)


if __name__ == "__main__":
    main()
