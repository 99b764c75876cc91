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

from service_harness import Service, serve, uvicorn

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

    @reserved_cache(tenant=service.tenant, cache=service.cache, ttl=TTL, **json.loads(os.environ["SETUP"]))
    async def load_product(product_id):
        await asyncio.sleep(SOURCE_SECONDS)
        return await body(product_id)

    service.load_product = load_product
    return service.app


async def drive(services: list[Service], rate: float, seconds: float) -> list[list[float]]:
    """Send every service the same requests at the same random times. Return the latencies of each."""
    keys = [(tenant, product) for tenant in TENANTS for product in range(PRODUCTS)]
    # The first loads are slow whatever the options.
    await asyncio.gather(*[service.get(*key) for service in services for key in keys])
    latencies = {service: [] for service in services}

    async def request(service: Service, key: tuple[str, int]) -> None:
        start = time.perf_counter()
        await service.get(*key)
        latencies[service].append(time.perf_counter() - start)

    rng, due = random.Random(0), time.perf_counter()
    end = due + seconds
    async with asyncio.TaskGroup() as group:
        while (due := due + rng.expovariate(rate)) < end:
            await asyncio.sleep(due - time.perf_counter())
            key = rng.choice(keys)
            for service in rng.sample(services, len(services)):
                group.create_task(request(service, key))
    for service in services:
        service.disconnect()
    return list(latencies.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--rate", type=float, default=50, help="requests a second, to each service")
    arguments = parser.parse_args()
    with contextlib.ExitStack() as stack:
        command = uvicorn("service_latency:slow_app")
        services = [stack.enter_context(serve(command, options)) for options in VARIANTS.values()]
        latencies = asyncio.run(drive(services, arguments.rate, arguments.seconds))
    print(
        f"A source of {SOURCE_SECONDS * 1000:g} ms, ttl={TTL}, refresh_after={REFRESH_AFTER}. Milliseconds:"
    )
    print(f"{'':30}{'median':>8}{'99%':>8}{'99.9%':>8}  took over half the source's time")
    for name, seconds in zip(VARIANTS, latencies, strict=True):
        thousandths = statistics.quantiles(seconds, n=1000)
        figures = "".join(f"{1000 * thousandths[index]:8.1f}" for index in (499, 989, 998))
        slow = sum(each > SOURCE_SECONDS / 2 for each in seconds)
        print(f"{name:30}{figures}  {slow:,} of {len(seconds):,}")


if __name__ == "__main__":
    main()
