"""What the contract cannot say of refreshes: timers, pickles, memory, exit and fork."""

import asyncio
import contextlib
import os
import pickle
import subprocess
import sys
import threading
from collections import OrderedDict
from datetime import datetime, timedelta

import pytest

from fairshare_cache import ReservedCache, reserved_cache
from fairshare_cache._loading import background

from ..loads import refreshing, running
from ..support import PATIENCE, in_child, until
from .worlds import SCHEDULERS, open_world


def counting(cached, **options):
    numbers = iter(range(1, 1000))
    return cached(lambda key=0: next(numbers), refresh_after=60, **options)


def test_a_timer_may_give_datetimes(cached, clock):
    clock.now = datetime(2030, 1, 1)
    function = counting(cached, timer=clock, ttl=600)
    assert function() == function() == 1
    clock.now += timedelta(seconds=60)
    assert function() == function() == 2


def test_ages_go_with_their_entries(cached, clock):
    function = counting(cached, timer=clock, maxsize=5)
    due = function.cache_info.__self__._entries.ages.due
    for clock.now in range(0, 2000, 10):
        function(clock.now % 70)
    assert len(due) == 5 and function.cache.stats().refreshes
    function.cache_clear()
    assert not due


def test_a_new_value_with_no_room_removes_the_old_one(cached, clock):
    function = counting(cached, timer=clock, maxsize=1, getsizeof=lambda number: number)
    function()
    clock.now = 60
    assert (function(), len(function.cache)) == (2, 0)


def test_an_unpickled_entry_is_refreshed_at_its_first_use():
    def decorated(cache, value):
        return reserved_cache(cache=cache, name="load", refresh_after=60)(lambda: value)

    cache = ReservedCache(9)
    decorated(cache, "old")()
    copy = pickle.loads(pickle.dumps(cache))
    assert (decorated(copy, "new")(), copy.stats().refreshes) == ("new", 1)


def test_a_tenant_that_goes_by_thread_is_never_refreshed_for_another(clock, caplog):
    local = threading.local()
    local.org = "acme"

    def current():
        return getattr(local, "org", "public")

    function = reserved_cache(tenant=current, refresh_after=60, background=True, timer=clock)(
        lambda: current()
    )
    function()
    clock.now = 60
    function()
    until(lambda: function.cache.stats().refresh_failures and not running(function))
    assert function() == "acme" and "depends on the thread" in caplog.text


@pytest.mark.parametrize("tenant", ["org", "by thread"])
def test_background_context_carries_a_thread_local_over_until_the_result_is_stored(clock, tenant):
    local, seen = threading.local(), []

    @contextlib.contextmanager
    def use_shard(shard):
        local.shard = shard
        yield
        del local.shard

    def shard():
        return getattr(local, "shard", "default")

    @reserved_cache(
        tenant=tenant if tenant == "org" else shard,
        refresh_after=60,
        background=True,
        background_context=lambda: use_shard(shard()),
        store_if=lambda value: seen.append(shard()) or True,
        timer=clock,
    )
    def load(org):
        return shard(), clock.now

    for clock.now in 0, 60:
        for org in "ab":
            with use_shard(org):
                until(lambda org=org: load(org) == (org, clock.now) and not refreshing())
    assert seen == list("abab")


@pytest.fixture(params=SCHEDULERS)
def world(request, monkeypatch):
    if sys.platform == "emscripten":
        pytest.skip("it needs threads")
    with open_world(monkeypatch, request.param, lambda clock: ReservedCache(100, timer=clock)) as world:
        yield world


def refresh(world, source):
    """Fill the entry, and have it refreshed. Return what is then cached, and how many refreshes failed."""
    assert source() == 1
    world.advance(60)
    assert source() == 1
    world.settle()
    return source(), source.stats().refresh_failures


def fail():
    raise KeyError("no shard")


@contextlib.contextmanager
def failing(when):
    if when == "on entry":
        fail()
    yield
    fail()


@pytest.mark.parametrize(
    ("background_context", "outcome", "logged"),
    [
        (fail, (1, 1), "no shard"),
        (lambda: None, (1, 1), "background_context must return a context manager, not None"),
        (lambda: failing("on entry"), (1, 1), "no shard"),
        (lambda: failing("on exit"), (2, 0), "cleaning up after it failed"),
    ],
)
def test_a_fault_in_background_context_is_logged(world, caplog, background_context, outcome, logged):
    source = world.source(refresh_after=60, background=True, background_context=background_context)
    assert refresh(world, source) == outcome
    assert logged in caplog.text and not refreshing()


def test_background_context_sees_the_bodys_error_and_cannot_hide_it(world, caplog):
    source = world.source(
        refresh_after=60, background=True, background_context=lambda: contextlib.suppress(KeyError)
    )
    source(), world.advance(60)
    source.within = fail
    source(), world.settle()
    assert (source(), source.stats().refresh_failures) == (1, 1) and "no shard" in caplog.text


def test_only_an_async_function_may_have_an_async_background_context(world, caplog):
    runs = []

    @contextlib.asynccontextmanager
    async def around():
        runs.append(len(source.runs))
        yield
        runs.append(len(source.runs))

    source = world.source(refresh_after=60, background=True, background_context=around)
    if world.portal is None:
        assert refresh(world, source) == (1, 1) and "Only an async function" in caplog.text
    else:
        assert (refresh(world, source), runs) == ((2, 0), [1, 2])


