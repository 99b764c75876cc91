"""The cost of hits, stores and a replayed trace, as ratios to other caches in the same run.

python benchmarks/speed.py [orm-busy.csv.xz]
"""

import argparse
import asyncio
import functools
import itertools
import platform
import random
import threading
import time
from importlib.metadata import version

import async_lru
import cachebox
import cachetools
import cachetools.func
import theine
import warp_cache
from harness import BUILD, OURS, race, report

from fairshare_cache import ReservedCache, reserved_cache
from fairshare_cache.simulate import read_trace

PEERS = "cachetools", "cachebox", "theine", "async-lru", "warp_cache"
MAXSIZE = 1000
TENANTS = [f"tenant-{number}" for number in range(10)]
KEYS = [(TENANTS[number % 10], number) for number in range(MAXSIZE)]
HITS = random.Random(0).sample(KEYS, MAXSIZE) * 30  # every entry of a full cache, not one hot key


def body(org, item):
    return item


async def async_body(org, item):
    return item


def own_copy(function):
    """Copy a driver's code, so that the interpreter specialises it for one contender only."""
    return type(function)(function.__code__.replace(), function.__globals__)


def drive(driver, contenders, keys):
    return {name: functools.partial(own_copy(driver), each, keys) for name, each in contenders.items()}


def call_all(function, keys):
    for org, item in keys:
        function(org, item)


def call_next(function, batches):
    for org, item in next(batches):
        function(org, item)


async def await_all(function, keys):
    for org, item in keys:
        await function(org, item)


def call_method(instance, keys):
    for org, item in keys:
        instance.load(org, item)


def read_all(cache, keys):
    for key in keys:
        cache[key]


def store_next(cache, batches):
    for key in next(batches):
        cache[key] = 0


def memoizers():
    return {
        OURS: reserved_cache(MAXSIZE, tenant="org")(body),
        "cachetools.cached": cachetools.cached(cachetools.LRUCache(MAXSIZE))(body),
        "cachetools.func.lru_cache": cachetools.func.lru_cache(MAXSIZE)(body),
        "cachebox.cached": cachebox.cached(cachebox.LRUCache(MAXSIZE))(body),
        "theine.Memoize": theine.Memoize(MAXSIZE, None)(body),
        "warp_cache.cache": warp_cache.cache(MAXSIZE)(body),
        "functools.lru_cache": functools.lru_cache(MAXSIZE)(body),
    }


def decorator_hit(options):
    report("Decorator hit", race(drive(call_all, memoizers(), HITS), len(HITS), options.rounds))


def async_hit(options):
    contenders = {
        OURS: reserved_cache(MAXSIZE, tenant="org")(async_body),
        "cachebox.cached": cachebox.cached(cachebox.LRUCache(MAXSIZE))(async_body),
        "async_lru.alru_cache": async_lru.alru_cache(MAXSIZE)(async_body),
        "theine.Memoize": theine.Memoize(MAXSIZE, None)(async_body),
        "warp_cache.cache": warp_cache.cache(MAXSIZE)(async_body),
    }
    with asyncio.Runner() as runner:
        drivers = drive(await_all, contenders, HITS)
        runs = {name: lambda driver=driver: runner.run(driver()) for name, driver in drivers.items()}
        times = race(runs, len(HITS), options.rounds)
    report("Async hit", times)


def ttl_hit(options):
    contenders = {
        OURS: reserved_cache(MAXSIZE, tenant="org", ttl=3600)(body),
        "cachetools.func.ttl_cache": cachetools.func.ttl_cache(MAXSIZE, 3600)(body),
        "cachebox.cached": cachebox.cached(cachebox.TTLCache(MAXSIZE, 3600))(body),
        "warp_cache.cache": warp_cache.cache(MAXSIZE, ttl=3600)(body),
    }
    times = race(drive(call_all, contenders, HITS), len(HITS), options.rounds)
    report("Hit with a ttl", times)


def method_hit(options):
    class Ours:
        @reserved_cache(MAXSIZE, tenant="org")
        def load(self, org, item):
            return item

    class Theirs:
        cache = cachetools.LRUCache(MAXSIZE)

        @cachetools.cachedmethod(lambda self: self.cache)
        def load(self, org, item):
            return item

    contenders = {OURS: Ours(), "cachetools.cachedmethod": Theirs()}
    times = race(drive(call_method, contenders, HITS), len(HITS), options.rounds)
    report("Method hit", times)


def mappings():
    caches = {
        OURS: ReservedCache(MAXSIZE),
        "cachetools.LRUCache": cachetools.LRUCache(MAXSIZE),
        "cachebox.LRUCache": cachebox.LRUCache(MAXSIZE),
    }
    for cache in caches.values():
        cache.update(dict.fromkeys(KEYS, 0))
    return caches


def mapping_hit(options):
    times = race(drive(read_all, mappings(), HITS), len(HITS), options.rounds)
    report("cache[key] hit", times)


def store(options):
    keys = [(TENANTS[number % 10], number) for number in range(MAXSIZE, MAXSIZE + 20_000)]
    times = race(drive(store_next, mappings(), itertools.repeat(keys)), len(keys), options.rounds)
    report("Store with eviction", times)


def replay(options):
    if options.trace is None:
        print("Replay: skipped, because no trace was given\n")
        return
    keys = [(tenant, key) for tenant, key, _ in read_trace(options.trace, sizes=False)]
    # The contenders take turns at short slices, and each pass over the trace is then one round.
    slices = [keys[start : start + 5000] for start in range(0, len(keys), 5000)]
    runs = {
        name: functools.partial(own_copy(call_next), function, itertools.cycle(slices))
        for name, function in memoizers().items()
    }
    times = {
        name: [sum(each[start : start + len(slices)]) for start in range(0, len(each), len(slices))]
        for name, each in race(runs, len(keys), 3 * len(slices)).items()
    }
    report("Trace replayed through the decorator", times)


def threads(options):
    def in_eight_threads(function, keys):
        workers = [threading.Thread(target=call_all, args=(function, keys)) for _ in range(8)]
        for worker in workers:
            worker.start()
        for worker in workers:
            worker.join()

    rng = random.Random(0)
    skewed = [(TENANTS[item % 10], item) for item in (int(2000 * rng.random() ** 5) for _ in range(15_000))]
    for title, keys in ("all hits", HITS[:15_000]), ("skewed keys, about one miss in five", skewed):
        contenders = memoizers()
        del contenders["cachetools.cached"]  # not safe between threads without a lock
        runs = {name: functools.partial(in_eight_threads, each, keys) for name, each in contenders.items()}
        report(
            f"Eight threads, {title}",
            race(runs, 8 * len(keys), max(3, options.rounds // 5), time.perf_counter_ns),
        )


def main() -> None:
    parts = [decorator_hit, async_hit, ttl_hit, method_hit, mapping_hit, store, replay, threads]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("trace", nargs="?")
    parser.add_argument("--rounds", type=int, default=25)
    parser.add_argument("--only", nargs="+", choices=[part.__name__ for part in parts])
    options = parser.parse_args()
    peers = ", ".join(f"{name} {version(name)}" for name in PEERS)
    print(f"{BUILD}, Python {platform.python_version()}, {peers}\n")
    for part in parts:
        if not options.only or part.__name__ in options.only:
            part(options)


if __name__ == "__main__":
    main()
