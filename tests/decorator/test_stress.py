"""Threads, event loops, cancellations, errors and invalidations together."""

import contextlib
import itertools
import logging
import random
import threading
import time
from collections import Counter

import anyio
import pytest

from fairshare_cache import ReservedCache, reserved_cache
from fairshare_cache._decorator import waiting

from ..support import together

TENANTS, KEYS = "abc", range(4)


@pytest.mark.usefixtures("frequent_switches")
@pytest.mark.parametrize(
    "options",
    [{}, {"takeover_after": 1e-4}, {"takeover_after": 0}, {"refresh_after": 30, "takeover_after": 1e-4}],
    ids=str,
)
def test_no_stale_or_foreign_value_is_ever_returned(options, monkeypatch):
    monkeypatch.setattr(logging.getLogger("fairshare_cache"), "disabled", True)
    ticks = itertools.count()
    cache = ReservedCache(14, reserves={"a": 4}, ttl=4000, timer=ticks.__next__)
    source = dict.fromkeys(itertools.product(TENANTS, KEYS), 0)
    invalidated = {
        name: dict(source) for name in ("plain", "awaited")
    }  # versions whose invalidation returned
    writing, failures = threading.Lock(), itertools.cycle([False] * 9 + [True])

    def result(name, org, key, version):
        if next(failures):
            raise RuntimeError(name, org, key)
        return name, org, key, version

    @reserved_cache(cache=cache, tenant="org", **options)
    def plain(org, key):
        version = source[org, key]
        time.sleep(0)
        return result("plain", org, key, version)

    @reserved_cache(cache=cache, tenant="org", **options)
    async def awaited(org, key):
        version = source[org, key]
        for _ in range(3):
            await anyio.lowlevel.checkpoint()
        return result("awaited", org, key, version)

    def write(rng, org, key):
        with writing:
            source[org, key] = version = source[org, key] + 1
        for name, function in ("plain", plain), ("awaited", awaited):
            choice = rng.random()
            if choice < 0.8:
                function.cache_invalidate(org, key)
            elif choice < 0.9:
                function.cache_clear(tenant=org)
            else:
                cache.for_tenant(org).clear()
            with writing:
                invalidated[name][org, key] = max(invalidated[name][org, key], version)

    @contextlib.contextmanager
    def checked(name, org, key, seen):
        oldest, results = invalidated[name][org, key], []
        try:
            yield results.append
        except RuntimeError as error:
            assert error.args == (name, org, key)
            seen["failed"] += 1
        else:
            assert results[0][:3] == (name, org, key) and results[0][3] >= oldest
        seen[name] += 1

    async def task(rng, seen):
        for _ in range(150):
            org, key = rng.choice(TENANTS), rng.choice(KEYS)
            if rng.random() < 0.1:
                write(rng, org, key)
            with anyio.CancelScope() as scope, checked("awaited", org, key, seen) as note:
                if rng.random() < 0.2:
                    scope.cancel()
                note(await awaited(org, key))
            seen["cancelled"] += scope.cancelled_caught

    async def tasks(number, seen):
        async with anyio.create_task_group() as group:
            for each in range(8):
                group.start_soon(task, random.Random(100 * number + each), seen)

    def work(number):
        seen, rng = Counter(), random.Random(number)
        if number < 4:
            anyio.run(tasks, number, seen, backend=["asyncio", "trio"][number % 2])
            return seen
        for _ in range(2500):
            org, key = rng.choice(TENANTS), rng.choice(KEYS)
            if rng.random() < 0.1:
                write(rng, org, key)
            with checked("plain", org, key, seen) as note:
                note(plain(org, key))
        return seen

    seen = sum(together(8, work), Counter())
    assert seen["failed"] and seen["cancelled"]
    counts = {
        name: sum(function.cache_info()[:2])
        for name, function in {"plain": plain, "awaited": awaited}.items()
    }
    assert counts["plain"] == seen["plain"] == 10_000
    assert seen["awaited"] <= counts["awaited"] <= seen["awaited"] + seen["cancelled"]
    stats = cache.stats()
    assert stats.hits + stats.misses == sum(counts.values())
    assert stats.evictions
    assert not waiting._waits.leaders
