"""Measures the Redis back end on a redis-server of its own: speed, growth, misses and floods.

python benchmarks/redis_backend.py orm-busy.csv.xz
"""

import argparse
import contextlib
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import redis
import redis_fairness
import redis_growth
import redis_speed

from fairshare_cache.simulate import read_trace

PARTS = ("speed", "growth", "misses", "floods")


@contextlib.contextmanager
def own_server() -> Iterator[redis.Redis]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        options = ["--bind", "127.0.0.1", "--port", str(port), "--save", "", "--dir", folder]
        log = Path(folder, "log")
        process = subprocess.Popen(["redis-server", *options, "--logfile", log])
        try:
            while not (log.exists() and "Ready to accept" in log.read_text()):
                if process.poll() is not None:
                    raise SystemExit(f"redis-server did not start:\n{log.read_text()}")
                time.sleep(0.05)
            yield redis.Redis(host="127.0.0.1", port=port, socket_timeout=60)
        finally:
            process.kill()
            process.wait()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("trace")
    parser.add_argument("--only", choices=PARTS, action="append", help="default: all")
    parser.add_argument("--maxsize", type=int, default=1_000)
    parser.add_argument("--flood-requests", type=int, default=40_000, help="how much of the trace to flood")
    parser.add_argument("--largest", type=int, default=1_000_000, help="entries in the largest cache")
    options = parser.parse_args()

    requests = list(read_trace(options.trace, sizes=False))
    with own_server() as client:
        print(f"Redis {client.info()['redis_version']}, redis-py {redis.__version__}, loopback TCP\n")
        runs = {
            "speed": lambda: redis_speed.run(client, requests, options.maxsize),
            "growth": lambda: redis_growth.run(client, options.largest),
            "misses": lambda: redis_fairness.compare_misses(client, requests, options.maxsize),
            "floods": lambda: redis_fairness.compare_floods(
                client, requests[: options.flood_requests], options.maxsize
            ),
        }
        for part in options.only or PARTS:
            client.flushall()
            runs[part]()
            print(flush=True)


if __name__ == "__main__":
    main()
