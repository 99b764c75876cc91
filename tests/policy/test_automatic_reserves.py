"""The default policy, from outside."""

import itertools
import os
import random
import subprocess
import sys
import weakref

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fairshare_cache import ReservedCache
from fairshare_cache._policy import marking

from ..audit import audit
from ..support import Value, fill, held, request

MAXSIZE = 400


def reserve(cache, tenant):
    return cache.for_tenant(tenant).stats().reserve


def loop(tenant, keys):
    return itertools.cycle([(tenant, key) for key in range(keys)])


def flood(kind, tenant="flood", maxsize=MAXSIZE):
    rng = random.Random(0)
    keys = {
        "scan": lambda number: number,
        "twice": lambda number: number // 2,
        "burst": lambda number: number // 4,
        "loop": lambda number: number % (3 * maxsize),
        "hog": lambda number: rng.randrange(2 * maxsize),
        "hot key and scan": lambda number: number if number % 2 else 0,
    }[kind]
    return ((tenant, keys(number)) for number in itertools.count())


def run(cache, quiet, count, noisy=(), rate=4):
    """Return the hit ratio of `count` quiet requests, each after `rate` noisy ones."""
    hits = 0
    for key in itertools.islice(quiet, count):
        for other in itertools.islice(noisy, rate):
            request(cache, other)
        hits += request(cache, key)
    return hits / count


@pytest.fixture(params=[1, 50], ids=["entries", "sizes"])
def cache(request):
    size = request.param
    return ReservedCache(MAXSIZE * size, None if size == 1 else lambda value: size, seed=0)


@pytest.mark.parametrize("kind", ["scan", "twice", "burst", "loop", "hog", "hot key and scan"])
def test_a_tenant_that_reuses_its_entries_keeps_them(cache, kind):
    quiet = loop("quiet", 100)
    run(cache, quiet, 300)
    assert run(cache, quiet, 3000, flood(kind)) > 0.97


@pytest.mark.parametrize("kind", ["scan", "twice", "burst"])
def test_a_scan_proves_nothing_in_a_full_cache(cache, kind):
    fill(cache, "earlier", MAXSIZE)
    run(cache, flood(kind), 5000)
    assert reserve(cache, "flood") == 0


@pytest.mark.parametrize(("names", "kept"), [(1, 750), (100, 600)])
def test_a_tenant_that_made_two_passes_keeps_them_in_silence(names, kept):
    cache = ReservedCache(1000, seed=0)
    run(cache, loop("silent", 750), 1500)
    run(cache, ((key % names, key) for key in itertools.count()), 30_000)
    assert held(cache, "silent") >= kept


def test_a_newcomer_gets_in_although_a_flood_is_far_faster(cache):
    run(cache, loop("settled", 290), 1000)
    noisy, newcomer = flood("scan"), loop("newcomer", 60)
    run(cache, newcomer, 360, noisy, rate=20)
    assert run(cache, newcomer, 120, noisy, rate=20) > 0.95


history = st.lists(
    st.tuples(
        st.sampled_from(["scan", "twice", "burst", "loop", "hog", "hot key and scan", "settle"]),
        st.sampled_from(["steady", "a", "b"]),
        st.integers(1, 12),
    ),
    max_size=4,
)


