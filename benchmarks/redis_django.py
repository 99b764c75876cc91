"""Django's batches against those of its own Redis back end, and a contended `incr`. See redis_backend.py."""

import multiprocessing
import statistics
import time
from typing import Any

from django.conf import settings
from django.core.cache.backends.redis import RedisCache
from redis_harness import SECRET, Server, judge, table

from fairshare_cache.django import ReservedCacheBackend

TARGETS = {"set_many": 7, "get_many": 4, "delete_many": 15}
VALUES = {f"user:{number}": {"id": number, "name": "Ada"} for number in range(100)}
ROUNDS = 31
PROCESSES, INCREMENTS, MOST_SCRIPTS = 16, 200, 4


def run(server: Server) -> str:
    if not settings.configured:
        settings.configure(SECRET_KEY=SECRET)
    options = {"MAX_ENTRIES": 10_000, "TENANT": lambda: "acme", "TIMEOUT": 30}
    backends = ReservedCacheBackend(server.url, {"OPTIONS": options}), RedisCache(server.url, {})
    times: dict[str, tuple[list[float], ...]] = {method: ([], []) for method in TARGETS}
    for _ in range(ROUNDS):
        for method, both in times.items():
            for backend, rounds in zip(backends, both, strict=True):
                start = time.perf_counter()
                getattr(backend, method)(VALUES)
                rounds.append(time.perf_counter() - start)
    rows = []
    for method, both in times.items():
        ratio = statistics.median(ours / theirs for ours, theirs in zip(*both, strict=True))
        judge(f"Django's {method}", ratio, TARGETS[method])
        rows.append(
            [f"`{method}`", *(f"{statistics.median(each) * 1e3:.2f} ms" for each in both), f"{ratio:.1f}"]
        )
    judge(
        f"Scripts for each incr by {PROCESSES} processes",
        _scripts_for_incr(server, backends[0]),
        MOST_SCRIPTS,
    )
    return table([f"{len(VALUES)} small values", "Time", "Django's `RedisCache`", "Ratio"], rows)


def _scripts_for_incr(server: Server, backend: Any) -> float:
    context = multiprocessing.get_context("fork")
    ready = context.Barrier(PROCESSES)

    def count() -> None:
        ready.wait()
        for _ in range(INCREMENTS):
            backend.incr("count")

    backend.set("count", 0)
    before = server.scripts_run()
    processes = [context.Process(target=count) for _ in range(PROCESSES)]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    scripts = server.scripts_run() - before
    assert backend.get("count") == PROCESSES * INCREMENTS
    return scripts / (PROCESSES * INCREMENTS)
