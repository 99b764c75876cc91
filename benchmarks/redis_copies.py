"""Local copies: the time and the requests that hits take, and the effect on misses. See redis_backend.py."""

import asyncio
import pickle
import statistics
import time
from collections.abc import Awaitable, Callable
from typing import Any

from redis_fairness import own_hits
from redis_harness import SECRET, Server, judge, table
from redis_speed import KEYS, VALUE

from fairshare_cache import ReservedCache, reserved_cache
from fairshare_cache.redis import AsyncRedisReservedCache, RedisReservedCache
from fairshare_cache.simulate import FLOOD_KINDS, Request, flooded

TARGET = 0.35
MAX_STALENESS = 0.1
SHARDS = 2
ROUNDS, SECONDS = 5, 0.3  # of a round, which has several catch-ups in it
OPTIONS = {"secret": SECRET, "shards": SHARDS, "local_maxsize": 1_000, "max_staleness": MAX_STALENESS}

Pass = Callable[[], Awaitable[object]]
"""Reads each key once."""


def hits(server: Server) -> str:
    headings = [
        "Local hit",
        "Time",
        "`GET` and unpickle",
        "Ratio",
        "Requests for each shard and `max_staleness`",
    ]
    return table(headings, asyncio.run(_hits(server)))


async def _hits(server: Server) -> list[list[str]]:
    client, async_client = server.client(), server.async_client()
    cache = RedisReservedCache(client, "hits", 10_000, **OPTIONS)
    client.mset({f"plain:{key}": pickle.dumps(VALUE) for key in range(KEYS)})
    cache.update({("acme", key): VALUE for key in range(KEYS)})

    @reserved_cache(cache=cache, tenant="org", ttl=3600, name="load")
    def load(org: str, key: int) -> object:
        return VALUE

    @reserved_cache(
        cache=AsyncRedisReservedCache(async_client, "hits", 10_000, **OPTIONS),
        tenant="org",
        ttl=3600,
        name="load",
    )
    async def load_async(org: str, key: int) -> object:
        return VALUE

    async def plain() -> object:
        return [pickle.loads(client.get(f"plain:{key}")) for key in range(KEYS)]

    async def mapping() -> object:
        return [cache["acme", key] for key in range(KEYS)]

    async def function() -> object:
        return [load("acme", key) for key in range(KEYS)]

    async def plain_async() -> object:
        return [pickle.loads(await async_client.get(f"plain:{key}")) for key in range(KEYS)]

    async def function_async() -> object:
        return [await load_async("acme", key) for key in range(KEYS)]

    rows = [
        await _row(server, "Mapping", mapping, plain),
        await _row(server, "Function, with a lifetime", function, plain),
        await _row(server, "Async function, with a lifetime", function_async, plain_async),
    ]
    await async_client.aclose()
    return rows


async def _row(server: Server, title: str, ours: Pass, plain: Pass) -> list[str]:
    await _round(ours)
    rounds = [(await _round(ours), await _round(plain)) for _ in range(ROUNDS)]
    ratio = statistics.median(one / other for one, other in rounds)
    judge(f"Local hit, {title}", ratio, TARGET)
    scripts, start = server.scripts_run(), time.perf_counter()
    for _ in range(ROUNDS):
        await _round(ours)
    requests = (server.scripts_run() - scripts) / SHARDS / ((time.perf_counter() - start) / MAX_STALENESS)
    judge(f"Requests, {title}", requests, 1.5)
    times = [f"{statistics.median(each) * 1e6:.1f} µs" for each in zip(*rounds, strict=True)]
    return [title, *times, f"{ratio:.2f}", f"{requests:.1f}"]


async def _round(read: Pass) -> float:
    """The seconds for each key."""
    start, passes = time.perf_counter(), 0
    while (spent := time.perf_counter() - start) < SECONDS:
        await read()
        await asyncio.sleep(0)
        passes += 1
    return spent / passes / KEYS


def misses(server: Server, requests: list[Request], maxsize: int) -> str:
    """Copies have a tenth of the room, so that they add little to it. Floods are as in redis_fairness.py."""
    rows = [_misses(server, "None", requests, maxsize, 0)]
    for kind in FLOOD_KINDS:
        few = requests[:3_000]
        warmup = len(few) // 5
        rows.append(_misses(server, f"`{kind}`", list(flooded(few, kind, 300, warmup)), 300, warmup))
    return table(
        ["Flood", "Misses in process", "On Redis", "With local copies", "Hits that were local"], rows
    )


def _misses(server: Server, flood: str, requests: list[Request], maxsize: int, warmup: int) -> list[str]:
    options: dict[str, Any] = {"secret": SECRET, "seed": 0, "timeout": 60}
    caches = [
        ReservedCache(maxsize, seed=0),
        RedisReservedCache(server.client(), f"plain {flood}", maxsize, **options),
        copying := RedisReservedCache(
            server.client(), flood, maxsize, local_maxsize=maxsize // 10, **options
        ),
    ]
    counts = [own_hits(cache, requests)[warmup:].count(False) for cache in caches]
    judge(f"Misses with local copies, flood {flood}", counts[2] / counts[1 if warmup else 0], 1.01)
    share = copying.health().local_hits / copying.stats().hits
    copying.close()
    return [flood, *(f"{count:,}" for count in counts), f"{share:.0%}"]
