"""A hit against a plain GET and unpickle, and the server's work for each request. See redis_backend.py."""

import asyncio
import pickle
import statistics
import time
from collections.abc import Callable

import redis
import redis.asyncio
from harness import verdict

from fairshare_cache import reserved_cache
from fairshare_cache.redis import AsyncRedisReservedCache, RedisReservedCache
from fairshare_cache.simulate import Request

TARGET = 1.6
KEYS, ROUNDS = 200, 41
TRACE_REQUESTS = 30_000
SECRET = "benchmark"
VALUE = {"id": 42, "name": "x" * 100, "tags": ["a", "b", "c"], "price": 9.5}


def run(client: redis.Redis, requests: list[Request], maxsize: int) -> None:
    client.mset({f"plain:{key}": pickle.dumps(VALUE) for key in range(KEYS)})
    print("| Hit | Time | GET and unpickle | Ratio | |\n| --- | ---: | ---: | ---: | --- |")
    _synchronous_hits(client)
    asyncio.run(_asynchronous_hits(client.connection_pool.connection_kwargs["port"]))
    _hits_in_a_trace(client, requests[:TRACE_REQUESTS], maxsize)
    print()
    _server_work(client, requests[:TRACE_REQUESTS], maxsize)


def _row(title: str, ours: list[float], plain: list[float]) -> None:
    """The times are sums for the same number of calls, by round."""
    ratio = statistics.median(one / other for one, other in zip(ours, plain, strict=True))
    times = " | ".join(f"{statistics.median(each) / KEYS * 1e6:.0f} µs" for each in (ours, plain))
    print(f"| {title} | {times} | {ratio:.2f} | {verdict(ratio, TARGET)} |", flush=True)


def _synchronous_hits(client: redis.Redis) -> None:
    cache = RedisReservedCache(client, "hits", 10_000, secret=SECRET)
    through_client = RedisReservedCache(client, "hits", 10_000, secret=SECRET, timeout=None)

    @reserved_cache(cache=cache, tenant="org", ttl=3600, name="load")
    def load(org: str, key: int) -> object:
        return VALUE

    cache.update({("acme", key): VALUE for key in range(KEYS)})
    contenders: dict[str, Callable[[int], object]] = {
        "plain": lambda key: pickle.loads(client.get(f"plain:{key}")),
        "Mapping": lambda key: cache["acme", key],
        "Mapping, with timeout=None": lambda key: through_client["acme", key],
        "Function, with a lifetime": lambda key: load("acme", key),
    }
    times = {title: [] for title in contenders}
    for _ in range(3 + ROUNDS):
        for title, read in contenders.items():
            start = time.perf_counter()
            for key in range(KEYS):
                read(key)
            times[title].append(time.perf_counter() - start)
    plain = times.pop("plain")
    for title, ours in times.items():
        _row(title, ours[3:], plain[3:])


async def _asynchronous_hits(port: int) -> None:
    client = redis.asyncio.Redis(host="127.0.0.1", port=port)

    @reserved_cache(
        cache=AsyncRedisReservedCache(client, "hits", 10_000, secret=SECRET),
        tenant="org",
        ttl=3600,
        name="load",
    )
    async def load(org: str, key: int) -> object:
        return VALUE

    async def get(org: str, key: int) -> object:
        return pickle.loads(await client.get(f"plain:{key}"))

    times = {load: [], get: []}
    for _ in range(3 + ROUNDS):
        for read, rounds in times.items():
            start = time.perf_counter()
            for key in range(KEYS):
                await read("acme", key)
            rounds.append(time.perf_counter() - start)
    _row("Async function, with a lifetime", times[load][3:], times[get][3:])
    await client.aclose()


def _hits_in_a_trace(client: redis.Redis, requests: list[Request], maxsize: int) -> None:
    """Unlike the steady hits above, these include the ones that mark an entry or earn a reserve."""
    cache = RedisReservedCache(client, "trace", maxsize, secret=SECRET)
    ours, plain = [], []
    for request in requests:
        start = time.perf_counter()
        found = cache.get((request.tenant, request.key))
        middle = time.perf_counter()
        if found is None:
            cache[request.tenant, request.key] = VALUE
            continue
        pickle.loads(client.get("plain:0"))
        plain.append(time.perf_counter() - middle)
        ours.append(middle - start)
    rounds = range(0, len(ours) - KEYS + 1, KEYS)
    _row(
        "Mapping, all the hits of a trace",
        *([sum(each[at : at + KEYS]) for at in rounds] for each in (ours, plain)),
    )


def _server_work(client: redis.Redis, requests: list[Request], maxsize: int) -> None:
    """Processor time, network included, which other processes on the machine hardly change."""
    cache = RedisReservedCache(client, "work", maxsize, secret=SECRET)

    @reserved_cache(cache=cache, tenant="org", name="load")
    def load(org: str, key: object) -> object:
        return VALUE

    def used() -> float:
        cpu = client.info("cpu")
        return cpu["used_cpu_sys"] + cpu["used_cpu_user"]

    count = len(requests) // 4
    workloads = {
        "Plain GET": (count, lambda: [client.get("plain:0") for _ in range(count)]),
        "A call from the trace": (len(requests), lambda: [load(each.tenant, each.key) for each in requests]),
        "A call that hits steadily": (count, lambda: [load("acme", key % 10) for key in range(count)]),
        "A call that misses, stores and evicts": (count, lambda: [load("scan", key) for key in range(count)]),
    }
    print("| Request | Server's processor time | One core sustains | Hits |\n| --- | ---: | ---: | ---: |")
    for title, (calls, workload) in workloads.items():
        hits, start = load.cache_info().hits, used()
        workload()
        seconds = (used() - start) / calls
        share = "" if title == "Plain GET" else f"{(load.cache_info().hits - hits) / calls:.0%}"
        print(f"| {title} | {seconds * 1e6:.0f} µs | {1 / seconds:,.0f} a second | {share} |", flush=True)