@pytest.mark.parametrize("wrong", [3, contextlib.nullcontext(), failing(""), failing, asyncio.Event().wait])
def test_a_wrong_background_context_is_refused_at_once(wrong):
    with pytest.raises(TypeError, match="function of no arguments that returns a context manager"):
        reserved_cache(refresh_after=60, background=True, background_context=wrong)


def test_background_context_needs_background():
    with pytest.raises(TypeError, match="needs background=True"):
        reserved_cache(refresh_after=60, background_context=contextlib.nullcontext)


@pytest.mark.parametrize("fails", [False, True])
def test_a_refresh_in_the_background_refreshes_what_it_reads_in_place(world, fails):
    page, price = (world.source(name=name, refresh_after=60, background=True) for name in ("page", "price"))
    page(), price(), world.advance(60)
    page.within, price.within = lambda: price.load("a", "key"), fail if fails else None
    assert page() == 1
    world.settle()
    assert (page(), price(), page.stats().refreshes) == ((1, 1, 1) if fails else (2, 2, 1))


async def test_a_task_that_outlives_a_refresh_does_not_wait_for_others(clock):
    options, tasks, go = {"refresh_after": 60, "background": True, "timer": clock}, [], asyncio.Event()

    @reserved_cache(**options)
    async def price():
        return clock.now

    async def later():
        await go.wait()
        return await price()

    @reserved_cache(**options)
    async def page():
        if clock.now:
            tasks.append(asyncio.create_task(later()))

    await page(), await price()
    clock.now = 60
    await page()
    await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task(), *tasks})
    go.set()
    assert await tasks[0] == 0
    await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task(), *tasks})
    assert await price() == 60


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_during_a_refresh_starts_its_own(clock):
    parent, release = os.getpid(), threading.Event()

    @reserved_cache(refresh_after=60, background=True, timer=clock)
    def function():
        if clock.now and os.getpid() == parent:
            release.wait(PATIENCE)
        return clock.now

    def refreshed_in_child():
        clock.now = 70
        until(lambda: function() == 70)
        return True

    function()
    clock.now = 60
    assert function() == 0 and in_child(refreshed_in_child)
    release.set()
    until(lambda: function() == 60 and not running(function))


@pytest.mark.parametrize("kind", [dict, OrderedDict])
@pytest.mark.parametrize("options", [{"ignore": ["log"]}, {"key": lambda query: query["users"][0]}])
async def test_a_caller_may_reuse_its_containers_during_a_refresh_in_the_background(clock, kind, options):
    @reserved_cache(refresh_after=60, background=True, timer=clock, **options)
    async def load(query, log):
        await asyncio.sleep(0)
        log.append(user := query["users"][0])
        await asyncio.sleep(0)
        return user, clock.now

    query, log = kind(users=["alice"]), []
    await load(query, log)
    clock.now = 60
    await load(query, log)
    for user in "alice", "bob", "alice", "alice":
        query["users"][0] = user
        await asyncio.sleep(0)
    assert await load(query, log) == ("alice", 60)
    assert log == ["alice"] * (2 if "ignore" in options else 1)


def test_a_refresh_that_is_interrupted_as_it_starts_gives_its_place_back(clock, monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    function = reserved_cache(refresh_after=60, background=True, timer=clock)(lambda: clock.now)
    function()
    with monkeypatch.context() as patch:
        patch.setattr(background, "start_daemon", interrupt)
        for _ in range(background.MOST_AT_ONCE):
            clock.now += 60
            with pytest.raises(KeyboardInterrupt):
                function()
    clock.now += 60
    until(lambda: function() == clock.now and not refreshing())


EXITS = """
import asyncio, sys, threading, time, anyio
from fairshare_cache import reserved_cache

options = dict(refresh_after=0, background=True)
seen = set()

def is_refresh(key):
    return key in seen or seen.add(key)

@reserved_cache(**options)
def plain():
    time.sleep(1000 if is_refresh("plain") else 0)

@reserved_cache(**options)
async def awaited(key):
    await anyio.sleep(1000 if is_refresh(key) else 0)

async def main(backend):
    await awaited((backend, 0)), await awaited((backend, 0)), await anyio.sleep(0.01)
    await awaited((backend, 1)), await awaited((backend, 1))

for backend in "asyncio", "trio":
    anyio.run(main, backend, backend=backend)
assert not awaited.cache._store.leases and threading.active_count() == 1
plain(), plain()
assert not {'asgiref', 'django', 'flask', 'gevent'} & set(sys.modules)
assert threading.active_count() == 2
"""


def test_refreshes_in_the_background_neither_delay_an_exit_nor_warn():
    ended = subprocess.run([sys.executable, "-X", "dev", "-c", EXITS], capture_output=True, timeout=PATIENCE)
    assert (ended.returncode, ended.stderr.decode()) == (0, "")


FINALIZES = """
from fairshare_cache import reserved_cache

@reserved_cache(refresh_after=0, background=True)
def load():
    return "old"

class Late:
    def __del__(self, load=load):
        print(load())

load()
late = Late()
"""


def test_a_refresh_that_falls_due_as_the_interpreter_ends_is_skipped():
    ended = subprocess.run([sys.executable, "-c", FINALIZES], capture_output=True, timeout=PATIENCE)
    assert (ended.stdout.split(), ended.stderr) == ([b"old"], b"")
