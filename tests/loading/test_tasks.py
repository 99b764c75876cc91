"""Each `on_both` test runs on asyncio and on trio."""

import asyncio
import functools
import gc
import threading
import weakref
from contextvars import ContextVar, copy_context

import anyio
import pytest

from fairshare_cache import reserved_cache

from ..loads import is_at_rest, waiters
from ..support import PATIENCE, Value, in_thread, until

BACKENDS = ["asyncio", "trio"]


def on_both(test):
    async def bounded():
        with anyio.fail_after(PATIENCE):
            await test()
        assert is_at_rest()

    @pytest.mark.parametrize("backend", BACKENDS)
    def run(backend):
        anyio.run(bounded, backend=backend)

    return run


class Call:
    """A call in a task of its own, which can be cancelled alone."""

    outcome = "cancelled"

    def __init__(self, group, function, *args):
        self.scope = anyio.CancelScope()
        group.start_soon(self.run, function, *args)

    async def run(self, function, *args):
        with self.scope:
            try:
                self.outcome = await function(*args)
            except Exception as error:
                self.outcome = type(error)


async def start(group, count, function, *args):
    calls = []
    for _ in range(count):
        calls.append(Call(group, function, *args))
        await anyio.wait_all_tasks_blocked()
    return calls


def paused(outcome=lambda run: run):
    runs, release = [], anyio.Event()

    @reserved_cache
    async def function(key="key"):
        runs.append(key)
        run = len(runs)
        if key == "key":
            await release.wait()
        return outcome(run)

    return function, release


@on_both
async def test_cancelling_some_callers_spares_the_others():
    for cancelled, run in ({0}, 2), ({1}, 1), ({0, 1}, 2):
        function, release = paused()
        async with anyio.create_task_group() as group:
            calls = await start(group, 3, function)
            for number in cancelled:
                calls[number].scope.cancel()
            await anyio.wait_all_tasks_blocked()
            assert waiters(function) == 2 - len(cancelled)
            release.set()
        outcomes = [call.outcome for call in calls]
        assert [number for number in range(3) if outcomes[number] == "cancelled"] == sorted(cancelled)
        assert outcomes[2] == run == await function()


@on_both
async def test_the_body_runs_in_its_callers_task_and_context():
    variable, release = ContextVar("org"), anyio.Event()

    @reserved_cache(tenant=variable)
    async def whoami():
        await release.wait()
        return variable.get(), anyio.get_current_task().id

    async def call(org):
        variable.set(org)
        before = dict(copy_context())
        return await whoami() == (org, anyio.get_current_task().id) and dict(copy_context()) == before

    async with anyio.create_task_group() as group:
        calls = await start(group, 1, call, "a") + await start(group, 1, call, "b")
        release.set()
    assert [call.outcome for call in calls] == [True, True]


@on_both
async def test_the_body_may_ask_for_its_own_key_from_a_child_task():
    depths = iter(range(3))

    @reserved_cache
    async def function():
        depth = next(depths)
        if depth == 0:
            async with anyio.create_task_group() as group:
                call = Call(group, function)
            return call.outcome + 1
        return await function() + 1 if depth == 1 else 0

    assert (await function(), await function()) == (2, 2)


@on_both
async def test_a_load_keeps_neither_arguments_nor_an_unstored_result():
    release = anyio.Event()

    @reserved_cache(store_if=lambda value: False)
    async def function(argument):
        await release.wait()
        return Value()

    argument = Value()
    async with anyio.create_task_group() as group:
        calls = await start(group, 3, function, argument)
        release.set()
    references = weakref.ref(argument), weakref.ref(calls[2].outcome)
    del argument, calls
    await anyio.wait_all_tasks_blocked()
    gc.collect()
    assert not any(reference() for reference in references)


def test_a_second_event_loop_hits_until_it_is_blocked_past_the_lifetime(clock):
    @reserved_cache(ttl=10, timer=clock)
    async def function():
        await asyncio.sleep(0)
        return Value()

    async def blocked():
        before = await function()
        clock.now = 10
        return before, await function()

    first = asyncio.run(function())
    before, after = asyncio.run(blocked())
    assert first is before is not after


@pytest.mark.parametrize("leading", BACKENDS)
@pytest.mark.parametrize("waiting", BACKENDS)
def test_one_load_serves_several_event_loops(leading, waiting):
    release = threading.Event()

    @reserved_cache
    async def function():
        await anyio.to_thread.run_sync(release.wait, PATIENCE)
        return Value()

    leader = in_thread(functools.partial(anyio.run, function, backend=leading))
    until(lambda: function.cache_info().misses)
    follower = in_thread(functools.partial(anyio.run, function, backend=waiting))
    until(lambda: waiters(function))
    release.set()
    assert leader.result(PATIENCE) is follower.result(PATIENCE)


@pytest.mark.parametrize("already_waiting", [False, True])
def test_a_load_abandoned_with_its_loop_blocks_nobody(already_waiting):
    runs, loop = [], asyncio.new_event_loop()

    @reserved_cache
    async def function():
        runs.append(None)
        if len(runs) == 1:
            await loop.create_future()
        return len(runs)

    task = loop.create_task(function())
    running = in_thread(loop.run_forever)
    until(lambda: runs)
    if already_waiting:
        follower = in_thread(asyncio.run, function())
        until(lambda: waiters(function))
    loop.call_soon_threadsafe(loop.stop)
    running.result(PATIENCE)
    loop.close()
    if not already_waiting:
        follower = in_thread(asyncio.run, function())
    assert follower.result(PATIENCE) == 2
    task.get_coro().close()
    assert asyncio.run(function()) == 2


def test_a_cycle_through_a_thread_and_an_event_loop_does_not_deadlock():
    both_leading, runs = threading.Barrier(2), []

    def first_run(name):
        runs.append(name)
        return runs.count(name) == 1 and both_leading.wait(PATIENCE) >= 0

    @reserved_cache
    def plain():
        return asyncio.run(awaited()) if first_run("plain") else "end"

    @reserved_cache
    async def awaited():
        return plain() if first_run("awaited") else "end"

    futures = in_thread(plain), in_thread(asyncio.run, awaited())
    assert [future.result(PATIENCE) for future in futures] == ["end", "end"]


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_loop_may_block_on_another_that_wants_the_key_it_is_loading(backend):
    async def main():
        release, runs = anyio.Event(), []

        @reserved_cache(takeover_after=0.01)
        async def function():
            runs.append(None)
            return "alone" if len(runs) > 1 else await release.wait()

        async with anyio.create_task_group() as group:
            await start(group, 1, function)
            assert in_thread(asyncio.run, function()).result(PATIENCE) == "alone"
            release.set()

    anyio.run(main, backend=backend)
