"""Redis blocks while a script runs, so what grows with the cache must be done in steps."""

import functools
import math
import random

import pytest

from fairshare_cache import NoRoomError
from fairshare_cache.redis._scripts import Request

from ..flipping import FLIPS, flipping, take
from ..support import fill, held, request
from .audit import audit, shards_of


def stop_after(cache, operation, count):
    """Make a cache die, as its process might, in place of its next call to a script but `count`."""
    call = cache._server.call

    def dying(name, *arguments, **options):
        nonlocal count
        count -= name == operation
        if count < 0:
            raise SystemExit
        return call(name, *arguments, **options)

    cache._server.call = dying


def most_commands_in_a_script(cache, server, action):
    send, most = cache._driver.send, 0

    def counting(request: Request, optional):
        nonlocal most
        before = server.admin.info("stats")["total_commands_processed"]
        reply = send(request, optional)
        most = max(most, server.admin.info("stats")["total_commands_processed"] - before)
        return reply

    cache._driver.send = counting
    action()
    del cache._driver.send
    return most


ACTIONS = {
    "clear": lambda cache: cache.clear(),
    "shrink": lambda cache: cache.configure(maxsize=10),
    "phase end": lambda cache: cache.set("one more", 1),
    "large value": lambda cache: cache.set("large", cache.maxsize),
    "statistics": lambda cache: cache.tenant_stats(),
}


@pytest.mark.parametrize("action", ACTIONS.values(), ids=ACTIONS)
def test_no_script_does_more_in_a_larger_cache(make, server, action):
    most = []
    for size in 300, 900:
        cache = make(size, name=str(size), getsizeof=lambda size: size, tenant_of=lambda key: key, seed=0)
        cache.update(dict.fromkeys(range(size), 1))
        most.append(most_commands_in_a_script(cache, server, lambda cache=cache: action(cache)))
    assert most[1] < 1.5 * most[0]


@pytest.mark.parametrize("flip", FLIPS)
def test_an_equal_share_that_keeps_changing_costs_no_more_among_more_tenants(make, server, flip):
    commands = []
    for tenants in 10, 100:
        steps = flipping(flip, functools.partial(make, name=str(tenants)), tenants)
        server.admin.config_resetstat()
        take(steps, 40)
        commands.append(server.admin.info("stats")["total_commands_processed"])
    assert commands[1] < 1.5 * commands[0]


def test_a_large_value_spares_reserves_and_takes_what_it_needs(make):
    cache = make(1000, getsizeof=lambda size: size, reserves={"a": 100}, default_reserve=300)
    for tenant, count in ("a", 100), ("b", 300), ("c", 300), ("d", 300):
        fill(cache, tenant, count, value=1)
    cache["e", 0] = 850
    assert (cache.currsize, held(cache, "a"), cache["e", 0]) == (1000, 100, 850)


def test_a_worker_that_dies_while_making_room_leaves_totals_that_add_up(make, server):
    cache = make(700, getsizeof=lambda size: size)
    fill(cache, "a", 700, value=1)
    stop_after(cache, "store", 1)
    with pytest.raises(SystemExit):
        cache["b", 0] = 700
    audit(*shards_of(cache, server.admin))
    survivor = make(700, getsizeof=lambda size: size)
    assert 0 < len(survivor) == survivor.currsize < 700


def test_stores_finish_a_shrink_whose_process_died(make, server):
    cache = make(800)
    for tenant in "ab":
        fill(cache, tenant, 400)
    stop_after(cache, "settle", 0)
    with pytest.raises(SystemExit):
        cache.configure(maxsize=100, limits={"b": 30}, reserves={"a": 50})
    worker = make(800)
    sizes = [len(worker)]
    assert worker.maxsize == 100 < sizes[0]
    for key in range(60):
        worker["c", key] = 0
        sizes.append(len(worker))
    assert sizes == sorted(sizes, reverse=True) and sizes[-1] == 100
    assert held(worker, "a") >= 50 and held(worker, "b") <= 30


def test_departed_tenants_are_forgotten_but_still_counted(make):
    cache = make(5, reserves={"named": 1}, tenant_of=lambda key: key)
    for tenant in "named", *range(1100):
        request(cache, tenant)
    by_tenant = cache.tenant_stats()
    assert len(by_tenant) == 5 + 1024 and by_tenant["named"].misses == 1
    assert (cache.stats().misses, cache.stats().evictions) == (1101, 1096)


@pytest.mark.parametrize("seed", range(3))
def test_promises_hold_when_every_loop_is_cut_short(make, server, edit_scripts, seed):
    """With tiny batches, a small cache under changing settings takes every path that resumes work."""
    edit_scripts("local BATCH = 128", "local BATCH = 4")
    edit_scripts("DEPARTED_KEPT = 1024", "DEPARTED_KEPT = 12")
    rng = random.Random(seed)
    cache = make(60, getsizeof=lambda size: size, reserves={0: 10}, seed=seed)
    reserved = 10
    for step in range(1200):
        tenant = int(30 * rng.random() ** 3)
        key = tenant, int(12 * rng.random() ** 2)
        chance = rng.random()
        if chance < 0.015:
            reserved = rng.randrange(15)
            cache.configure(
                maxsize=rng.choice([25, 60, 120, math.inf]),
                reserves={0: reserved},
                default_reserve=rng.choice([0, 3, 15, "auto", "auto"]),
                limits={1: rng.randrange(1, 9)},
                default_limit=rng.choice([None, None, 20]),
            )
        elif chance < 0.02:
            cache.for_tenant(tenant).clear()
        elif chance < 0.03 and len(cache):
            cache.popitem()
        elif cache.get(key) is None:
            before = held(cache, 0)
            size = 1 if tenant == 0 else rng.choice([0, 1, 1, 1, 1, 2, 3] * 4 + [20, 45])
            try:
                cache[key] = size
            except NoRoomError:
                assert key not in cache
            else:
                assert key in cache
            assert held(cache, 0) >= min(before, reserved)
        if step % 20 == 0:
            audit(*shards_of(cache, server.admin))
    assert cache.stats().evictions > 100
