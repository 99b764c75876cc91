"""The quiet tenants' latency in the example services, on PostgreSQL, while one tenant exports.

python benchmarks/service.py                                       # under six minutes
python benchmarks/service.py --server async --only ours --seconds 3

It starts PostgreSQL and Redis itself. The method is in docs/performance.md.
"""

import argparse
import asyncio
import itertools
import math
import random
import shutil
import statistics
import time
from dataclasses import dataclass, field
from typing import NamedTuple

import psutil
from harness import BUILD, verdict
from redis_harness import Server, table
from service_harness import THREADS, Service, gunicorn, serve, uvicorn

from examples.catalogue import CONNECTIONS
from tests import postgres

QUIET, EXPORTER = [f"tenant-{number}" for number in range(8)], "exporter"
POPULAR, POPULAR_SHARE = 15, 0.8  # each quiet tenant's popular products, and their share of its requests
PRODUCTS = 200_000  # the other products are asked for once
SLOWDOWN_TARGET, RATE_TARGET = 1.5, 0.9


class Variant(NamedTuple):
    """service_apps.py builds these. The limit "example" is the example service's own semaphore."""

    title: str
    limit: str | None = None
    lru: bool = False
    redis: bool = False


SERVERS = {
    "async": (
        "FastAPI under uvicorn",
        uvicorn("service_apps:fastapi_app"),
        [
            Variant("async-lru", lru=True),
            Variant("async-lru, one semaphore", "shared", lru=True),
            Variant("async-lru, a semaphore of 5 for each tenant", "own", lru=True),
            Variant("Ours"),
            Variant("Ours, `max_loads`", "example"),
            Variant("Ours on Redis", redis=True),
            Variant("Ours on Redis, `max_loads`", "example", redis=True),
        ],
    ),
    "threads": (
        f"Flask under gunicorn, {THREADS} threads",
        gunicorn("service_apps:flask_app"),
        [
            Variant("`lru_cache`", lru=True),
            Variant("`lru_cache`, one semaphore", "shared", lru=True),
            Variant("Ours"),
            Variant("Ours, `max_loads` alone", "slots"),
            Variant("Ours, `max_loads`, `max_waiting`", "example"),
            Variant("Ours on Redis", redis=True),
            Variant("Ours on Redis, `max_loads`, `max_waiting`", "example", redis=True),
        ],
    ),
}


@dataclass
class Phase:
    """What was seen in one stretch of time, calm or under the export."""

    latencies: list[float] = field(default_factory=list)  # a quiet request that was refused took for ever
    lags: list[float] = field(default_factory=list)  # how late each was sent
    hits: int = 0
    export_rate: float = 0
    refusal_rate: float = 0
    pool_use: float = 0
    processor_use: tuple[float, ...] = ()  # the service's and the client's, of a core, and the machine's


def p99(values: list[float]) -> float:
    return sorted(values)[math.ceil(0.99 * len(values)) - 1]


class Traffic:
    """Sends one service its requests. The quiet ones are the same, at the same times, for every service."""

    def __init__(self, service: Service, options: argparse.Namespace) -> None:
        self.service, self.options = service, options
        self.rare_ids, self.export_ids = itertools.count(POPULAR), itertools.count()
        self.queries = {}  # how long each took, by when it started
        self.exported = self.refused = 0
        self.exporting = False

    async def run(self) -> tuple[Phase, Phase]:
        await asyncio.gather(*map(self.warm, QUIET))
        calm = await self.measure(self.options.seconds)
        async with asyncio.TaskGroup() as group:
            self.exporting = True
            for seed in range(self.options.tasks):
                group.create_task(self.export(random.Random(seed)))
            settling = max(2, self.options.tasks * self.options.query_ms / 1000 / CONNECTIONS)
            group.create_task(self.measure(settling, seed=1))  # not counted, since the queue is still growing
            await asyncio.sleep(settling)
            busy = await self.measure(self.options.seconds)
            self.exporting = False
        self.service.disconnect()
        return calm, busy

    async def warm(self, tenant: str) -> None:
        for product_id in [*range(POPULAR)] * 3:
            await self.get(tenant, product_id)

    async def get(self, tenant: str, product_id: int) -> dict | None:
        if (product := await self.service.get(tenant, product_id)) is not None:
            self.queries[product["started"]] = product["seconds"]
        return product

    async def export(self, rng: random.Random) -> None:
        await asyncio.sleep(rng.random())
        product_id = next(self.export_ids)
        while self.exporting:
            if await self.get(EXPORTER, product_id) is None:
                self.refused += 1
                await asyncio.sleep(self.options.retry * rng.uniform(1, 1.5))
            else:
                self.exported += 1
                product_id = next(self.export_ids)

    async def request(self, phase: Phase, due: float, tenant: str, product_id: int) -> None:
        phase.lags.append(time.perf_counter() - due)
        sent = time.time()
        product = await self.get(tenant, product_id)
        phase.latencies.append(math.inf if product is None else time.perf_counter() - due)
        phase.hits += product is not None and product["started"] < sent

    async def measure(self, seconds: float, seed: int = 0) -> Phase:
        """Send quiet requests at random times, whether or not the service keeps up."""
        phase, rng = Phase(), random.Random(seed)
        offsets = sorted(rng.uniform(0, seconds) for _ in range(math.ceil(self.options.rate * seconds)))
        server = psutil.Process(self.service.pid)
        processes = [server, *server.children()]

        def counts():
            used = sum(sum(process.cpu_times()[:2]) for process in processes)
            return self.exported, self.refused, used, time.process_time()

        psutil.cpu_percent()
        before, began, start = counts(), time.time(), time.perf_counter()
        async with asyncio.TaskGroup() as group:
            for offset in offsets:
                await asyncio.sleep(start + offset - time.perf_counter())
                product_id = rng.randrange(POPULAR) if rng.random() < POPULAR_SHARE else next(self.rare_ids)
                group.create_task(self.request(phase, start + offset, rng.choice(QUIET), product_id))
            elapsed = time.perf_counter() - start
            rates = [(now - then) / elapsed for now, then in zip(counts(), before, strict=True)]
            phase.export_rate, phase.refusal_rate, *use = rates
            phase.processor_use = *use, psutil.cpu_percent() / 100
        held = sum(length for at, length in self.queries.items() if began <= at + length < began + elapsed)
        phase.pool_use = held / elapsed / CONNECTIONS
        return phase


