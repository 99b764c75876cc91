"""What a store, an entry and a change of plan cost as the cache grows. See redis_backend.py."""

import statistics
from itertools import count, islice
from time import perf_counter

from redis_harness import SECRET, Server, table

from fairshare_cache.redis import RedisReservedCache

SIZES = 500, 5_000, 50_000
TENANTS, ROUNDS, STORES, CHANGES = 100, 15, 300, 20


def run(server: Server) -> str:
    admin, caches, memory = server.admin, {}, {}
    for size in SIZES:
        caches[size] = cache = RedisReservedCache(server.client(), f"{size}", size, secret=SECRET, timeout=60)
        cache[0, 0] = 0
        before = admin.info("memory")["used_memory"]
        for key in range(1, size):
            cache[key % TENANTS, key] = key
        memory[size] = (admin.info("memory")["used_memory"] - before) / size

    times = {size: [] for size in SIZES}
    keys = count(max(SIZES))
    for _ in range(ROUNDS):
        for size, cache in caches.items():
            admin.config_resetstat()
            for key in islice(keys, STORES):
                cache[key % TENANTS, key] = key
            times[size].append(admin.info("commandstats")["cmdstat_evalsha"]["usec"] / STORES)

    rows = []
    for size, cache in caches.items():
        stats = cache.stats()
        assert (stats.entries, stats.evictions) == (size, ROUNDS * STORES)
        ratio = statistics.median(a / b for a, b in zip(times[size], times[SIZES[0]], strict=True))
        micros = statistics.median(times[size])
        rows.append([f"{size:,}", f"{micros:.0f} µs", f"{ratio:.2f}", f"{memory[size]:.0f} bytes"])
    return table(["Entries", "A store", "Ratio to the smallest", "Memory for each entry"], rows)


def configure_tenant(server: Server) -> str:
    """The two sizes take turns, so that a busy machine slows both alike."""
    rows = []
    for shards in 1, 6:
        caches, times = {}, {}
        for named in 50, 5_000:
            options = {"reserves": dict.fromkeys(range(named), 10), "shards": shards, "timeout": 60}
            name = f"{named}-{shards}"
            caches[named] = RedisReservedCache(server.client(), name, 100_000, secret=SECRET, **options)
            caches[named].open()
            times[named] = []
        for turn in range(ROUNDS):
            for named, cache in caches.items():
                server.admin.config_resetstat()
                start = perf_counter()
                for tenant in range(CHANGES):
                    cache.configure_tenant(tenant, reserve=11 + turn)
                call = 1e6 * (perf_counter() - start)
                times[named].append((call, server.admin.info("commandstats")["cmdstat_evalsha"]["usec"]))
        for named, pairs in times.items():
            medians = (statistics.median(column) / CHANGES for column in zip(*pairs, strict=True))
            rows.append([f"{shards}", f"{named:,}", *(f"{micros:,.0f} µs" for micros in medians)])
    return table(["Shards", "Named tenants", "The whole call", "On the server"], rows)
