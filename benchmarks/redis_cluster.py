"""A cluster of one node against one of two, on calls from a trace. See redis_backend.py."""

import functools
import multiprocessing
import statistics
import time
from collections.abc import Callable

import redis
from redis_harness import cached, cluster_of, seconds_used, table

from fairshare_cache.simulate import Request

SHARDS, WORKERS, ROUNDS = 4, 2, 8
VALUE = bytes(100)


@functools.cache
def _function(url: str, maxsize: int) -> Callable[[object, object], object]:
    return cached(
        redis.RedisCluster.from_url(url, socket_timeout=60), "cluster", maxsize, VALUE, shards=SHARDS
    )


def _replay(url: str, maxsize: int, calls: list[tuple[object, object]]) -> None:
    load = _function(url, maxsize)
    for tenant, key in calls:
        load(tenant, key)


def run(requests: list[Request], maxsize: int) -> str:
    calls = [(request.tenant, request.key) for request in requests]
    length = len(calls) // ROUNDS
    rounds = {1: [], 2: []}  # the seconds for each call: on the clock, of all nodes, and of the busiest
    with multiprocessing.Pool(WORKERS) as workers, cluster_of(1) as one, cluster_of(2) as two:
        for first in range(0, ROUNDS * length, length):
            for nodes in one, two:
                parts = [calls[first + worker : first + length : WORKERS] for worker in range(WORKERS)]
                before, start = list(map(seconds_used, nodes)), time.perf_counter()
                workers.starmap(_replay, [(nodes[0].url, maxsize, part) for part in parts])
                elapsed = time.perf_counter() - start
                used = [seconds_used(node) - earlier for node, earlier in zip(nodes, before, strict=True)]
                rounds[len(nodes)].append([each / length for each in (elapsed, sum(used), max(used))])
    rows = []
    for count, measured in rounds.items():
        elapsed, total, busiest = map(statistics.median, zip(*measured[1:], strict=True))
        rates = [f"{round(1 / each, -2):,.0f}" for each in (elapsed, busiest)]
        rows.append([count, f"{total * 1e6:.0f} µs", f"{busiest * 1e6:.0f} µs", *rates])
    headings = [
        "Nodes",
        "All nodes",
        "Busiest node",
        "Calls a second, measured",
        "Calls a second, calculated",
    ]
    return table(headings, rows)
