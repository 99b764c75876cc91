"""Threads, greenlets, asyncio and trio, alone and mixed, with stopped loops and forks."""

import asyncio
import contextlib
import random
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextvars import Context, copy_context

import anyio
import pytest

from fairshare_cache import BusyError, FairSemaphore, reserved_cache

from .. import loads
from ..support import PATIENCE, in_child, in_thread, together, until
from .tools import ask, is_idle, settle, states

each_loop = pytest.mark.parametrize("backend", ["asyncio", "trio"])


class Gauge:
    def __init__(self):
        self.lock, self.now, self.peak, self.total = threading.Lock(), 0, 0, 0

    def __enter__(self):
        with self.lock:
            self.now, self.total = self.now + 1, self.total + 1
            self.peak = max(self.peak, self.now)

    def __exit__(self, *error):
        with self.lock:
            self.now -= 1


@pytest.fixture
def no_sweeps(monkeypatch):
    """A wake-up that is missed then hangs the test."""
    loads.look_for_lost_slots_every(monkeypatch, PATIENCE * 10)


def use(semaphore, tenant="a"):
    with semaphore.slot(tenant):
        return True


async def use_async(semaphore, tenant="a"):
    async with semaphore.slot(tenant):
        return True


@pytest.mark.parametrize("timeout", [None, 0.001])
def test_threads_and_tasks_on_several_loops_share_the_bound(frequent_switches, no_sweeps, timeout):
    semaphore, gauge = FairSemaphore(3, timeout=timeout), Gauge()

    @reserved_cache(2, tenant="org", max_loads=semaphore, takeover_after=None)
    def load(org, key):
        with gauge:
            time.sleep(0)
        return org, key

    @reserved_cache(2, tenant="org", max_loads=semaphore, takeover_after=None)
    async def load_async(org, key):
        with gauge:
            await anyio.sleep(0)
        return org, key

    def thread(rng):
        for _ in range(40):
            org, key = rng.choice("ab"), rng.randrange(3)
            with contextlib.suppress(BusyError):
                assert load(org, key) == (org, key)
                with semaphore.slot(org), gauge:
                    time.sleep(0)

    async def task(rng):
        for _ in range(20):
            org, key = rng.choice("ab"), rng.randrange(3)
            with contextlib.suppress(BusyError), anyio.move_on_after(rng.choice([None, 0, 0.001])):
                assert await load_async(org, key) == (org, key)
                async with semaphore.slot(org):
                    with gauge:
                        await anyio.sleep(0)

    async def tasks(rng):
        async with anyio.create_task_group() as group:
            for _ in range(4):
                group.start_soon(task, rng)

    def work(number):
        rng = random.Random(number)
        thread(rng) if number >= 4 else anyio.run(tasks, rng, backend=["asyncio", "trio"][number % 2])

    together(8, work)
    assert gauge.peak <= 3 and is_idle(semaphore) and loads.is_at_rest()


WITH_GREENLETS = """
import sys
if sys.argv[1] == "late":
    import fairshare_cache
import gevent.monkey
gevent.monkey.patch_all()
import asyncio
from fairshare_cache import FairSemaphore, reserved_cache

semaphore, order, inside = FairSemaphore(1), [], []

@reserved_cache(tenant="org", max_loads=semaphore)
def load(org, key):
    inside.append(key)
    order.append(org * len(inside))
    gevent.sleep(0)
    inside.pop()

def impatient():
    with gevent.Timeout(0.001, False), semaphore.slot("never"):
        order.append("never")

async def task():
    async with semaphore.slot("t"):
        order.append("t")

def until(count):
    while semaphore.stats().waiting != count:
        gevent.sleep(0.001)

with semaphore.slot("holder"):
    gevent.spawn(impatient).get()
    killed = gevent.spawn(load, "killed", 0)
    calls = [gevent.spawn(load, org, key) for key, org in enumerate("aaab")]
    until(5)
    calls.append(gevent.get_hub().threadpool.spawn(lambda: load("n", 0)))
    until(6)
    calls.append(gevent.spawn(asyncio.run, task()))
    until(7)
    killed.kill(block=False)  # which happens once it has been handed the slot
[each.get() for each in calls]
print("".join(order), semaphore.stats().running)
"""


