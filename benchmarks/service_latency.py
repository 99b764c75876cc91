"""Latency of the FastAPI example across expiries, with a slow source, with and without `refresh_after`.

python benchmarks/service_latency.py
"""

import argparse
import asyncio
import contextlib
import json
import os
import random
import statistics
import time

from service import serve

SOURCE_SECONDS, TTL, REFRESH_AFTER = 0.3, 10, 8
TENANTS, PRODUCTS = ("acme", "globex", "initech"), 1
VARIANTS = {
    "ttl alone": {},
    "refresh_after": {"refresh_after": REFRESH_AFTER},
    "refresh_after and background": {"refresh_after": REFRESH_AFTER, "background": True},
}


def slow_app():
    """The example's app, with a slow database and the decorator's options from the environment."""
    import fastapi_service as service

    from fairshare_cache import reserved_cache

    body = service.load_product.__wrapped__

    @reserved_cache(tenant=service.tenant, cache=service.cache, ttl=TTL, **json.loads(os.environ["OPTIONS"]))
    async def load_product(product_id):
        await asyncio.sleep(SOURCE_SECONDS)
        return await body(product_id)

    service.load_product = load_product
    return service.app


class Service:
    """Times requests, each on a connection that is free, so that a slow reply holds up no other."""

    def __init__(self, port: int) -> None:
        self.port = port
        self.idle = []
        self.seconds = []

    async def request(self, tenant: str, product: int) -> None:
        start = time.perf_counter()
        reader, writer = (
            self.idle.pop(0) if self.idle else await asyncio.open_connection("127.0.0.1", self.port)
        )
        writer.write(f"GET /products/{product} HTTP/1.1\r\nHost: x\r\nX-Tenant: {tenant}\r\n\r\n".encode())
        if not (await reader.readuntil(b"}")).startswith(b"HTTP/1.1 200"):
            raise RuntimeError("the service refused a request")
        self.seconds.append(time.perf_counter() - start)
        self.idle.append((reader, writer))


async def drive(services: list[Service], rate: float, seconds: float) -> None:
    """Send every service the same requests at the same random times, whether or not it keeps up."""
    keys = [(tenant, product) for tenant in TENANTS for product in range(PRODUCTS)]
    await asyncio.gather(*[service.request(*key) for service in services for key in keys])
    for service in services:
        service.seconds.clear()  # the first loads are slow whatever the options
    rng, due = random.Random(0), time.perf_counter()
    end = due + seconds
    async with asyncio.TaskGroup() as group:
        while (due := due + rng.expovariate(rate)) < end:
            await asyncio.sleep(due - time.perf_counter())
            key = rng.choice(keys)
            for service in rng.sample(services, len(services)):
                group.create_task(service.request(*key))
    for service in services:
        for _, writer in service.idle:
            writer.close()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--rate", type=float, default=50, help="requests a second, to each service")
    arguments = parser.parse_args()
    with contextlib.ExitStack() as stack:
        app = "--factory", "service_latency:slow_app", "--timeout-keep-alive", "600"
        services = {
            name: Service(stack.enter_context(serve(*app, OPTIONS=json.dumps(options))))
            for name, options in VARIANTS.items()
        }
        asyncio.run(drive(list(services.values()), arguments.rate, arguments.seconds))
    print(
        f"A source of {SOURCE_SECONDS * 1000:g} ms, ttl={TTL}, refresh_after={REFRESH_AFTER}. Milliseconds:"
    )
    print(f"{'':30}{'median':>8}{'99%':>8}{'99.9%':>8}  took over half the source's time")
    for name, service in services.items():
        thousandths = statistics.quantiles(service.seconds, n=1000)
        figures = "".join(f"{1000 * thousandths[index]:8.1f}" for index in (499, 989, 998))
        slow = sum(each > SOURCE_SECONDS / 2 for each in service.seconds)
        print(f"{name:30}{figures}  {slow:,} of {len(service.seconds):,}")


if __name__ == "__main__":
    main()
