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

# Runs a service whose reads for globex do not return while the file STALL exists.
_STALLING = """
import os, runpy, sys, time
sys.path.insert(0, "examples")
from catalogue import Catalogue

def product(self, tenant, product_id, read=Catalogue.product):
    while tenant == "globex" and os.path.exists(os.environ["STALL"]):
        time.sleep(0.01)
    return read(self, tenant, product_id)

Catalogue.product = product
as_module = sys.argv[1] == "-m"
del sys.argv[: 1 + as_module]
if as_module:
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
else:
    runpy.run_path(sys.argv[0], run_name="__main__")
"""


def fastapi_service(workers=1, app="app", **environment):
    """Yield the service's URL. `environment` may hold REDIS_URL and CACHE_SECRET."""
    command = ["uvicorn", "--app-dir", "examples", f"fastapi_service:{app}", "--log-level", "warning"]
    return _serve(["-m", *command, "--workers", str(workers), *_ADDRESS], environment)


def flask_service(**environment):
    return _serve(["-m", "flask", "--app", "examples/flask_service", "run", *_ADDRESS], environment)


def django_service(**environment):
    return _serve(["examples/django_service.py", "runserver", "--noreload", "127.0.0.1:{port}"], environment)


@contextlib.contextmanager
def _serve(command, environment):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    url = f"http://127.0.0.1:{port}"
    python = [sys.executable, "-c", _STALLING] if "STALL" in environment else [sys.executable]
    server = subprocess.Popen(
        [*python, *(part.format(port=port) for part in command)],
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
