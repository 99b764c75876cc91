"""A hit against a plain GET and unpickle, as the caller waits for it. See redis_backend.py."""

import asyncio
import pickle
import statistics
import time
from collections.abc import Callable

import redis
import redis.asyncio
from redis_harness import SECRET, Server, judge, table

from fairshare_cache import reserved_cache
from fairshare_cache.redis import AsyncRedisReservedCache, RedisReservedCache
from fairshare_cache.simulate import Request

TARGET = 2
KEYS, ROUNDS = 200, 21
VALUE = {"id": 42, "name": "x" * 100, "tags": ["a", "b", "c"], "price": 9.5}


def run(server: Server, requests: list[Request], maxsize: int) -> str:
    client = server.client()
    client.mset({f"plain:{key}": pickle.dumps(VALUE) for key in range(KEYS)})
    rows = [
        *_synchronous_hits(client),
        asyncio.run(_asynchronous_hits(server.async_client())),
        _hits_in_a_trace(client, requests, maxsize),
    ]
    return table(["Hit", "Time", "`GET` and unpickle", "Ratio"], rows)


def _row(title: str, ours: list[float], plain: list[float]) -> list[str]:
    """The times are sums for the same number of calls, by round."""
    ratio = statistics.median(one / other for one, other in zip(ours, plain, strict=True))
    judge(f"Latency, {title}", ratio, TARGET)
    return [
        title,
        *(f"{statistics.median(each) / KEYS * 1e6:.0f} µs" for each in (ours, plain)),
        f"{ratio:.2f}",
    ]


def _synchronous_hits(client: redis.Redis) -> list[list[str]]:
    cache = RedisReservedCache(client, "hits", 10_000, secret=SECRET)

    @reserved_cache(cache=cache, tenant="org", ttl=3600, name="load")
    def load(org: str, key: int) -> object:
        return VALUE

    cache.update({("acme", key): VALUE for key in range(KEYS)})
    contenders: dict[str, Callable[[int], object]] = {
        "plain": lambda key: pickle.loads(client.get(f"plain:{key}")),
        "Mapping": lambda key: cache["acme", key],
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
    return [_row(title, ours[3:], plain[3:]) for title, ours in times.items()]


async def _asynchronous_hits(client: redis.asyncio.Redis) -> list[str]:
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
    await client.aclose()
    return _row("Async function, with a lifetime", times[load][3:], times[get][3:])


def _hits_in_a_trace(client: redis.Redis, requests: list[Request], maxsize: int) -> list[str]:
    """Unlike the steady hits above, these include the ones that change an entry's standing."""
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
    return _row(
        "Mapping, all the hits of the trace",
        *([sum(each[at : at + KEYS]) for at in rounds] for each in (ours, plain)),
    )
