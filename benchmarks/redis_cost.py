"""What a call costs the server, against plain keys: time, memory and replication. See redis_backend.py."""

import os
import pickle
import statistics
from collections.abc import Callable
from itertools import count
from typing import NamedTuple

from redis_harness import Server, cached, judge, seconds_used, table

TENANTS, HOT_KEYS, ROUNDS = 20, 100, 15
TARGETS = {"Hit": 2, "Miss": 4.5, "Memory": 3}  # for small values


class Size(NamedTuple):
    title: str
    value: bytes
    entries: int
    calls: int  # in a round


SMALL = Size("100 bytes", os.urandom(100), 5_000, 400)
LARGE = Size("100 KB", os.urandom(100_000), 300, 100)


def _plain(server: Server, value: bytes) -> Callable[[object, object], object]:
    """The usual way to cache on Redis: a GET, and after a miss a SET."""
    client = server.client()

    def load(org: object, key: object) -> object:
        if (found := client.get(name := f"load:{org}:{key}")) is not None:
            return pickle.loads(found)
        client.set(name, pickle.dumps(value))
        return value

    return load


def calls_to(load: Callable[[object, object], object], keys: int | None) -> Callable[[int], None]:
    """Returns a function that makes so many calls, in a loop over `keys` or each with a new key."""
    numbers = count(0 if keys else 1_000_000)

    def call(times: int) -> None:
        for _ in range(times):
            key = next(numbers) % keys if keys else next(numbers)
            load(f"tenant{key % TENANTS}", key)

    return call


def _workloads(server: Server, size: Size) -> dict[str, tuple[Callable[[int], None], Callable[[int], None]]]:
    """Our calls and the plain ones, warmed up so that each is of the kind that its title says."""
    server.admin.flushall()
    plain, workloads = _plain(server, size.value), {}
    for title, keys, ttl in (
        ("Hit", HOT_KEYS, None),
        ("Hit, with a ttl", HOT_KEYS, 3600),
        ("Miss", None, None),
    ):
        load = cached(server.client(), title, size.entries, size.value, ttl=ttl, timeout=60)
        workloads[title] = ours, theirs = calls_to(load, keys), calls_to(plain, keys)
        ours(10 * keys if keys else size.entries + size.calls)
        theirs(keys or 1)
        stats = load.cache.stats()
        assert (stats.misses, stats.evictions) == ((keys, 0) if keys else (stats.misses, size.calls))
    return workloads


def processor_time(server: Server) -> str:
    rows = []
    for size in SMALL, LARGE:
        for title, pair in _workloads(server, size).items():
            ours, theirs = times = [], []
            for _ in range(ROUNDS):
                for call, seconds in zip(pair, times, strict=True):
                    start = seconds_used(server)
                    call(size.calls)
                    seconds.append((seconds_used(server) - start) / size.calls)
            ratio = statistics.median(one / other for one, other in zip(ours, theirs, strict=True))
            micros = [f"{statistics.median(each) * 1e6:.0f} µs" for each in times]
            rate = round(1 / statistics.median(ours), -2)
            rows.append([title, size.title, *micros, f"{ratio:.1f}", f"{rate:,.0f}"])
            if size is SMALL and title in TARGETS:
                judge(title, ratio, TARGETS[title])
    return table(["Call", "Value", "Cache", "Plain keys", "Ratio", "Calls a second"], rows)


def memory_for_each(
    server: Server, load: Callable[[object, object], object], calls: int, entries: int
) -> float:
    def used() -> int:
        info = server.admin.info("memory")
        return info["used_memory"] - info["mem_clients_normal"]

    load("warm", "up")  # connects, and loads the scripts
    before = used()
    calls_to(load, None)(calls)
    return (used() - before) / entries


def replicated_for_each(server: Server, call: Callable[[int], object], calls: int) -> float:
    start = server.admin.info("replication")["master_repl_offset"]
    call(calls)
    return (server.admin.info("replication")["master_repl_offset"] - start) / calls


def memory(server: Server) -> str:
    rows = []
    for size in SMALL, LARGE:
        # Three times over, so that whatever is kept about evicted entries counts too.
        load = cached(server.client(), size.title, size.entries, size.value, timeout=60)
        ours = memory_for_each(server, load, 3 * size.entries, size.entries - 1)
        assert len(load.cache) == size.entries
        server.admin.flushall()
        theirs = memory_for_each(server, _plain(server, size.value), size.entries, size.entries)
        server.admin.flushall()
        rows.append([size.title, f"{ours:,.0f} bytes", f"{theirs:,.0f} bytes", f"{ours / theirs:.2f}"])
        if size is SMALL:
            judge("Memory", ours / theirs, TARGETS["Memory"])
    return table(["Value", "An entry", "A plain key", "Ratio"], rows)


def replication() -> str:
    rows = []
    with Server("--repl-ping-replica-period", "3600") as server, Server() as replica:
        replica.follow(server)
        for size in SMALL, LARGE:
            for title, pair in _workloads(server, size).items():
                sent = [f"{replicated_for_each(server, call, 3 * size.calls):,.0f} bytes" for call in pair]
                rows.append([title, size.title, *sent])
    return table(["Call", "Value", "Cache", "Plain keys"], rows)
