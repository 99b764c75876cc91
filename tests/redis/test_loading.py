"""The contract of loading, and what it means between processes."""

import pytest

from fairshare_cache.redis import AsyncRedisReservedCache, _copies, _functions

from ..loading.batches import Batches, Rows, runs_of
from ..loading.contract import INVALIDATIONS, Contract
from ..loading.worlds import SCHEDULERS, eventually, open_world, results
from ..support import PATIENCE
from .tools import SECRET

LEASE = 10_000  # so that a lease left behind hangs the test


@pytest.fixture(params=[*SCHEDULERS, "async cache"])
def world(request, monkeypatch, server, make, advance):
    clients = []
    kind, with_copies, _ = request.param.partition(", with copies")

    def new_cache(clock, **options):
        options["lease"] = LEASE
        if with_copies:
            options["local_maxsize"] = 100
        if "async cache" not in request.param:
            return make(**options)
        clients.append(server.async_client())
        return AsyncRedisReservedCache(clients[-1], "test", 100, secret=SECRET, timeout=30, **options)

    scheduler = kind.replace("async cache", "asyncio")
    with open_world(monkeypatch, scheduler, new_cache, advance) as world:
        monkeypatch.setattr(_functions, "monotonic", world.clock)
        monkeypatch.setattr(_copies, "clock", world.clock)
        yield world
        for client in clients:
            world.portal.call(client.aclose)


class TestOnRedis(Contract):
    pass


@pytest.mark.parametrize("world", ["threads, with copies"], indirect=True)
class TestWithCopies(Contract):
    pass


@pytest.mark.parametrize("world", ["threads, batched"], indirect=True)
class TestBatchesOfOneOnRedis(Contract):
    pass


@pytest.mark.parametrize("world", ["threads", "async cache", "async cache, with copies"], indirect=True)
class TestBatchesOnRedis(Batches):
    def test_processes_whose_batches_overlap_load_each_item_once(self, world):
        here, there = Rows(world), Rows(world)
        there(9)
        calls = here.lead(1, 2, 3), there.lead(4, 3, 2)
        there.runs[1].finish(), here.runs[0].finish()
        assert (runs_of(calls[1]), there.asked[1:]) == ([(4, 2), (3, 1), (2, 1)], [[4]])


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


BY_TAG = {
    "the tenant's tag": lambda source: source.world.do(source.cache.for_tenant("a").invalidate_tag, "y"),
    "everybody's tag": lambda source: source.world.do(source.cache.invalidate_tag, "x"),
}


@pytest.mark.parametrize("how", INVALIDATIONS | BY_TAG)
@pytest.mark.parametrize("refreshing", [False, True])
def test_an_invalidation_in_another_process_beats_a_load(world, how, refreshing):
    here, there = (world.source(refresh_after=10, tags=["x", "y"]) for _ in range(2))
    if refreshing:
        here(), world.advance(10)
    leader = here.lead()
    (INVALIDATIONS | BY_TAG)[how](there)
    here.runs[-1].finish("stale")
    assert (leader.result(PATIENCE), world.do(there.cache.stats).entries) == ("stale", 0)
    assert here() == 2 + refreshing


def test_another_process_spares_a_load_with_other_tags_or_of_another_tenant(world):
    here, there = world.source(tags=["x"]), world.new_cache()
    leader = here.lead()
    assert world.do(there.invalidate_tag, "y") == world.do(there.for_tenant("b").invalidate_tag, "x") == 0
    here.runs[0].finish()
    assert leader.result(PATIENCE) and world.do(there.invalidate_tag, "x") == 1


def test_one_process_takes_over_in_each_period_and_serves_the_leaders_waiters_too(world, server, caplog):
    here, *others = (world.source(takeover_after=100) for _ in range(4))
    leader, calls, runs = here.lead(), [call for other in others for call in other.join(2)], []
    for other in others:
        other.holding = True
    for _ in range(2):
        asked = server.scripts_run()
        eventually(lambda asked=asked: server.scripts_run() > asked + 8)
        assert sum(len(other.runs) for other in others) == len(runs)
        world.advance(100)
        eventually(lambda runs=runs: sum(len(other.runs) for other in others) > len(runs))
        runs += [run for other in others for run in other.runs if run not in runs]
    (late,) = here.join(1)
    earlier, later = runs
    later.finish("taken over")
    eventually(lambda: sum(call.done() for call in calls) >= 4)
    world.advance(100)
    eventually(lambda: late.done() and sum(call.done() for call in calls) == 5)
    earlier.finish("late"), here.runs[0].finish("late")
    assert sorted(results(leader, late, *calls)) == ["late"] * 2 + ["taken over"] * 6
    assert (world.source()(), len(here.runs), len(caplog.messages)) == ("taken over", 1, 2)


def test_callers_in_another_process_that_give_up_in_turn_still_bring_a_takeover(world):
    if world.portal is None:
        pytest.skip("a thread cannot be cancelled")
    here, there = world.source(takeover_after=100), world.source(takeover_after=100)
    leader = here.lead()
    world.advance(100)  # this does not count, as nobody was waiting
    for _ in range(2):
        (impatient,) = there.join(1)
        impatient.cancel()
        eventually(lambda: not there.waiters())
        world.advance(60)
    assert not there.runs and there() == 1
    here.runs[0].finish("late")
    assert leader.result(PATIENCE) == "late"


def test_one_process_refreshes_for_all(world):
    first, refreshing, third = everybody = [world.source(refresh_after=10, ttl=100) for _ in range(3)]
    first(), world.advance(9)
    assert [source() for source in everybody] == [1] * 3
    world.advance(1)
    refresher = refreshing.lead()
    assert [source() for source in everybody] == [1] * 3
    refreshing.runs[0].finish("new")
    assert refresher.result(PATIENCE) == "new"
    world.advance(9)
    assert [source() for source in everybody] == ["new"] * 3 and not third.runs
    stats = first.stats()
    assert (stats.refreshes, stats.refresh_failures, stats.hits, stats.misses) == (1, 0, 10, 1)


def test_versions_share_invalidations_but_not_values(world):
    old, new = world.source(version=1), world.source(version="2")
    new("a", "other")
    assert (old(), old(), new(), new()) == (1, 1, 2, 2)
    assert old.control("invalidate", "a", "key") and new() == 3
