"""A store's time on the server, and an entry's memory, as the cache grows. See redis_backend.py."""

import statistics
from itertools import count, islice

from redis_harness import SECRET, Server, table

from fairshare_cache.redis import RedisReservedCache

SIZES = 500, 5_000, 50_000
TENANTS, ROUNDS, STORES = 100, 15, 300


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
