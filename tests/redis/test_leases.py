"""What only a lease on a server can do, beyond `test_loading.py`. Each `make()` stands for another worker."""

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
    (lease,) = (
        record
        for field, record in server.admin.hgetall("fairshare:{test:0}:data").items()
        if field[:1] == b"L"
    )
    return float(
        server.admin.eval("return tostring(select(2, next((select(2, cmsgpack.unpack(ARGV[1]))))))", 0, lease)
    )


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
