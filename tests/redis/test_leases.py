"""Loads, takeovers and refreshes between workers. Each `make()` stands for another worker."""

import asyncio
import queue
import threading
from concurrent.futures import Future

import pytest

from fairshare_cache import reserved_cache
from fairshare_cache.redis import _functions

from ..support import PATIENCE, in_thread
from .servers import wait_until
from .tools import eventually


class Source:
    """Each run of the body lasts until the test gives it a result or an error."""

    def __init__(self, make):
        self._make, self._started, self.runs = make, queue.Queue(), 0

    def worker(self, lease=1000, **options):
        return reserved_cache(cache=self._make(lease=lease), name="load", tenant="org", **options)(self._body)

    def start(self, worker, org="a"):
        """Return a call that is running the body, and that run."""
        return in_thread(worker, org), self.next_run()

    def next_run(self):
        return self._started.get(timeout=PATIENCE)

    def load(self, worker, value):
        call, run = self.start(worker)
        run.set_exception(value) if isinstance(value, Exception) else run.set_result(value)
        return call.result(PATIENCE)

    def _body(self, org):
        self.runs += 1
        self._started.put(run := Future())
        return run.result(PATIENCE)


@pytest.fixture
def source(make):
    return Source(make)


def let_waiters_ask(server, times=20):
    enough = server.scripts_run() + times
    wait_until(lambda: server.scripts_run() >= enough)


def lease_deadline(server):
    (member,) = server.admin.zrangebylex("fairshare:{test:0}:index", "[l:", "(l;")
    return member


def is_renewing():
    return any(thread.name == "fairshare-cache leases" for thread in threading.enumerate())


def test_a_live_holder_keeps_its_lease_for_as_long_as_it_takes(source, server, advance):
    slow, run = source.start(source.worker(lease=0.06))
    waiters = [in_thread(source.worker(lease=0.06), "a") for _ in range(3)]
    for _ in range(6):  # three leases on the server's clock
        before = lease_deadline(server)
        server.admin.incrbyfloat("clock", 0.03)
        wait_until(lambda before=before: lease_deadline(server) > before)
    run.set_result("once")
    assert [call.result(PATIENCE) for call in (slow, *waiters)] == ["once"] * 4 and source.runs == 1
    wait_until(lambda: not is_renewing())


def test_a_lease_is_not_renewed_for_a_call_that_was_interrupted_as_it_ended(source, advance, monkeypatch):
    def interrupt(entries, tickets):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_functions.RedisEntries, "finish", interrupt)
        source.load(source.worker(lease=0.06), LookupError())
    wait_until(lambda: not is_renewing())
    assert source.load(source.worker(), "next") == "next"


@pytest.mark.parametrize("kind", ["make", "make_async"])
async def test_a_task_renews_its_lease_too(make, make_async, server, kind):
    @reserved_cache(cache={"make": make, "make_async": make_async}[kind](lease=0.06), name="load")
    async def load():
        for _ in range(2):
            before = lease_deadline(server)
            await eventually(lambda before=before: lease_deadline(server) > before)
        return 1

    assert await load() == await load() == load.cache_info().hits == 1
    await eventually(lambda: not is_renewing() and len(asyncio.all_tasks()) == 1)


def test_one_waiter_of_the_fleet_takes_over_in_each_period(source, server, advance, caplog):
    workers = [source.worker(takeover_after=0.05) for _ in range(5)]
    slow, first = source.start(workers[0])
    calls = [in_thread(worker, "a") for worker in workers]
    runs = []
    for period in range(2):
        let_waiters_ask(server, 40)
        assert source.runs == 1 + period
        advance(1)
        runs.append(source.next_run())
    runs[1].set_result("first to finish")
    wait_until(lambda: sum(call.done() for call in calls) >= 3)
    first.set_result("late")
    runs[0].set_result("late")
    assert slow.result(PATIENCE) == "late" and all(call.result(PATIENCE) for call in calls)
    assert (source.worker()("a"), source.runs, len(caplog.messages)) == ("first to finish", 3, 2)


def test_waiters_that_each_give_up_early_still_lead_to_a_takeover(source, make, advance):
    stuck, run = source.start(source.worker(lease=10_000))

    @reserved_cache(cache=make(), name="load", tenant="org", takeover_after=600)
    async def load(org):
        return "taken over"

    advance(600)  # this does not count, as nobody was waiting
    with pytest.raises(TimeoutError):
        asyncio.run(asyncio.wait_for(load("a"), 0.2))
    advance(600)
    assert asyncio.run(asyncio.wait_for(load("a"), PATIENCE)) == "taken over"
    run.set_result("late")
    assert stuck.result(PATIENCE) == "late"


