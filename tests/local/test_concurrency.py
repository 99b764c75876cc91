"""The mapping among threads, finalizers and forks."""

import contextlib
import gc
import os
import random
import threading
import time

import pytest

from fairshare_cache import NoRoomError, ReservedCache
from fairshare_cache._local import snapshot

from ..audit import is_changing, rebuild
from ..support import COUNTS_ARE_EXACT, PATIENCE, fill, in_child, in_thread, together


@pytest.mark.usefixtures("frequent_switches")
def test_sixteen_threads_use_everything_at_once(clock):
    removals = []
    cache = ReservedCache(
        40,
        len,
        reserves={0: 10},
        limits={1: 8},
        ttl=50,
        timer=clock,
        on_remove=lambda *each: removals.append(each),
    )

    def work(number):
        rng = random.Random(number)
        lookups = stores = 0
        for _ in range(1200):
            key, choice = (rng.randrange(5), rng.randrange(8)), rng.random()
            if choice < 0.5:
                lookups += 1
                assert cache.get(key, [key])[0] == key
            elif choice < 0.8:
                with contextlib.suppress(NoRoomError):
                    cache[key] = [key] * rng.randint(1, 9)
                    stores += 1
            elif choice < 0.88:
                assert cache.pop(key, [key])[0] == key
            elif choice < 0.94:
                assert all(value[0] == each for each, value in cache.items())
                assert cache.currsize <= 40
            elif choice < 0.95:
                cache.for_tenant(key[0]).clear()
            elif choice < 0.96:
                cache.configure(maxsize=rng.randint(20, 40), default_reserve=rng.choice(["auto", 0, 6]))
            elif choice < 0.965:
                assert sum(entry[2] for entry in cache.__getstate__()["entries"]) <= 40
            else:
                clock.now += 5
        return lookups, stores

    lookups, stores = map(sum, zip(*together(16, work), strict=True))
    stats = cache.stats()
    assert stats.hits + stats.misses == lookups or not COUNTS_ARE_EXACT
    assert stores == len(removals) + len(cache)
    assert stats.size == sum(map(len, cache.values()))
    assert stats.evictions and stats.expirations


@pytest.mark.usefixtures("frequent_switches")
def test_a_reserved_entry_never_misses_while_others_flood_and_overwrite():
    cache = ReservedCache(30, reserves={"quiet": 10})
    fill(cache, "quiet", 10)

    def work(number):
        for step in range(3000):
            if number < 3:
                cache[number, step] = 0
            elif number == 3:
                cache["quiet", step % 10] = 0
            else:
                assert cache["quiet", step % 10] == 0

    together(7, work)
    assert cache.tenant_stats()["quiet"].hits == 9000 or not COUNTS_ARE_EXACT


@pytest.mark.usefixtures("frequent_switches")
def test_setdefault_has_one_winner():
    cache = ReservedCache(1000)
    results = together(8, lambda number: [cache.setdefault(key, number) for key in range(500)])
    assert all(result == results[0] for result in results)


def test_finalizers_may_use_the_cache_in_the_middle_of_a_change():
    cache = ReservedCache(8, reserves={"a": 2})
    interrupted = []

    class Garbage:
        def __init__(self):
            self.cycle = self

        def __del__(self):
            interrupted.append(is_changing(cache))
            cache["a", "from finalizer"] = len(cache)
            cache.get(("a", "from finalizer"))
            cache.pop(("a", "doomed"), None)

    class Collecting(int):
        def __hash__(self):
            if is_changing(cache):
                gc.collect(0)
            return super().__hash__()

    gc.disable()
    try:
        for key in range(40):
            cache["a", "doomed"] = 0
            Garbage()
            cache[Collecting(key)] = 0  # not in a tuple, which remembers its hash from Python 3.14
            assert ("a", "doomed") not in cache and ("a", "from finalizer") in cache
    finally:
        gc.enable()
    assert interrupted == [True] * 40


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_while_another_thread_holds_the_lock_can_use_the_cache():
    inside, release = threading.Event(), threading.Event()

    class Slow:
        def __hash__(self):
            if is_changing(cache):
                inside.set()
                release.wait(PATIENCE)
            return 0

    cache = ReservedCache(3, reserves={"a": 1})
    cache["a", 0] = "kept"
    storing = in_thread(cache.__setitem__, Slow(), 0)
    assert inside.wait(PATIENCE) and is_changing(cache)

    def child():
        fill(cache, "b", 9)
        return len(cache) == 3 and cache["a", 0] == "kept"

    assert in_child(child)
    release.set()
    storing.result(PATIENCE)


def test_a_delete_by_a_finalizer_is_not_undone_by_the_change_that_it_interrupts():
    class Deleting(int):
        def __hash__(self):
            if is_changing(cache) and pending:
                cache.pop(pending.pop())
            return super().__hash__()

    cache, pending = ReservedCache(3), []
    cache[1] = "stale"
    pending.append(1)
    cache.modify(Deleting(1), str.upper)
    assert not pending and not cache


def test_a_finalizer_cannot_change_a_cache_while_it_is_being_saved(monkeypatch):
    cache = ReservedCache(8)
    fill(cache, "a", 4)
    unpinned = snapshot.unpinned
    monkeypatch.setattr(snapshot, "unpinned", lambda pin: (cache.pop(("a", 3), None), unpinned(pin))[1])
    state = cache.__getstate__()
    monkeypatch.undo()
    twin = ReservedCache.__new__(ReservedCache)
    twin.__setstate__(state)
    assert (len(twin), len(cache)) == (4, 3)


@pytest.mark.usefixtures("frequent_switches")
def test_a_delete_finds_its_entry_while_the_cache_is_being_repaired():
    cache, done = ReservedCache(300), threading.Event()
    fill(cache, "a", 200)

    def repair():
        while not done.is_set():
            rebuild(cache)
            time.sleep(0)

    repairing = in_thread(repair)
    try:
        for _ in range(200):
            cache["b", 0] = "stale"
            time.sleep(0)
            assert cache.pop(("b", 0), None) == "stale"
    finally:
        done.set()
        repairing.result(PATIENCE)