@settings(max_examples=60)
@given(history, st.sampled_from([20, 64, 200]), st.floats(0.1, 1), st.booleans(), st.sampled_from([1, 2, 7]))
def test_a_working_set_that_fits_is_soon_held_whole_whatever_came_before(past, size, part, in_order, tenants):
    cache, rng = ReservedCache(size, seed=0), random.Random(0)
    for kind, tenant, turnovers in past:
        traffic = loop(tenant, size * 19 // 20) if kind == "settle" else flood(kind, tenant, size)
        run(cache, traffic, turnovers * size)
    wanted = [(key % tenants or "steady", f"new {key}") for key in range(max(1, int(part * size)))]
    for _ in range(60):
        if run(cache, iter(wanted if in_order else rng.sample(wanted, len(wanted))), len(wanted)) == 1:
            return
    pytest.fail(f"{sum(key not in cache for key in wanted)} of {len(wanted)} keys are still shut out")


@pytest.mark.parametrize("keys", [MAXSIZE // 4, MAXSIZE * 9 // 10])
@pytest.mark.parametrize("in_order", [True, False])
def test_a_tenant_that_left_does_not_starve_its_successor(cache, keys, in_order):
    run(cache, loop("night", MAXSIZE * 95 // 100), 5 * MAXSIZE)
    rng = random.Random(0)
    day = loop("day", keys) if in_order else (("day", rng.randrange(keys)) for _ in itertools.count())
    run(cache, day, 6 * MAXSIZE)
    assert run(cache, day, MAXSIZE) > 0.9


def test_a_slow_tenant_is_not_outrun_by_one_with_many_hits(cache):
    slow = loop("slow", 40)
    run(cache, slow, 120)
    assert run(cache, slow, 400, flood("burst"), rate=60) > 0.95


def test_two_tenants_that_each_want_everything_share_it(cache):
    run(cache, flood("hog", "first"), 5000)
    run(cache, flood("hog", "second"), 5000, flood("hog", "first"), rate=1)
    assert min(held(cache, "first"), held(cache, "second")) > 0.4 * cache.maxsize


def test_an_unnamed_tenants_reserve_is_what_it_has_proven():
    cache = ReservedCache(100, reserves={"fixed": 10, "none": 0})
    for tenant in "fixed", "none", "free":
        run(cache, loop(tenant, 20), 35)
    assert [reserve(cache, tenant) for tenant in ("fixed", "none", "free")] == [10, 0, 15]
    cache.configure(default_reserve=0)
    assert (reserve(cache, "free"), held(cache, "free")) == (0, 20)


def test_a_reserve_named_later_covers_newcomers_and_so_does_a_delete():
    cache = ReservedCache(100, seed=0)
    fill(cache, "a", 60)
    cache.configure(reserves={"a": 30})
    for key in range(20):
        del cache["a", key]
    run(cache, flood("hog", maxsize=100), 3000)
    assert held(cache, "a") == 30


def test_a_tenant_at_its_limit_follows_a_working_set_that_moves():
    cache = ReservedCache(400, limits={"a": 50}, seed=0)
    run(cache, loop("a", 50), 500)
    moved = itertools.cycle([("a", -key) for key in range(1, 41)])
    run(cache, moved, 200)
    assert run(cache, moved, 40) > 0.9


def test_an_overwrite_keeps_an_entrys_standing():
    cache = ReservedCache(100)
    run(cache, loop("a", 30), 45)
    fill(cache, "a", 30, value="new")
    assert reserve(cache, "a") == 15


@pytest.mark.unaudited
def test_a_ghost_keeps_no_key_alive():
    cache, key = ReservedCache(8), Value()
    cache["a", key] = 0
    reference = weakref.ref(key)
    del key
    fill(cache, "a", 9)
    assert reference() is None and cache._store.policy.rooms.ghost_of


def test_ghosts_are_bounded_by_the_entries():
    cache, rng = ReservedCache(10**9, lambda value: 10**7, seed=0), random.Random(0)
    for number in range(20_000):
        request(cache, ("loud", rng.randrange(300)) if number % 2 else (number, number))
    rooms = cache._store.policy.rooms
    assert 50 < len(rooms.ghost_of) <= sum(ghosts.listed + 4 for ghosts in rooms.ghosts) < 250


def test_four_busy_rooms_keep_about_one_ghost_for_each_entry():
    cache, rng = ReservedCache(1000, seed=0), random.Random(0)
    for number in range(20_000):
        request(cache, ("loud", rng.randrange(3000)) if number % 2 else (number % 20, rng.randrange(250)))
    assert 900 < len(cache._store.policy.rooms.ghost_of) < 1100


@pytest.mark.skipif(sys.platform == "emscripten", reason="needs processes")
def test_a_seed_repeats_in_a_process_with_other_hashes():
    program = """if True:
        import random, fairshare_cache
        cache, rng = fairshare_cache.ReservedCache(100, seed=1), random.Random(0)
        for _ in range(5000):
            cache.setdefault((rng.choice("aaabcd"), str(int(400 * rng.random() ** 2))), 1)
        print(sorted(cache))
    """
    outputs = {
        subprocess.check_output([sys.executable, "-c", program], env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "12"
    }
    assert len(outputs) == 1


@pytest.mark.parametrize("default_reserve", ["auto", 0, 1])
def test_no_operation_visits_all_the_tenants(monkeypatch, default_reserve):
    monkeypatch.setattr(marking, "BATCH", 8)
    steps = 0

    def counted(function):
        def count(*args):
            nonlocal steps
            steps += 1
            return function(*args)

        return count

    monkeypatch.setattr(marking, "heappop", counted(marking.heappop))
    monkeypatch.setattr(marking, "heappush", counted(marking.heappush))
    size, most = 1000, 0
    reserves = {"named": size // 2} if default_reserve == 1 else None  # so that the equal share is 0
    cache = ReservedCache(size, tenant_of=abs, default_reserve=default_reserve, reserves=reserves, seed=0)
    for number in range(20 * size):
        steps = 0
        request(cache, number % (size + 3))
        most = max(most, steps * (number > size))
        if number % 1999 == 0:
            audit(cache)
    assert max(room.phase for room in cache._store.policy.rooms.proven) > 5 and 0 < most < 100
