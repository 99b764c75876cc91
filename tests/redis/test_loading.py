"""The contract of loading, and what it means between processes."""

import pytest

from fairshare_cache.redis import AsyncRedisReservedCache, _functions

from ..loading.contract import Contract, each_invalidation
from ..loading.worlds import SCHEDULERS, eventually, open_world, results
from ..support import PATIENCE
from .tools import SECRET

LEASE = 10_000  # so that a lease left behind hangs the test


@pytest.fixture(params=[*SCHEDULERS, "async cache"])
def world(request, monkeypatch, server, make, advance):
    clients = []

    def new_cache(clock):
        if request.param != "async cache":
            return make(lease=LEASE)
        clients.append(server.async_client())
        return AsyncRedisReservedCache(clients[-1], "test", 100, secret=SECRET, timeout=30, lease=LEASE)

    scheduler = request.param.replace("async cache", "asyncio")
    with open_world(monkeypatch, scheduler, new_cache, advance) as world:
        monkeypatch.setattr(_functions, "monotonic", world.clock)
        yield world
        for client in clients:
            world.portal.call(client.aclose)


class TestOnRedis(Contract):
    pass


def test_a_load_serves_the_waiters_in_another_process(world):
    here, there = world.source(), world.source()
    calls = [here.lead(), *there.join(3)]
    here.runs[0].finish("loaded")
    assert (results(*calls), there.runs) == (["loaded"] * 4, [])


@pytest.mark.parametrize("fails", [False, True])
def test_a_load_that_comes_to_nothing_frees_the_key_for_another_process(world, fails):
    here, there = world.source(), world.source()
    leader, calls = here.lead(), there.join(3)
    here.runs[0].fail(KeyError()) if fails else here.interrupt(leader, here.runs[0])
    assert results(*calls) == [1, 1, 1]


@each_invalidation
def test_an_invalidation_in_another_process_beats_a_load(world, invalidate):
    here = world.source()
    leader = here.lead()
    invalidate(world.source())
    here.runs[0].finish()
    assert (leader.result(PATIENCE), here()) == (1, 2)


def test_one_process_takes_over_in_each_period_and_serves_the_leaders_waiters_too(world):
    here, *others = (world.source(takeover_after=100) for _ in range(4))
    here.lead()
    calls = [call for other in others for call in other.join(2)]
    for other in others:
        other.holding = True
    world.advance(100)
    eventually(lambda: any(other.runs for other in others))
    calls += here.join(1)
    (run,) = (run for other in others for run in other.runs)
    run.finish("taken over")
    assert results(*calls[:-1]) == ["taken over"] * 6
    world.advance(100)
    assert results(calls[-1]) == ["taken over"] and len(here.runs) == 1


def test_callers_in_another_process_that_give_up_in_turn_still_bring_a_takeover(world):
    if world.portal is None:
        pytest.skip("a thread cannot be cancelled")
    here, there = world.source(takeover_after=100), world.source(takeover_after=100)
    here.lead()
    for _ in range(2):
        (impatient,) = there.join(1)
        impatient.cancel()
        eventually(lambda: not there.waiters())
        world.advance(60)
    assert there() == 1


def test_one_process_refreshes_for_all(world):
    here, there = world.source(refresh_after=60), world.source(refresh_after=60)
    here(), world.advance(61)
    refresher = here.lead()
    assert there() == 1
    here.runs[1].finish()
    assert (refresher.result(PATIENCE), there(), there.runs) == (2, 2, [])


def test_versions_share_invalidations_but_not_values(world):
    old, new = world.source(version=1), world.source(version="2")
    new("a", "other")
    assert (old(), old(), new(), new()) == (1, 1, 2, 2)
    assert old.control("invalidate", "a", "key") and new() == 3