@pytest.mark.parametrize("patch", ["early", "late"])
def test_greenlets_share_it_with_a_native_thread_and_a_task(patch):
    pytest.importorskip("gevent")
    command = [sys.executable, "-c", WITH_GREENLETS, patch]
    assert subprocess.run(command, stdout=subprocess.PIPE, timeout=PATIENCE).stdout.split() == [
        b"abntaa",
        b"0",
    ]


@pytest.mark.parametrize("slots", [1, 3])
@pytest.mark.parametrize("backend", ["threads", "asyncio", "trio"])
def test_a_function_that_fans_out_to_itself_ends_within_the_bound(backend, slots, no_sweeps):
    gauge, cached = (
        Gauge(),
        reserved_cache(max_loads=FairSemaphore(slots, max_waiting=0), takeover_after=None),
    )

    @cached
    def walk(path):
        if len(path) == 4:
            with gauge:
                time.sleep(0)
            return
        with ThreadPoolExecutor(3) as pool:
            for call in [pool.submit(copy_context().run, walk, path + step) for step in "abc"]:
                call.result()

    @cached
    async def walk_async(path):
        if len(path) == 4:
            with gauge:
                await anyio.sleep(0)
            return
        async with anyio.create_task_group() as group:
            for step in "abc":
                group.start_soon(walk_async, path + step)

    run = (lambda: walk("")) if backend == "threads" else lambda: anyio.run(walk_async, "", backend=backend)
    in_thread(run).result(PATIENCE)
    assert gauge.total == 81 and gauge.peak <= slots and is_idle(walk.semaphore)


@each_loop
def test_a_slot_is_lent_between_tasks_and_threads(backend):
    semaphore = FairSemaphore(1, timeout=0)

    async def in_a_task():
        async with semaphore.slot("a"):
            return await anyio.to_thread.run_sync(use, semaphore)

    with semaphore.slot("a"):
        assert anyio.run(in_a_task, backend=backend)


@each_loop
@pytest.mark.parametrize("cached", [False, True])
@pytest.mark.parametrize("hand_over_at", range(6))
def test_a_waiter_that_is_cancelled_at_any_step_passes_the_slot_on(backend, cached, hand_over_at, no_sweeps):
    async def main(cancel_at):
        semaphore, scope, stack = FairSemaphore(1), anyio.CancelScope(), contextlib.ExitStack()

        async def body(key):
            await anyio.sleep(0)

        async def uncached(key):
            async with semaphore.slot("a"):
                await body(key)

        work = reserved_cache(max_loads=semaphore, takeover_after=None)(body) if cached else uncached

        async def cancelled():
            with scope:
                await work(1)

        (context := Context()).run(stack.enter_context, semaphore.slot("holder"))
        with anyio.fail_after(PATIENCE):
            async with anyio.create_task_group() as group:
                group.start_soon(cancelled), group.start_soon(work, 1), group.start_soon(work, 2)
                for step in range(8):
                    if step == hand_over_at:
                        context.run(stack.close)
                    if step == cancel_at:
                        scope.cancel()
                    await anyio.sleep(0)
        assert semaphore.stats().acquired >= 3 and is_idle(semaphore) and loads.is_at_rest()

    for cancel_at in range(8):
        anyio.run(main, cancel_at, backend=backend)


