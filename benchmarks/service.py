"""Requests per second of the FastAPI example, beside the same service on async-lru.

python benchmarks/service.py
"""

import argparse
import asyncio
import contextlib
import os
import random
import socket
import statistics
import subprocess
import sys
import time
from pathlib import Path

from harness import OURS, race, ratio

HERE = Path(__file__).parent
PEER = "async-lru"
CONNECTIONS, REQUESTS_EACH = 16, 200


def app_on_async_lru():
    """The example's app, with only its decorator exchanged."""
    import fastapi_service as service
    from async_lru import alru_cache

    body = service.load_product.__wrapped__

    @alru_cache(service.SETTINGS["maxsize"], ttl=300)
    async def load(tenant, product_id):
        return await body(product_id)

    service.load_product = lambda product_id: load(service.tenant.get(), product_id)
    return service.app


@contextlib.contextmanager
def serve(*app, **environment):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    path = os.pathsep.join(map(str, [HERE, HERE.parent / "examples", *sys.path[1:]]))
    server = subprocess.Popen(
        [sys.executable, "-m", "uvicorn", *app, "--port", str(port), "--log-level", "warning"],
        env={**os.environ, "PYTHONPATH": path, "REDIS_URL": "", **environment},
    )
    try:
        for _ in range(300):
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                break
            time.sleep(0.1)
        yield port
    finally:
        server.terminate()
        server.wait()


async def client(port: int, rng: random.Random, products: int) -> None:
    """Speaks HTTP by hand, because an HTTP library would cost more than the service does."""
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    for _ in range(REQUESTS_EACH):
        tenant, product = rng.choice(["acme", "globex", "initech"]), int(products * rng.random() ** 4)
        writer.write(f"GET /products/{product} HTTP/1.1\r\nHost: x\r\nX-Tenant: {tenant}\r\n\r\n".encode())
        if not (await reader.readuntil(b"}")).startswith(b"HTTP/1.1 200"):
            raise RuntimeError("the service refused a request")
    writer.close()


async def clients(port: int, rng: random.Random, products: int) -> None:
    await asyncio.gather(*[client(port, rng, products) for _ in range(CONNECTIONS)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=9)
    rounds = parser.parse_args().rounds
    with serve("fastapi_service:app") as ours, serve("--factory", "service:app_on_async_lru") as theirs:
        for title, products in ("products that all fit", 50), ("more products than fit", 200):
            rng = random.Random(0)
            runs = {
                name: lambda arguments=(port, rng, products): asyncio.run(clients(*arguments))
                for name, port in {OURS: ours, PEER: theirs}.items()
            }
            times = race(runs, CONNECTIONS * REQUESTS_EACH, rounds, time.perf_counter_ns)
            rates = ", ".join(f"{name} {1e9 / statistics.median(each):,.0f}" for name, each in times.items())
            print(f"Requests per second, {title}: {rates}; {1 / ratio(times, PEER):.2f} x {PEER}")


if __name__ == "__main__":
    main()
