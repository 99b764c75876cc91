"""The Redis cache against an earlier release's, in one run.

python benchmarks/redis_release.py PATH_OF_A_CHECKOUT
"""

import argparse
import os
import statistics
import time
from collections.abc import Callable
from typing import Any

from redis_cost import HOT_KEYS, SMALL, calls_to, memory_for_each, replicated_for_each
from redis_harness import SECRET, Server, cached, judge, package_in, seconds_used, table

import fairshare_cache

ROUNDS, CALLS = 31, 100
TARGETS = {"Miss, server": 0.5, "Hit, server": 0.8, "Memory": 0.85, "Bytes to a replica": 0.6}


def _row(title: str, unit: str, ours: list[float], theirs: list[float]) -> list[str]:
    ratio = statistics.median(one / other for one, other in zip(ours, theirs, strict=True))
    if title in TARGETS:
        judge(title, ratio, TARGETS[title])
    return [title, *(f"{statistics.median(each):,.0f} {unit}" for each in (ours, theirs)), f"{ratio:.2f}"]


def _workloads(package: Any, server: Server) -> dict[str, Callable[[int], None]]:
    def full(title: str, keys: int | None = None, **options: Any) -> Callable[[int], None]:
        load = cached(
            server.client(), title, SMALL.entries, SMALL.value, package=package, timeout=60, **options
        )
        calls = calls_to(load, keys)
        calls(10 * keys if keys else SMALL.entries + SMALL.calls)
        return calls

    cache = package.redis.RedisReservedCache(server.client(), "map", 1000, secret=SECRET, timeout=60)
    return {
        "Hit": full("hit", HOT_KEYS),
        "Hit with a ttl": full("hit-ttl", HOT_KEYS, ttl=3600),
        "Miss": full("miss"),
        "Miss with a ttl": full("miss-ttl", ttl=3600),
        "Miss without automatic reserves": full("miss-marking", default_reserve=0),
        "Overwrite": calls_to(lambda org, key: cache.set((org, key), SMALL.value), HOT_KEYS),
        "Store and pop": calls_to(lambda *key: (cache.set(key, SMALL.value), cache.pop(key)), None),
    }


def _times(packages: list[Any]) -> list[list[str]]:
    rows = []
    with (
        Server() as one,
        Server() as other,
    ):  # one each, since a server's garbage collector serves all scripts
        servers = one, other
        if hasattr(os, "sched_setaffinity"):  # or one may share the client's core for long, and the other not
            for server in servers:
                os.sched_setaffinity(server.process.pid, [max(os.sched_getaffinity(0))])
        workloads = [_workloads(*pair) for pair in zip(packages, servers, strict=True)]
        for title in workloads[0]:
            on_server, in_client = ([], []), ([], [])
            for _ in range(ROUNDS):
                for side, server in enumerate(servers):
                    before, start = seconds_used(server), time.process_time()
                    workloads[side][title](CALLS)
                    in_client[side].append((time.process_time() - start) / CALLS * 1e6)
                    on_server[side].append((seconds_used(server) - before) / CALLS * 1e6)
            rows += [_row(f"{title}, server", "µs", *on_server), _row(f"{title}, client", "µs", *in_client)]
    return rows


def _bytes(package: Any) -> tuple[float, float]:
    with Server("--repl-ping-replica-period", "3600") as server, Server() as replica:
        load = cached(server.client(), "Miss", SMALL.entries, SMALL.value, package=package, timeout=60)
        memory = memory_for_each(server, load, 3 * SMALL.entries, SMALL.entries - 1)
        replica.follow(server)
        return memory, replicated_for_each(server, calls_to(load, 1_000_000), 1200)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("released")
    packages = [fairshare_cache, package_in(parser.parse_args().released, "released")]
    rows = _times(packages)
    for title, *pair in zip(("Memory", "Bytes to a replica"), *map(_bytes, packages), strict=True):
        rows.append(_row(title, "bytes", *([each] for each in pair)))
    print(table(["For each call", "This code", "Released", "Ratio"], rows))


if __name__ == "__main__":
    main()
