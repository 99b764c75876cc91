"""Memory, growth to a million entries, the slowest single operation, and import time.

python benchmarks/scale.py
"""

import argparse
import gc
import heapq
import itertools
import random
import statistics
import subprocess
import sys
import time
import tracemalloc

import cachetools
from harness import BUILD, OURS, race, ratio, verdict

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


def read_through(cache, keys):
    for key in keys:
        if cache.get(key) is None:
            cache[key] = 0


def scan(entries):
    return [("scanner", number) for number in range(4 * entries)]


def mixed(entries):
    """A loud tenant and ten quiet ones, so that all four rooms evict and keep ghosts."""
    rng, names = random.Random(0), [f"tenant-{number}" for number in range(10)]
    return [
        ("loud", rng.randrange(3 * entries))
        if step % 2
        else (names[step // 2 % 10], rng.randrange(entries // 4))
        for step in range(12 * entries)
    ]


def memory():
    print("Bytes per entry, without its key and value")
    for traffic, entries in itertools.product((scan, mixed), (1_000, 10_000, 100_000)):
        keys = traffic(entries)

        def build(kind, keys=keys, entries=entries):
            cache = kind(entries)
            read_through(cache, keys)
            return cache

        ours, theirs = (allocated(lambda kind=kind: build(kind)) / entries for kind in MAPPINGS.values())
        print(
            f"  {traffic.__name__:5} {entries:7,}: {ours:.0f} against {theirs:.0f}, {ours / theirs:.2f} x LRU"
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
    print(f"  {relative:.2f} x LRU's slow-down")


def long_tail(entries, requests):
    """Tenants by Zipf's law, of which far more come by than the cache has places."""
    rng, tenants = random.Random(0), range(20 * entries)
    names = rng.choices(tenants, [1 / (rank + 1) for rank in tenants], k=requests)
    return [(name, rng.randrange(5)) for name in names]


def equal_share():
    print("A request with default_reserve=5, once long-tailed tenants are as many as the places")
    batch, rounds = 10_000, 9
    for entries in 1_000, 10_000:
        keys, runs = long_tail(entries, 10 * entries + batch * (rounds + 1)), {}
        for name, reserve in (OURS, 5), ("default", "auto"):
            cache, rest = ReservedCache(entries, default_reserve=reserve, seed=0), iter(keys)
            read_through(cache, itertools.islice(rest, 10 * entries))
            runs[name] = lambda cache=cache, rest=rest: read_through(cache, itertools.islice(rest, batch))
        times = race(runs, batch, rounds)
        cost = ratio(times, "default")
        print(f"  {entries:7,}: {statistics.median(times[OURS]):,.0f} ns, {cost:.2f} x the default,", end=" ")
        print(verdict(cost, 3))


def configure_tenant():
    print("configure_tenant, from 50 named tenants to 5,000, beside as many unnamed ones")
    calls = 2000
    for default_reserve in "auto", 5:
        runs = {}
        for name, tenants in ("few", 50), (OURS, 5000):
            names = [f"tenant-{number}" for number in range(2 * tenants)]
            reserves = dict.fromkeys(names[:tenants], 2)
            cache = ReservedCache(20 * tenants, reserves=reserves, default_reserve=default_reserve)
            use_all(cache, itertools.product(names, range(10)))
            changes = zip(itertools.cycle(reserves), itertools.cycle([1, 2, 3]))
            runs[name] = lambda cache=cache, changes=changes: [
                cache.configure_tenant(tenant, reserve=reserve)
                for tenant, reserve in itertools.islice(changes, calls)
            ]
        times = race(runs, calls, 9)
        few, many, cost = statistics.median(times["few"]), statistics.median(times[OURS]), ratio(times, "few")
        print(
            f"  default_reserve={default_reserve!r:6} {few:,.0f} to {many:,.0f} ns, {cost:.2f} times,",
            end=" ",
        )
        print(verdict(cost, 2))


def batches():
    def load(org, ids):
        return dict.fromkeys(ids, 0)

    print("A warm batch of 100, against 100 single hits")
    many, one = (
        reserved_cache(tenant="org", batch="ids")(load),
        reserved_cache(tenant="org")(lambda org, each: 0),
    )
    ids = list(range(100))
    contenders = {
        OURS: lambda: [many("a", ids) for _ in range(200)],
        "single": lambda: [[one("a", each) for each in ids] for _ in range(200)],
    }
    measured = ratio(race(contenders, 200, 15), "single")
    print(f"  {measured:5.2f} x  {verdict(measured, 1.5)}")

    print("A cold batch, for each item")
    for size in 1000, 10_000, 100_000:
        cold = reserved_cache(size, tenant="org", batch="ids")(load)
        times = race(
            {OURS: lambda cold=cold, size=size: (cold.cache_clear(), cold("a", range(size)))}, size, 5
        )
        cold.cache_clear()
        tracemalloc.start()
        cold("a", range(size))
        peak = tracemalloc.get_traced_memory()[1] / size
        tracemalloc.stop()
        print(
            f"  {size:7,} items: {statistics.median(times[OURS]):6,.0f} ns, and {peak:.0f} bytes at the peak"
        )


def slowest():
    """Timed in processor time, so that a pause of the whole process does not count."""
    print("The slowest lookups and stores, with one tenant per key in 200,000 entries and no collector")
    entries, clock = 200_000, time.thread_time_ns
    caches = {
        "automatic": lambda: ReservedCache(entries, tenant_of=abs, seed=0),
        "default_reserve=0": lambda: ReservedCache(entries, tenant_of=abs, default_reserve=0, seed=0),
        LRU: lambda: cachetools.LRUCache(entries),
    }
    gc.disable()
    for name, new_cache in caches.items():
        cache, rng, stores, worst = new_cache(), random.Random(0), [], []
        store_all(cache, range(entries))
        for _ in range(3 * entries):
            key = rng.randrange(2 * entries)
            start = clock()
            found = cache.get(key)
            middle = clock()
            if found is None:
                cache[key] = 0
                stores.append(clock() - middle)
            if middle - start > 100_000:
                worst.append(middle - start)
        ordinary = statistics.median(stores)
        pauses = heapq.nlargest(12, worst + stores)
        print(f"  {name:20} {pauses[0] / 1e6:.0f} ms; in stores of {ordinary:,.0f} ns:", end=" ")
        print(", ".join(f"{each / ordinary:,.0f}" for each in pauses))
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
    parts = [memory, tenant_per_key, growth, equal_share, configure_tenant, batches, slowest, import_time]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=[part.__name__ for part in parts])
    only = parser.parse_args().only
    print(f"{BUILD}\n")
    for part in parts:
        if not only or part.__name__ in only:
            part()
            print(flush=True)


if __name__ == "__main__":
    main()
