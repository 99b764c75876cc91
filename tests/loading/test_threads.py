import os
import threading
from contextvars import ContextVar, copy_context

import pytest

from fairshare_cache import reserved_cache

from ..audit import is_changing
from ..loads import is_at_rest, running, waiters
from ..support import PATIENCE, in_child, in_thread, together, until


def paused(outcome=lambda run: run, **options):
    """A function whose first run waits for `release`. It returns the number of its run."""
    runs, started, release = [], threading.Event(), threading.Event()

    @reserved_cache(tenant="org", **options)
    def function(org, key):
        runs.append(key)
        run = len(runs)
        if run == 1:
            started.set()
            assert release.wait(PATIENCE)
        return outcome(run)

    leader = in_thread(function, "a", "key")
    assert started.wait(PATIENCE)
    return function, leader, release


def join(function, count):
    futures = [in_thread(function, "a", "key") for _ in range(count)]
    until(lambda: waiters(function) == count)
    return futures


def test_a_result_with_no_room_still_serves_those_who_waited():
    function, leader, release = paused(maxsize=0)
    followers = join(function, 3)
    release.set()
    assert [each.result(PATIENCE) for each in (leader, *followers)] == [1] * 4


def test_a_direct_removal_beats_a_load_in_flight():
    function, leader, release = paused()
    function.cache.pop(("a", "key"), None)
    release.set()
    assert (leader.result(PATIENCE), function("a", "key")) == (1, 2)


def test_two_tenants_at_the_same_moment_each_get_their_own():
    variable, both_inside = ContextVar("org"), threading.Barrier(2)

    @reserved_cache(tenant=variable)
    def whoami():
        both_inside.wait(PATIENCE)
        return variable.get()

    def call(number):
        variable.set(number)
        return whoami(), whoami()

    assert together(2, call) == [(0, 0), (1, 1)]


@pytest.mark.parametrize("size", [2, 5])
def test_a_ring_of_functions_that_call_each_other_does_not_deadlock(size):
    all_leading, local = threading.Barrier(size), threading.local()

    def link(number):
        if getattr(local, "inside", False):
            return "end"
        local.inside = True
        all_leading.wait(PATIENCE)
        return functions[(number + 1) % size]((number + 1) % size)

    functions = [reserved_cache(link) for _ in range(size)]
    assert together(size, lambda number: functions[number](number)) == ["end"] * size
    assert is_at_rest()


def test_a_body_that_changes_its_arguments_hash_leaves_nothing_behind():
    class Fickle:
        number = 0

        def __hash__(self):
            return self.number

    function = reserved_cache(lambda argument: setattr(argument, "number", 1))
    function(Fickle())
    assert not running(function)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_during_a_load_can_use_that_key():
    function, leader, release = paused()
    (follower,) = join(function, 1)
    assert in_child(lambda: (function("a", "key"), function("a", "key")) == (2, 2))
    release.set()
    assert (leader.result(PATIENCE), follower.result(PATIENCE)) == (1, 1)


def test_a_direct_write_beats_a_load_in_flight():
    function, leader, release = paused()
    function.cache["a", "key"] = "written"
    release.set()
    assert (leader.result(PATIENCE), function("a", "key")) == (1, "written")


def test_an_invalidation_by_a_finalizer_beats_the_store_that_it_interrupts():
    runs = []

    class Interrupting:
        def __hash__(self):
            return 0

        def __eq__(self, other):
            if runs == ["ran"] and is_changing(function.cache):
                runs.append("invalidated")
                function.cache_invalidate(argument)
            return self is other

    function = reserved_cache(lambda argument: runs.append("ran"))
    function(Interrupting())  # for the next store to compare its key with
    runs.clear()
    function(argument := Interrupting()), function(argument)
    assert runs == ["ran", "invalidated", "ran"]


def test_the_body_may_ask_for_its_own_key_from_a_thread_that_carries_its_context():
    depths = iter(range(2))

    @reserved_cache
    def function():
        return next(depths) or in_thread(copy_context().run, function).result(PATIENCE) + 1

    assert function() == 2