def test_a_slow_result_is_stored_after_the_taker_over_raises(source, server):
    slow, run = source.start(source.worker())
    with pytest.raises(ZeroDivisionError):
        source.load(source.worker(takeover_after=0), ZeroDivisionError())
    waiter = in_thread(source.worker(), "a")
    let_waiters_ask(server, 3)
    run.set_result("slow")
    assert (slow.result(PATIENCE), waiter.result(PATIENCE), source.runs) == ("slow", "slow", 2)


def test_so_is_that_of_a_holder_whose_lease_ran_out(source, advance):
    slow, run = source.start(source.worker())
    advance(1000)
    with pytest.raises(ZeroDivisionError):
        source.load(source.worker(), ZeroDivisionError())
    run.set_result("slow")
    assert slow.result(PATIENCE) == source.worker()("a") == "slow"


def test_one_worker_refreshes_for_all(source, make, advance):
    workers = [source.worker(refresh_after=10, ttl=100) for _ in range(3)]
    source.load(workers[0], "old")
    advance(9)
    assert [worker("a") for worker in workers] == ["old"] * 3
    advance(1)
    refresh, run = source.start(workers[1])
    assert [worker("a") for worker in workers] == ["old"] * 3
    run.set_result("new")
    assert refresh.result(PATIENCE) == "new"
    advance(9)
    assert [worker("a") for worker in workers] == ["new"] * 3
    stats = make().tenant_stats()["a"]
    assert (stats.refreshes, stats.refresh_failures, stats.hits, stats.misses) == (1, 0, 10, 1)


def test_every_worker_pauses_after_a_failed_refresh(source, make, advance):
    one, other = (source.worker(refresh_after=10, ttl=20) for _ in range(2))
    source.load(one, "old")
    advance(10)
    assert source.load(one, OSError()) == "old"
    advance(4)
    assert (other("a"), source.runs) == ("old", 2)
    advance(1)
    assert source.load(other, OSError()) == "old" and make().stats().refresh_failures == 2
    advance(5)
    with pytest.raises(OSError):
        source.load(one, OSError())


def test_the_refresh_of_a_dead_or_stuck_worker_is_taken_over(source, advance):
    source.load(worker := source.worker(refresh_after=10), "old")
    advance(10)
    stuck, run = source.start(worker)
    advance(1000)
    assert source.load(source.worker(refresh_after=10), "new") == "new"
    run.set_result("late")
    assert (stuck.result(PATIENCE), worker("a")) == ("late", "new")


def test_an_entry_stored_without_refreshing_is_refreshed_at_once(source):
    source.load(source.worker(), "of unknown age")
    assert source.load(source.worker(refresh_after=1000), "new") == source.worker()("a") == "new"


INVALIDATIONS = {
    "the call": lambda worker, cache: worker.cache_invalidate("a"),
    "the function": lambda worker, cache: worker.cache_clear(),
    "the tenant's tag": lambda worker, cache: cache.for_tenant("a").invalidate_tag("y"),
    "everybody's tag": lambda worker, cache: cache.invalidate_tag("x"),
}


@pytest.mark.parametrize("how", INVALIDATIONS)
@pytest.mark.parametrize("refreshing", [False, True])
def test_another_workers_invalidation_beats_a_load(source, make, advance, how, refreshing):
    one, other = (source.worker(refresh_after=10, tags=["x", "y"]) for _ in range(2))
    if refreshing:
        source.load(one, "old")
        advance(10)
    call, run = source.start(one)
    INVALIDATIONS[how](other, make())
    run.set_result("stale")
    assert (call.result(PATIENCE), len(make())) == ("stale", 0)


def test_other_tags_and_other_tenants_tags_beat_nothing(source, make):
    call, run = source.start(source.worker(tags=["x"]))
    assert make().invalidate_tag("y") == make().for_tenant("b").invalidate_tag("x") == 0
    run.set_result("kept")
    assert call.result(PATIENCE) and make().invalidate_tag("x") == 1


def test_a_tag_of_any_run_beats_the_load(source, make):
    calls = [source.start(source.worker(takeover_after=0, tags=tags)) for tags in (["x"], ["x", "y"])]
    make().invalidate_tag("y")
    for call, run in reversed(calls):
        run.set_result("stale")
        call.result(PATIENCE)
    assert len(make()) == 0


def test_a_full_server_puts_a_refresh_off(source, server, advance):
    source.load(worker := source.worker(refresh_after=10), "old")
    advance(10)
    server.admin.config_set("maxmemory", 1)
    assert (source.load(worker, "new"), worker("a"), source.runs) == ("new", "old", 2)
    server.admin.config_set("maxmemory", 0)
