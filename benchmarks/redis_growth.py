"""A store's time on the server, and an entry's memory, as the cache grows. See redis_backend.py."""

import statistics
from itertools import count, islice

import redis

from fairshare_cache.redis import RedisReservedCache

TENANTS, ROUNDS, STORES, PIPELINE = 100, 21, 300, 1_000


def run(client: redis.Redis, largest: int) -> None:
    caches, memory = {}, {}
    for size in largest // 100, largest // 10, largest:
        before = client.info("memory")["used_memory"]
        caches[size] = RedisReservedCache(client, f"growth{size}", size, secret="benchmark", timeout=60)
        _fill(client, caches[size], size)
        memory[size] = (client.info("memory")["used_memory"] - before) / size

    times = {size: [] for size in caches}
    keys = count(largest)
    for _ in range(ROUNDS):
        for size, cache in caches.items():
            client.config_resetstat()
            for key in islice(keys, STORES):
                cache[key % TENANTS, key] = key
            times[size].append(client.info("commandstats")["cmdstat_evalsha"]["usec_per_call"])

    print("| Entries | A store that evicts, on the server | Ratio | Memory for each entry |")
    print("| ---: | ---: | ---: | ---: |")
    for size, cache in caches.items():
        stats = cache.stats()
        assert (stats.entries, stats.evictions) == (size, ROUNDS * STORES)
        ratio = statistics.median(a / b for a, b in zip(times[size], times[largest // 100], strict=True))
        print(
            f"| {size:,} | {statistics.median(times[size]):.0f} µs | {ratio:.2f} | {memory[size]:.0f} bytes |"
        )


def _fill(client: redis.Redis, cache: RedisReservedCache, size: int) -> None:
    """Send the cache's own store requests in a pipeline, since a million round trips take minutes."""
    cache[0, 0] = 0
    for first in range(1, size, PIPELINE):
        pipeline = client.pipeline(transaction=False)
        for key in range(first, min(first + PIPELINE, size)):
            request = next(cache._table.set((key % TENANTS, key), key))
            pipeline.execute_command("EVALSHA", request.script.sha, *request.arguments)
        pipeline.execute()
