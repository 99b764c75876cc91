"""A quiet tenant's hit while another's misses queue for the connections. See redis_backend.py."""

import asyncio
import pickle
import statistics
import time
from collections.abc import Awaitable

from redis_harness import SECRET, Server, judge, table

from fairshare_cache import reserved_cache
from fairshare_cache.redis import AsyncRedisReservedCache

TARGET = 3
MISSES, SAMPLES = 600, 60


def run(server: Server) -> str:
    ours, plain = asyncio.run(_measure(server))
    judge(f"A quiet hit behind {MISSES} misses", ours / plain, TARGET)
    row = [f"Behind {MISSES} misses", f"{ours * 1e3:.1f} ms", f"{plain * 1e3:.1f} ms", f"{ours / plain:.1f}"]
    return table(["Quiet tenant's hit", "Time", "`GET` beside it", "Ratio"], [row])


async def _measure(server: Server) -> tuple[float, float]:
    async with server.async_client() as client:
        cache = AsyncRedisReservedCache(client, "queue", 10_000, secret=SECRET, timeout=30)

        @reserved_cache(cache=cache, tenant="org", name="load")
        async def load(org: str, key: int) -> int:
            return key

        async def miss_in_turn(key: int) -> None:
            while len(samples) < SAMPLES:
                await load("loud", key := key + MISSES)

        await load("quiet", 0)
        await client.set("plain", pickle.dumps(0))
        samples: list[list[float]] = []
        flood = asyncio.gather(*map(miss_in_turn, range(MISSES)))
        while len(samples) < SAMPLES:
            await asyncio.sleep(0.005)
            samples.append(await asyncio.gather(_timed(load("quiet", 0)), _timed(client.get("plain"))))
        await flood
    ours, plain = map(statistics.median, zip(*samples, strict=True))
    return ours, plain


async def _timed(call: Awaitable[object]) -> float:
    start = time.perf_counter()
    await call
    return time.perf_counter() - start
