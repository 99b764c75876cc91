"""Memory, growth to a million entries, the slowest single operation, and import time.

python benchmarks/scale.py
"""

import argparse
import gc
import itertools
import random
import statistics
import subprocess
import sys
import time
import tracemalloc

import cachetools
import cachetools.func
from harness import OURS, race, verdict

from fairshare_cache import ReservedCache, reserved_cache

LRU = "cachetools.LRUCache"
MAPPINGS = {OURS: ReservedCache, LRU: cachetools.LRUCache}
LARGE, LARGE_TENANTS = 1_000_000, 10_000


def keys_for(tenants: int):
    names = [f"tenant-{number}" for number in range(tenants)]
    return ((names[number % tenants], number) for number in itertools.count())


def store_all(cache, keys):
    for key in keys:
        cache[key] = 0


def use_all(cache, keys):
    """Store each key and hit it twice, so that automatic reserves are in play."""
    for key in keys:
        cache[key] = 0
        cache[key], cache[key]


def allocated(build) -> int:
    gc.collect()
    tracemalloc.start()
    kept = build()
    gc.collect()
    size, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    del kept
    return size


def memory():
    print("Bytes per entry, after the cache has turned over twice (the mapping's keys are not counted)")
    for entries in 1_000, 100_000:
        keys = list(itertools.islice(keys_for(10), 3 * entries))

        def mapping(kind, keys=keys, entries=entries):
            cache = kind(entries)
            use_all(cache, keys)
            return cache

        def memoizer(decorator, keys=keys):
            function = decorator(lambda org, item: 0)
            for org, item in keys:
                function(org, item), function(org, item), function(org, item)
            return function

        ours, theirs = (allocated(lambda kind=kind: mapping(kind)) / entries for kind in MAPPINGS.values())
        print(
            f"  {entries:7,} entries: {ours:.0f} against {theirs:.0f}, {ours / theirs:.2f} x {LRU}", end="  "
        )
        print(verdict(ours / theirs, 1.5))
        decorators = reserved_cache(entries, tenant="org"), cachetools.func.lru_cache(entries)
        ours, theirs = (allocated(lambda each=each: memoizer(each)) / entries for each in decorators)
        print(
            f"  {'as a decorator':>15}: {ours:.0f} against {theirs:.0f}, {ours / theirs:.2f} x its lru_cache"
        )


def tenant_per_key():
    print("One tenant per key, in 1,000 entries")
    for tenants in 20_000, 200_000:

        def build(tenants=tenants):
            cache = ReservedCache(1000, tenant_of=lambda key: key)
            use_all(cache, range(tenants))
            return cache

        print(f"  after {tenants:7,} tenants: {allocated(build) / 1000:,.0f} kB")


def growth():
    runs = {}
    sizes = {"small": (1_000, 10), "large": (LARGE, LARGE_TENANTS)}
    for (size, (entries, tenants)), (name, kind) in itertools.product(sizes.items(), MAPPINGS.items()):
        cache, keys = kind(entries), keys_for(tenants)
        store_all(cache, itertools.islice(keys, entries))
        batches = iter([list(itertools.islice(keys, 100_000)) for _ in range(12)])
        runs[name, size] = lambda cache=cache, batches=batches: store_all(cache, next(batches))
    gc.collect()
    gc.freeze()
    medians = {name: statistics.median(times) for name, times in race(runs, 100_000, 11).items()}
    gc.unfreeze()
    print("A store, from 1,000 entries and 10 tenants to 1,000,000 and 10,000")
    slowdown = {}
    for name in MAPPINGS:
        small, large = medians[name, "small"], medians[name, "large"]
        slowdown[name] = large / small
        print(f"  {name:20} {small:,.0f} to {large:,.0f} ns, {slowdown[name]:.2f} times")
    relative = slowdown[OURS] / slowdown[LRU]
    print(f"  {relative:.2f} x LRU's slow-down  {verdict(relative, 2)}")


def slowest():
    """Timed in processor time, so that a pause of the whole process does not count."""
    print("The slowest of 2,500,000 stores and their hits at the large size, without the collector")
    gc.disable()
    for name, kind in MAPPINGS.items():
        cache, keys, rng = kind(LARGE), keys_for(LARGE_TENANTS), random.Random(0)
        recent = list(itertools.islice(keys, LARGE))
        use_all(cache, recent)
        stores, worst, clock = [], [], time.thread_time_ns
        idle = statistics.median(-clock() + clock() for _ in range(1000))
        for position, key in enumerate(itertools.islice(keys, 2_500_000)):
            recent[position % LARGE] = key
            earlier = recent[(position - int(LARGE * rng.random() ** 4)) % LARGE]
            start = clock()
            cache[key] = 0
            middle = clock()
            cache.get(earlier), cache.get(earlier)
            end = clock()
            if position % 100 == 0:
                stores.append(middle - start - idle)
            if end - start > 500_000:
                worst.append(max(middle - start, end - middle))
        ordinary = statistics.median(stores)
        listed = ", ".join(
            f"{each / 1e6:.0f} ms ({each / ordinary:,.0f})" for each in sorted(worst)[::-1][:5]
        )
        print(f"  {name:20} {listed}; in brackets, stores of {ordinary:,.0f} ns")
        del cache
        gc.collect()
    gc.enable()


def import_time():
    print("Import time in a new interpreter")
    code = "import time; start = time.perf_counter(); import {}; print(time.perf_counter() - start)"
    times = {module: [] for module in ("fairshare_cache", "cachetools", "cachebox", "async_lru", "theine")}
    for _, module in itertools.product(range(11), times):
        times[module].append(float(subprocess.check_output([sys.executable, "-c", code.format(module)])))
    for module, seconds in times.items():
        print(f"  {module:20} {1000 * statistics.median(seconds):.0f} ms")


def main() -> None:
    parts = [memory, tenant_per_key, growth, slowest, import_time]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=[part.__name__ for part in parts])
    only = parser.parse_args().only
    for part in parts:
        if not only or part.__name__ in only:
            part()
            print(flush=True)


if __name__ == "__main__":
    main()
