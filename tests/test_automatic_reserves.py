import itertools
import random

import pytest

from fairshare_cache import ReservedCache

from .support import request

MAXSIZE = 400


def reserve(cache, tenant):
    return cache.for_tenant(tenant).stats().reserve


def loop(tenant, keys):
    return itertools.cycle([(tenant, key) for key in range(keys)])


def flood(kind, tenant="flood"):
    rng = random.Random(0)
    keys = {
        "scan": lambda number: number,
        "twice": lambda number: number // 2,
        "thrice": lambda number: number // 3,
        "hog": lambda number: rng.randrange(2 * MAXSIZE),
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


@pytest.mark.parametrize("kind", ["scan", "twice", "thrice", "hog", "hot key and scan"])
def test_a_tenant_that_reuses_its_entries_keeps_them(cache, kind):
    quiet = loop("quiet", 100)
    run(cache, quiet, 300)
    assert run(cache, quiet, 3000, flood(kind)) > 0.97


@pytest.mark.parametrize("kind", ["scan", "twice"])
def test_a_scan_earns_nothing(cache, kind):
    run(cache, flood(kind), 5000)
    assert reserve(cache, "flood") == 0


def test_paying_off_a_debt_is_granted_no_more_than_the_limit():
    cache = ReservedCache(100, limits={"small": 2})
    run(cache, flood("scan", "small"), 20)
    run(cache, loop("small", 1), 3)
    assert cache._store.policy.tenants["small"].reserve.amount == 2


def test_a_newcomer_earns_a_reserve_although_a_flood_evicts_all_it_stores(cache):
    run(cache, loop("settled", 290), 1000)
    noisy, newcomer = flood("scan"), loop("newcomer", 60)
    assert run(cache, newcomer, 120, noisy, rate=20) == 0
    run(cache, newcomer, 240, noisy, rate=20)
    assert run(cache, newcomer, 120, noisy, rate=20) > 0.95


@pytest.mark.parametrize("others", [lambda: loop("busy", 50), lambda: flood("thrice", "busy")])
def test_an_idle_tenant_gives_its_reserve_back(cache, others):
    run(cache, loop("idle", 100), 300)
    assert reserve(cache, "idle") >= cache.maxsize / 4
    run(cache, others(), 40 * MAXSIZE)
    assert reserve(cache, "idle") == 0 < reserve(cache, "busy")


@pytest.mark.parametrize("keys", [MAXSIZE // 4, MAXSIZE * 9 // 10])
@pytest.mark.parametrize("in_order", [True, False])
def test_a_tenant_that_left_does_not_starve_its_successor(cache, keys, in_order):
    run(cache, loop("night", MAXSIZE * 95 // 100), 5 * MAXSIZE)
    rng = random.Random(0)
    day = loop("day", keys) if in_order else (("day", rng.randrange(keys)) for _ in itertools.count())
    run(cache, day, 6 * MAXSIZE)
    assert run(cache, day, MAXSIZE) > 0.9


def test_a_flood_of_misses_ages_nobody(cache):
    quiet = loop("quiet", 100)
    run(cache, quiet, 300)
    run(cache, flood("twice"), 50 * MAXSIZE)
    assert run(cache, quiet, 100) == 1


def test_a_slow_tenant_is_not_outrun_by_one_with_many_hits(cache):
    slow = loop("slow", 40)
    run(cache, slow, 120)
    assert run(cache, slow, 400, flood("thrice"), rate=60) > 0.95


def test_two_tenants_that_each_want_everything_share_it(cache):
    run(cache, flood("thrice", "first"), 5000)
    run(cache, flood("thrice", "second"), 5000, flood("thrice", "first"), rate=1)
    assert min(reserve(cache, "first"), reserve(cache, "second")) > 0.4 * cache.maxsize


def test_named_tenants_and_limits_bound_what_is_earned():
    cache = ReservedCache(100, reserves={"fixed": 10, "none": 0}, limits={"small": 5})
    for tenant in "fixed", "none", "small", "free":
        run(cache, flood("thrice", tenant), 600)
    assert [reserve(cache, tenant) for tenant in ("fixed", "none")] == [10, 0]
    assert reserve(cache, "small") <= 5 < 70 < reserve(cache, "free") < 90
    cache.configure(maxsize=30)
    assert 0 < reserve(cache, "free") < 20
    cache.configure(default_reserve=0)
    assert reserve(cache, "free") == 0


@pytest.mark.parametrize("seed", range(6))
def test_random_traffic_keeps_every_promise_that_a_moving_reserve_makes(seed):
    rng = random.Random(seed)
    cache = ReservedCache(rng.choice([8, 40, 150]), reserves={0: 3}, limits={1: 6}, seed=seed)
    for step in range(6000):
        tenant = (int(rng.expovariate(0.5)) + step // 1500) % 9
        key = tenant, int(60 * rng.random() ** 3) + step // 200
        if cache.get(key) is None:
            before = cache.tenant_stats()
            cache[key] = 1
            for name, after in cache.tenant_stats().items():
                if name != tenant and after.entries < before[name].entries:
                    assert after.entries >= after.reserve
    assert 0 < cache.stats().reserve <= cache.maxsize


def test_tenants_that_pass_without_a_hit_leave_nothing_behind(clock):
    cache = ReservedCache(40, ttl=1, timer=clock)
    for tenant in range(5000):
        for key in range(7):
            cache[tenant, key % 2] = 0
            clock.now += 1
    auto = cache._store.roster.auto
    assert auto.accounts
    assert max(len(auto.idle_checks), len(auto.grants)) < 3000
