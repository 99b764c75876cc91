"""Running the example services as the docs say to, on a free loopback port."""

import contextlib
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import httpx

from .support import PATIENCE

ROOT = Path(__file__).parents[1]
_ADDRESS = "--host", "127.0.0.1", "--port", "{port}"


def fastapi_service(workers=1, app="app", **environment):
    """Yield the service's URL. `environment` may hold REDIS_URL and CACHE_SECRET."""
    command = ["uvicorn", "--app-dir", "examples", f"fastapi_service:{app}", "--log-level", "warning"]
    return _serve(["-m", *command, "--workers", str(workers), *_ADDRESS], environment)


def flask_service():
    return _serve(["-m", "flask", "--app", "examples/flask_service", "run", *_ADDRESS], {})


def django_service(**environment):
    return _serve(["examples/django_service.py", "runserver", "--noreload", "127.0.0.1:{port}"], environment)


@contextlib.contextmanager
def _serve(command, environment):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    url = f"http://127.0.0.1:{port}"
    server = subprocess.Popen(
        [sys.executable, *(part.format(port=port) for part in command)],
        cwd=ROOT,
        env={**os.environ, "REDIS_URL": "", **environment},
    )
    try:
        deadline = time.monotonic() + PATIENCE
        while True:
            assert server.poll() is None, "the service stopped"
            with contextlib.suppress(httpx.TransportError):
                httpx.get(f"{url}/products/0", trust_env=False)
                break
            assert time.monotonic() < deadline, "the service never answered"
            time.sleep(0.05)
        yield url
    finally:
        server.terminate()
        try:
            server.wait(PATIENCE)
        finally:
            server.kill()