def create_products(database: postgres.Postgres) -> None:
    with database.connect() as connection:
        connection.execute("CREATE TABLE products (tenant text, id int, name text)")
        fill = "INSERT INTO products SELECT %s, id, 'Product ' || id FROM generate_series(0, %s::int) id"
        for tenant in QUIET:
            connection.execute(fill, (tenant, PRODUCTS // 10))
        connection.execute(fill, (EXPORTER, PRODUCTS))
        connection.execute("ALTER TABLE products ADD PRIMARY KEY (tenant, id)")
        connection.execute("VACUUM ANALYZE products")


def report(title: str, results: dict[Variant, tuple[Phase, Phase]]) -> None:
    rows, checks, verdicts = [], [], []
    plain_rates = {(each.lru, each.redis): results[each][1].export_rate for each in results if not each.limit}
    for variant, (calm, busy) in results.items():
        slowdown = p99(busy.latencies) / p99(calm.latencies)
        times = p99(calm.latencies), p99(busy.latencies)
        rate = f"{busy.export_rate:.0f}"
        if variant.limit and (plain_rate := plain_rates.get((variant.lru, variant.redis))):
            kept = busy.export_rate / plain_rate
            rate += f" ({kept:.0%})"
            if variant.limit == "example":
                met = "met" if kept >= RATE_TARGET else "MISSED"
                verdicts.append(
                    f"{variant.title}: p99 {slowdown:.2f} times calm, {verdict(slowdown, SLOWDOWN_TARGET)}; "
                    f"export {kept:.0%}, target {RATE_TARGET:.0%}: {met}"
                )
        ratios = [f"{phase.hits / len(phase.latencies):.0%}" for phase in (calm, busy)]
        rows.append(
            [variant.title, *(f"{1000 * each:,.0f} ms" for each in times), f"{slowdown:.2f}", ratios[1], rate]
        )
        checks.append(
            [
                variant.title,
                f"{len(busy.latencies):,}",
                ratios[0],
                " / ".join(f"{1000 * statistics.median(phase.latencies):,.1f}" for phase in (calm, busy)),
                f"{busy.pool_use:.0%}",
                " / ".join(f"{each:.0%}" for each in busy.processor_use),
                " / ".join(f"{1000 * p99(phase.lags):.1f}" for phase in (calm, busy)),
                f"{busy.refusal_rate:.0f}",
            ]
        )
    headings = [title, "p99, calm", "p99, export", "Ratio", "Hits, export", "Exported a second"]
    print("", table(headings, rows), sep="\n")
    headings = ["Checks", "Samples", "Hits, calm", "Median ms, calm / export", "Pool in use"]
    headings += ["CPU: service / client / machine", "Sent late, p99 ms, calm / export", "429s a second"]
    print("", table(headings, checks), "", *verdicts, sep="\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--server", choices=SERVERS, help="only this kind")
    parser.add_argument("--only", default="", help="only the rows with this in their title, such as redis")
    parser.add_argument("--seconds", type=float, default=8, help="of calm, and of export, for each row")
    parser.add_argument("--rate", type=float, default=100, help="the quiet tenants' requests a second")
    parser.add_argument("--tasks", type=int, default=200, help="the export's requests at once")
    parser.add_argument("--query-ms", type=float, default=80, help="a query's mean time")
    parser.add_argument(
        "--retry", type=float, default=1, help="the export's least wait after a 429, in seconds"
    )
    options = parser.parse_args()
    if min(options.seconds, options.rate, options.tasks, options.query_ms) <= 0:
        parser.error("--seconds, --rate, --tasks and --query-ms must be above 0")
    if postgres.PROGRAM is None or shutil.which("redis-server") is None:
        parser.error("it needs Debian's postgresql and redis-server")
    print(f"{BUILD}, on {psutil.cpu_count()} cores. Pool: {CONNECTIONS}. Queries: {options.query_ms:g} ms.")
    print("The pool is the bottleneck if it is nearly all in use, and no processor is.", flush=True)

    with postgres.Postgres() as database, Server() as redis:
        create_products(database)
        setup = {
            "postgres": f"host={database.host} port=5432 user=postgres dbname=postgres",
            "tenants": [*QUIET, EXPORTER],
            "query_seconds": options.query_ms / 1000,
        }
        for kind in [options.server] if options.server else SERVERS:
            title, command, variants = SERVERS[kind]
            results = {}
            for variant in variants:
                if options.only.lower() in variant.title.lower():
                    redis.admin.flushall()
                    own = variant._asdict() | {"redis": variant.redis and redis.url}
                    with serve(command, setup | own) as service:
                        results[variant] = asyncio.run(Traffic(service, options).run())
            if results:
                report(title, results)


if __name__ == "__main__":
    main()
