"""A pool of database connections on a simulated clock, so its latencies are the same on any machine."""

import asyncio
import contextlib
import random
import selectors
from collections.abc import Hashable, Sequence

from fairshare_cache import FairSemaphore

CONNECTIONS = 10
QUERY_MS = 10  # on average: each takes from a half to one and a half times this
FLOOD_TASKS = 200
QUIET_RATE = 200  # requests a second, which leaves the flood about four queries for each
QUIET_TENANTS = 8
SAMPLES = 1_000


class Clock(selectors.SelectSelector):
    """Moves the time on when the event loop would sleep."""

    now = 0.0

    def select(self, timeout=None):
        self.now += timeout
        return []


class SimulatedLoop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        self.clock = Clock()
        super().__init__(self.clock)

    def time(self) -> float:
        return self.clock.now


def slow_request_ms(hits: Sequence[bool], *, flood: bool, fair: bool) -> float:
    """The 99th percentile of the quiet tenants' latency, given which of their requests hit the cache."""
    with asyncio.Runner(loop_factory=SimulatedLoop) as runner:
        seconds = runner.run(latencies(random.Random(0).choices(hits, k=SAMPLES), flood, fair))
    return 1000 * sorted(seconds)[SAMPLES * 99 // 100]


async def latencies(hits: Sequence[bool], flood: bool, fair: bool) -> list[float]:
    rng, now = random.Random(0), asyncio.get_running_loop().time
    pool = asyncio.Semaphore(CONNECTIONS)  # first come, first served, as pools are
    turn = FairSemaphore(CONNECTIONS).slot if fair else contextlib.nullcontext

    async def query(tenant: Hashable) -> float:
        start = now()
        async with turn(tenant), pool:
            await asyncio.sleep(QUERY_MS / 1000 * rng.uniform(0.5, 1.5))
        return now() - start

    async def export() -> None:
        while flood:
            await query("noisy")

    exporters = [asyncio.create_task(export()) for _ in range(FLOOD_TASKS)]
    misses = []
    for hit in hits:
        await asyncio.sleep(rng.expovariate(QUIET_RATE))
        if not hit:
            misses.append(asyncio.create_task(query(rng.randrange(QUIET_TENANTS))))
    seconds = [0.0] * sum(hits) + await asyncio.gather(*misses)
    flood = False
    await asyncio.gather(*exporters)
    return seconds
