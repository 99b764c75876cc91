"""An exception at any place in the loader reaches the caller, and leaves no load for others to wait for."""

import signal
import subprocess
import sys
import threading
from contextvars import Context
from importlib.util import find_spec

import pytest

from fairshare_cache import reserved_cache

from ..interrupts import Interrupt, SoftLimit, everywhere
from ..loads import forget_loads, refreshing, running, waiters
from ..support import PATIENCE, in_thread, until


class Loads:
    """A function that waits without end, so that a load left behind hangs the test."""

    def __init__(self, clock, **options):
        self.before_returning = None

        @reserved_cache(takeover_after=None, timer=clock, tags=["tag"], **options)
        def function(key):
            version, action, self.before_returning = self.version, self.before_returning, None
            action and action()
            return version

        self.function, self.version = function, 0

    def check(self):
        until(lambda: not refreshing())
        assert in_thread(self.function, "key").result(PATIENCE) == 0
        until(lambda: not refreshing())
        self.version = 1
        self.function.cache.invalidate_tag("tag")
        assert [in_thread(self.function, "key").result(PATIENCE) for _ in range(2)] == [1, 1]


def fail():
    raise KeyError


def call(loads):
    try:
        loads.function("key")
    except KeyError:
        pass


@pytest.mark.parametrize("action", [None, fail])
@pytest.mark.parametrize(
    "options", [{}, {"refresh_after": 1}, {"refresh_after": 1, "background": True}], ids=str
)
def test_an_interrupt_anywhere_in_a_load(clock, options, action, monkeypatch):
    monkeypatch.setattr("logging.Logger.error", lambda *args, **kwargs: None)
    for interrupt in everywhere():
        loads = Loads(clock, **options)
        if options:
            loads.function("key")
            clock.now += 1
        loads.before_returning = action
        with interrupt:
            call(loads)
        until(lambda: not refreshing())
        loads.before_returning = None
        loads.check()


def test_a_second_interrupt_anywhere_in_giving_a_load_up(clock):
    for first, outer in enumerate(everywhere()):
        with outer:
            call(Loads(clock))
        for interrupts in everywhere(first) if first % 7 == 0 else ():
            loads = Loads(clock)
            with interrupts:
                call(loads)
            loads.check()


@pytest.mark.parametrize("action", [None, fail])
def test_waiters_are_served_wherever_their_leader_is_interrupted(clock, action):
    for interrupt in everywhere():
        loads, calls = Loads(clock), []

        def be_joined(loads=loads, calls=calls):
            tracer, _ = sys.gettrace(), sys.settrace(None)
            calls += [Context().run(in_thread, call, loads) for _ in range(2)]  # not as part of this body
            until(lambda: waiters(loads.function) == 2)
            sys.settrace(tracer)
            action and action()

        loads.before_returning = be_joined
        with interrupt:
            call(loads)
        assert [each.result(PATIENCE) for each in calls] == [None] * len(calls)
        loads.before_returning = None
        loads.check()


def test_and_so_are_those_of_a_batch_that_loads_some_items_and_waits_for_another():
    for interrupt in everywhere(repeats=1):
        forget_loads()
        calls, done = [], threading.Event()

        @reserved_cache(takeover_after=None, batch="ids", ignore=["calls", "done"])
        def load(ids, calls=calls, done=done):
            if ids == [0]:
                until(lambda: done.is_set() or (calls and waiters(load) == running(load) == 1))
            elif not calls:
                tracer, _ = sys.gettrace(), sys.settrace(None)
                calls.append(Context().run(in_thread, load, [2, 1]))
                until(lambda: waiters(load) == 2)
                sys.settrace(tracer)
            return {each: -each for each in ids}

        leader = in_thread(load, [0])
        until(lambda load=load: running(load))
        with interrupt:
            assert load([0, 1, 2]) == {0: 0, 1: -1, 2: -2}
        done.set()
        assert [each.result(PATIENCE) for each in (leader, *calls)] == [{0: 0}, {2: -2, 1: -1}][
            : 1 + len(calls)
        ]
        calls.append(None)
        assert in_thread(load, [0, 1, 2]).result(PATIENCE) == {0: 0, 1: -1, 2: -2}


def test_a_waiter_that_is_interrupted_anywhere_harms_nobody(clock):
    for interrupt in everywhere():
        forget_loads()
        loads, done = Loads(clock), threading.Event()
        loads.before_returning = lambda loads=loads, done=done: until(lambda: done.is_set() or waiters())
        leader = in_thread(loads.function, "key")
        until(lambda loads=loads: running(loads.function) and not loads.before_returning)
        with interrupt:
            call(loads)
        done.set()
        assert leader.result(PATIENCE) == 0
        loads.check()


@pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="needs signals")
@pytest.mark.parametrize("error", [SoftLimit, Interrupt])
def test_a_time_limit_is_not_taken_for_a_failed_refresh(clock, error):
    def handler(number, frame):
        raise error

    loads, previous = Loads(clock, refresh_after=1), signal.signal(signal.SIGUSR1, handler)
    try:
        loads.function("key")
        clock.now += 1
        loads.before_returning = lambda: signal.raise_signal(signal.SIGUSR1)
        with pytest.raises(error):
            loads.function("key")
    finally:
        signal.signal(signal.SIGUSR1, previous)
    loads.check()


PATCHES_LATE = """
from fairshare_cache import reserved_cache
runs = []

@reserved_cache
def load(key):
    runs.append(key)
    gevent.sleep(0.01)

import gevent.monkey
gevent.monkey.patch_all()
gevent.joinall([gevent.spawn(load, number % 3) for number in range(21)], raise_error=True)
print(len(runs))
"""


@pytest.mark.skipif(not find_spec("gevent"), reason="needs gevent")
def test_greenlets_share_loads_if_gevent_patches_after_the_import():
    command = [sys.executable, "-c", PATCHES_LATE]
    assert subprocess.run(command, stdout=subprocess.PIPE, timeout=PATIENCE).stdout.split() == [b"3"]
