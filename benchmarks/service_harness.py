"""What the service benchmarks share: a server in a process of its own, and a light client for it."""

import asyncio
import contextlib
import json
import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

HERE = Path(__file__).parent
HOST = "127.0.0.1"
THREADS = 32


def uvicorn(factory: str) -> str:
    return f"uvicorn --factory {factory} --host {HOST} --port {{port}} --timeout-keep-alive 600"


def gunicorn(factory: str) -> str:
    options = f"--threads {THREADS} --keep-alive 600 --no-control-socket"
    return f"gunicorn {factory}() --bind {HOST}:{{port}} {options}"


class Service:
    """Speaks HTTP by hand, because an HTTP library would cost more than the service does."""

    def __init__(self, port: int, pid: int) -> None:
        self.port, self.pid = port, pid
        self._idle = []

    async def get(self, tenant: str, product_id: int) -> dict | None:
        """Return the product, or None for a 429. It takes a free connection, so it waits for no other."""
        reader, writer = self._idle.pop() if self._idle else await asyncio.open_connection(HOST, self.port)
        writer.write(f"GET /products/{product_id} HTTP/1.1\r\nHost: x\r\nX-Tenant: {tenant}\r\n\r\n".encode())
        head = await reader.readuntil(b"\r\n\r\n")
        body = await reader.readexactly(int(head.lower().partition(b"content-length:")[2].split()[0]))
        self._idle.append((reader, writer))
        if head.startswith(b"HTTP/1.1 429"):
            return None
        product = json.loads(body) if head.startswith(b"HTTP/1.1 200") else {}
        if (product.get("tenant"), product.get("id")) != (tenant, product_id):
            raise RuntimeError(f"a wrong reply for product {product_id} of {tenant}: {head + body!r}")
        return product

    def disconnect(self) -> None:
        while self._idle:
            self._idle.pop()[1].close()


@contextlib.contextmanager
def serve(command: str, setup: dict) -> Iterator[Service]:
    """The app finds `setup` in the environment, as JSON."""
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        port = probe.getsockname()[1]
    path = os.pathsep.join(map(str, [HERE, HERE.parent / "examples", *sys.path[1:]]))
    server = subprocess.Popen(
        [sys.executable, "-m", *command.format(port=port).split(), "--log-level", "warning"],
        env={**os.environ, "PYTHONPATH": path, "REDIS_URL": "", "SETUP": json.dumps(setup)},
    )
    try:
        while True:
            with contextlib.suppress(OSError), socket.create_connection((HOST, port)):
                break
            if server.poll() is not None:
                raise RuntimeError(f"the service stopped: {command}")
            time.sleep(0.1)
        yield Service(port, server.pid)
    finally:
        server.terminate()
        server.wait()