@pytest.mark.parametrize("is_handed_first", [False, True])
async def test_a_slot_that_comes_as_the_time_runs_out_is_used_or_passed_on(monkeypatch, is_handed_first):
    semaphore, stack = FairSemaphore(1, timeout=100), contextlib.ExitStack()
    now, on_reading = 0, []

    def clock():
        while on_reading:
            on_reading.pop()()
        return now

    loads.use_clock(monkeypatch, clock)
    Context().run(stack.enter_context, semaphore.slot("holder"))
    (late,) = await ask(semaphore, "a")
    now = 100
    (following,) = await ask(semaphore, "b")
    if is_handed_first:
        on_reading.append(stack.close)  # between its last look and its giving up
    loads.wake_those_queued(semaphore)
    await settle()
    stack.close()
    await late.leave()
    assert states([late, following]) == ("gr" if is_handed_first else "xr")
    await following.leave()


@each_loop
def test_a_blocking_caller_on_a_running_loop_goes_beyond_the_bound_with_one_warning(backend):
    semaphore = FairSemaphore(1, max_waiting=0)
    load = reserved_cache(max_loads=semaphore)(lambda: semaphore.stats().running)

    async def main():
        return use(semaphore), load()

    with contextlib.ExitStack() as stack, pytest.warns(UserWarning, match="beyond the bound") as caught:
        Context().run(stack.enter_context, semaphore.slot("holder"))
        assert anyio.run(main, backend=backend) == (True, 2)
    assert [each.filename for each in caught] == [__file__] and is_idle(semaphore)


@pytest.mark.parametrize("stops", ["before", "after"])
def test_a_waiter_whose_loop_has_stopped_is_passed_over_and_is_served_if_it_runs_again(stops):
    semaphore, stack = FairSemaphore(1), contextlib.ExitStack()
    Context().run(stack.enter_context, semaphore.slot("holder"))
    with contextlib.closing(asyncio.new_event_loop()) as loop:
        task = loop.create_task(use_async(semaphore))
        loop.run_until_complete(settle())
        following = in_thread(use, semaphore, "b")
        until(lambda: semaphore.stats().waiting == 2)
        if stops == "after":
            loop.call_soon(stack.close), loop.stop(), loop.run_forever()
        stack.close()
        assert following.result(PATIENCE) and not task.done()
        assert loop.run_until_complete(asyncio.wait_for(task, PATIENCE)) and is_idle(semaphore)


def test_a_holder_keeps_its_slot_while_its_loop_is_stopped_but_not_once_that_is_closed():
    semaphore = FairSemaphore(1, max_waiting=0)
    slot = semaphore.slot("a")
    with contextlib.closing(asyncio.new_event_loop()) as loop:
        loop.run_until_complete(slot.__aenter__())
        with pytest.raises(BusyError):
            use(semaphore)
    assert use(semaphore)


async def test_a_slot_that_was_never_given_back_is_found_though_no_waiter_waits_long(no_sweeps):
    semaphore, lost = FairSemaphore(2), []
    lost.append(semaphore.slot("lost"))
    Context().run(lost[0].__enter__)
    callers = await ask(semaphore, "aa")
    lost.clear()
    callers += await ask(semaphore, "aa")
    assert states(callers) == "rrww"
    for each in callers:
        await each.leave()


def test_the_child_of_a_fork_has_all_the_slots_but_its_own_threads():
    semaphore, done = FairSemaphore(3), threading.Event()
    load = reserved_cache(max_loads=semaphore)(lambda key: done.wait(PATIENCE))

    def hold():
        with semaphore.slot("other"):
            done.wait(PATIENCE)

    def child():
        done.set()
        before = semaphore.stats()
        ran = Context().run(load, "queued")
        stack.close()
        return (before.running, before.waiting) == (1, 0) and ran and is_idle(semaphore)

    with contextlib.ExitStack() as stack:
        stack.enter_context(semaphore.slot("own"))
        calls = [in_thread(Context().run, hold), in_thread(Context().run, load, "running")]
        until(lambda: semaphore.stats().running == 3)
        calls += [in_thread(Context().run, hold), in_thread(Context().run, load, "queued")]
        until(lambda: semaphore.stats().waiting == 2)
        assert in_child(child)
        done.set()
    for each in calls:
        each.result(PATIENCE)
    assert is_idle(semaphore)
