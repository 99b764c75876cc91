"""Measures the Redis back end on servers of its own, and prints its tables for docs/performance.md.

python benchmarks/redis_backend.py orm-busy.csv.xz [--write]
"""

import argparse
import os
import platform
import re
import sys
from itertools import islice
from pathlib import Path

import redis
import redis_cluster
import redis_copies
import redis_cost
import redis_django
import redis_fairness
import redis_growth
import redis_queue
import redis_speed
from redis_harness import ROOT, Server, table

from fairshare_cache.simulate import read_trace

PAGE = ROOT / "docs/performance.md"
MAXSIZE = 1_000  # of the caches that replay the trace

# By the heading under which each table stands on the page.
PARTS = {
    "On Redis": lambda server, requests: _conditions(server),
    "Server time": lambda server, requests: redis_cost.processor_time(server),
    "Memory": lambda server, requests: redis_cost.memory(server),
    "Replication": lambda server, requests: redis_cost.replication(),
    "Latency": lambda server, requests: redis_speed.run(server, requests[:15_000], MAXSIZE),
    "Local hits": lambda server, requests: redis_copies.hits(server),
    "Behind a flood": lambda server, requests: redis_queue.run(server),
    "Django": lambda server, requests: redis_django.run(server),
    "Cluster": lambda server, requests: redis_cluster.run(requests[:24_000], MAXSIZE),
    "Growth": lambda server, requests: redis_growth.run(server),
    "Changing one tenant": lambda server, requests: redis_growth.configure_tenant(server),
    "The same policy": lambda server, requests: redis_fairness.compare_misses(server, requests, MAXSIZE),
    "Floods": lambda server, requests: redis_fairness.compare_floods(requests[:3_000], 300),
    "Misses with local copies": lambda server, requests: redis_copies.misses(server, requests, MAXSIZE),
}


def _conditions(server: Server) -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text() if cpuinfo.exists() else "")
    processor = f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores"
    client = f"{redis.__version__}, {'with' if redis.utils.HIREDIS_AVAILABLE else 'without'} hiredis"
    versions = server.admin.info()["redis_version"], platform.python_version(), client
    return table(["Processor", "Redis", "Python", "redis-py"], [[processor, *versions]])


def _write(heading: str, text: str) -> None:
    first_table = rf"(^#+ {heading}\n(?:[^|\n].*\n|\n)*)(?:\|.*\n)+"
    page, count = re.subn(first_table, lambda found: f"{found[1]}{text}\n", PAGE.read_text(), flags=re.M)
    if count != 1:
        sys.exit(f"{PAGE} has no table under {heading!r}")
    PAGE.write_text(page)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("trace")
    parser.add_argument("--only", choices=PARTS, action="append", help="default: all")
    parser.add_argument("--write", action="store_true", help="also replace the tables on the page")
    options = parser.parse_args()

    requests = list(islice(read_trace(options.trace, sizes=False), 30_000))
    for heading in options.only or PARTS:
        with Server() as server:
            text = PARTS[heading](server, requests)
        print(f"## {heading}\n\n{text}\n", flush=True)
        if options.write:
            _write(heading, text)


if __name__ == "__main__":
    main()
