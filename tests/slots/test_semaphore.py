"""Each option of `FairSemaphore`, its statistics, and nesting."""

import asyncio
import contextlib
import copy
import gc
import pickle
import weakref
from contextvars import Context, ContextVar
from datetime import timedelta

import pytest

from fairshare_cache import (
    SHARED,
    BusyError,
    FairSemaphore,
    ReservedCache,
    SlotStats,
    TenantError,
    reserved_cache,
)

from .. import loads
from ..support import Value
from .tools import ask, is_idle, settle, states


async def order_of_service(semaphore, holders, waiters):
    """Each slot that is freed is the one that was taken first."""
    running, waiting = await ask(semaphore, holders), await ask(semaphore, waiters)
    order = ""
    while running:
        await running.pop(0).leave()
        for each in [each for each in waiting if each.state == "running"]:
            waiting.remove(each), running.append(each)
            order += each.tenant
    return order


@pytest.mark.parametrize(
    ("options", "holders", "waiters", "order"),
    [
        ({"slots": 3}, "aaa", "aabbc", "bcaba"),
        ({"slots": 1}, "x", "aaabbc", "abcaba"),
        ({"slots": 4, "reserves": {"b": 2}}, "xxxx", "aabbb", "bbaba"),
        ({"slots": 4, "reserves": {"b": "74%"}}, "xxxx", "aabbb", "bbaba"),
    ],
)
async def test_the_tenant_with_the_fewest_running_less_its_reserve_goes_next(
    options, holders, waiters, order
):
    assert await order_of_service(FairSemaphore(**options), holders, waiters) == order


@pytest.mark.parametrize(
    ("options", "tenants", "expected"),
    [
        ({"reserves": {"b": 3}}, "aaaab", "rrrrw"),
        ({"limits": {"a": 2}}, "aaabb", "rrwrr"),
        ({"limits": {"a": "1%"}}, "aa", "rw"),
        ({"default_limit": "25%", "limits": {"a": 2}}, "aaabb", "rrwrw"),
        ({"spare": 2, "reserves": {"a": 3}}, "aaabbcd", "rrwrwrw"),
        ({"max_waiting": 1}, "aaaaaabb", "rrrrwxwx"),
        ({"max_waiting": 0}, "aaaab", "rrrrx"),
        ({"timeout": 0}, "aaaab", "rrrrx"),
    ],
)
async def test_who_runs_waits_or_is_refused_with_four_slots(options, tenants, expected):
    semaphore = FairSemaphore(4, **options)
    callers = await ask(semaphore, tenants)
    assert states(callers) == expected
    for each in callers:
        await each.leave()
    assert is_idle(semaphore) and "w" not in states(callers)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"timeout": 0.001}, "timeout=0.001"),
        ({"timeout": timedelta(milliseconds=1)}, "timeout=0.001"),
        ({"max_waiting": 0}, "max_waiting=0"),
    ],
)
def test_a_refusal_names_the_tenant_and_the_cause(options, cause):
    semaphore = FairSemaphore(1, **options)
    with semaphore.slot("a"), pytest.raises(BusyError, match=f"'b'.*{cause}") as caught:
        Context().run(semaphore.slot("b").__enter__)
    assert pickle.loads(pickle.dumps(caught.value)).tenant == "b" and BusyError.__bases__ == (Exception,)
    assert semaphore.tenant_stats()["b"].rejected == 1 and is_idle(semaphore)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"slots": 0}, ValueError, "slots must be 1 or more"),
        ({"slots": 2.0}, TypeError, "slots must be a whole number"),
        ({"slots": True}, TypeError, "slots must be a whole number"),
        ({"spare": 4}, ValueError, "spare=4 must be less than slots=4"),
        ({"spare": -1}, ValueError, "spare must be 0 or more"),
        ({"reserves": {"a": 2, "b": "50%"}}, ValueError, "add up to 4"),
        ({"reserves": {"a": -1}}, ValueError, r"reserves\['a'\] must be 0 or more"),
        ({"reserves": {"a": 0.2}}, TypeError, "percentage"),
        ({"reserves": {"a": "half"}}, ValueError, "percentage"),
        ({"reserves": ["a"]}, TypeError, "reserves must be a mapping"),
        ({"reserves": {"a": 2}, "limits": {"a": 1}}, ValueError, "above its limit"),
        ({"reserves": {"a": 2}, "default_limit": 1}, ValueError, "above its limit"),
        ({"limits": {"a": 0}}, ValueError, "1 or more"),
        ({"limits": {"a": "101%"}}, ValueError, "more than all the slots"),
        ({"default_limit": "0%"}, ValueError, "default_limit must be 1 or more"),
        ({"max_waiting": -1}, ValueError, "max_waiting must be 0 or more"),
        ({"max_waiting": "1"}, TypeError, "max_waiting must be a whole number"),
        ({"timeout": -1}, ValueError, "timeout"),
        ({"timeout": float("nan")}, ValueError, "timeout"),
        ({"timeout": "1s"}, TypeError, "timeout"),
    ],
    ids=str,
)
def test_a_wrong_option_is_refused_when_it_is_given(options, error, words):
    with pytest.raises(error, match=words):
        FairSemaphore(**{"slots": 4} | options)


@pytest.mark.parametrize(
    ("given", "error"), [(0, ValueError), (True, TypeError), (asyncio.Semaphore(), TypeError)]
)
def test_so_is_a_wrong_max_loads(given, error):
    with pytest.raises(error, match="max_loads"):
        reserved_cache(max_loads=given)


def test_a_number_gives_each_function_a_semaphore_of_its_own():
    shared, decorate = FairSemaphore(2), reserved_cache(max_loads=3)
    first, second = decorate(lambda: 1), decorate(lambda: 2)
    assert first.semaphore is not second.semaphore and first.semaphore.slots == 3
    assert reserved_cache(max_loads=shared)(abs).semaphore is shared and reserved_cache(abs).semaphore is None


def test_a_load_takes_its_slot_for_the_tenant_however_that_is_found():
    semaphore, org = FairSemaphore(1), ContextVar("org", default="variable")
    for options in (
        {},
        {"tenant": "org"},
        {"tenant": org},
        {"tenant_of": lambda key: "function"},
        {"cache": ReservedCache(9).for_tenant("view")},
    ):
        reserved_cache(max_loads=semaphore, **options)(lambda org: 1)("argument")
    assert list(semaphore.tenant_stats()) == [SHARED, "argument", "variable", "function", "view"]


def test_a_slot_needs_a_tenant():
    semaphore, org = FairSemaphore(1), ContextVar("org")
    for wrong in None, org, [], ("a", []), ContextVar("none", default=None):
        with pytest.raises(TenantError):
            semaphore.slot(wrong)
    org.set("a")
    with semaphore.slot(org):
        assert list(semaphore.tenant_stats()) == ["a"]


def test_a_proxy_stands_for_the_tenant_that_is_behind_it_now():
    semaphore, org = FairSemaphore(1), ContextVar("org")
    proxy = pytest.importorskip("werkzeug.local").LocalProxy(org)
    org.set("a")
    with semaphore.slot(proxy):
        org.set("b")
    assert list(semaphore.tenant_stats()) == ["a"] and is_idle(semaphore)


def test_a_tenant_that_changes_its_hash_still_gives_its_slot_back():
    class Row:
        key = 1

        def __hash__(self):
            return hash(self.key)

    semaphore = FairSemaphore(1)
    with semaphore.slot(row := Row()):
        row.key = []
    assert is_idle(semaphore) and semaphore.tenant_stats() == {}


def test_a_tenant_that_only_looks_like_a_named_one_gets_a_warning():
    with (
        pytest.warns(UserWarning, match="the semaphore's settings"),
        FairSemaphore(2, limits={42: 1}).slot("42"),
    ):
        pass


def test_it_cannot_be_copied_and_one_slot_cannot_be_entered_twice():
    semaphore = FairSemaphore(2)
    for duplicate in copy.copy, copy.deepcopy, pickle.dumps:
        with pytest.raises(TypeError, match="one process"):
            duplicate(semaphore)
    slot = semaphore.slot("a")
    for _ in range(2):
        with slot, pytest.raises(RuntimeError, match="in use"), slot:
            pass
    assert is_idle(semaphore)


async def test_statistics(monkeypatch, clock):
    loads.use_clock(monkeypatch, clock)
    semaphore = FairSemaphore(1, max_waiting=1, limits={"named": 1})
    a, b, _ = await ask(semaphore, "abb")
    assert semaphore.stats() == SlotStats(running=1, waiting=1, acquired=1, rejected=1)
    clock.now += 3
    await a.leave()
    clock.now += 4
    await b.leave()
    assert semaphore.tenant_stats() == {
        "named": SlotStats(),
        "a": SlotStats(acquired=1, held_seconds=3),
        "b": SlotStats(acquired=1, rejected=1, wait_seconds=3, held_seconds=4),
    }
    assert semaphore.stats() == SlotStats(acquired=2, rejected=1, wait_seconds=3, held_seconds=7)


async def test_the_tenants_that_have_been_idle_longest_are_forgotten_but_stay_in_the_totals():
    semaphore = FairSemaphore(2, limits={"named": 1, "busy": 1}, max_waiting=0)
    holders = await ask(semaphore, "h")
    for tenant in range(1100):
        async with semaphore.slot(tenant):
            pass
    assert set(semaphore.tenant_stats()) == {"named", "busy", "h", *range(76, 1100)}
    assert semaphore.stats().acquired == 1101

    holders += await ask(semaphore, ["busy"])
    await ask(semaphore, [tenant for other in range(2000, 3100) for tenant in ("refused", other)])
    assert semaphore.tenant_stats()["refused"].rejected == 1100
    for each in holders:
        await each.leave()


async def test_one_nested_caller_borrows_and_the_others_take_whichever_slot_comes_first():
    semaphore = FairSemaphore(2, max_waiting=0)
    holder, other = await ask(semaphore, "ab")
    nested = await ask(semaphore, "aaa", within=holder)
    assert states(nested) == "rww"
    await other.leave()
    assert states(nested) == "rrw"
    await nested[0].leave()
    assert states(nested) == "grr"
    for each in holder, *nested:
        await each.leave()
    assert is_idle(semaphore)


async def test_a_slot_is_freed_when_both_have_left_and_is_not_lent_after_its_holder_has():
    semaphore = FairSemaphore(1)
    holder, outsider = await ask(semaphore, "ab")
    borrower, early = await ask(semaphore, "aa", within=holder)
    await holder.leave()
    (late,) = await ask(semaphore, "a", within=holder)
    assert states([borrower, outsider, early, late]) == "rwww"
    await borrower.leave()
    assert states([outsider, early, late]) == "rww"
    for each in outsider, early, late:
        await each.leave()


async def test_a_slot_of_another_semaphore_is_not_borrowed_and_hides_none():
    outer, inner = FairSemaphore(1), FairSemaphore(1)
    (holder,), (other,) = await ask(outer, "a"), await ask(inner, "a")
    (middle,) = await ask(inner, "a", within=holder)
    assert middle.state == "waiting"
    await other.leave()
    (innermost,) = await ask(outer, "a", within=middle)
    assert innermost.state == "running"
    for each in holder, middle, innermost:
        await each.leave()


def test_generators_that_hold_slots_may_end_in_any_order():
    semaphore = FairSemaphore(1, timeout=0)

    def rows():
        with semaphore.slot("a"):
            yield
            with semaphore.slot("a"):
                pass

    first, second = rows(), rows()
    next(first), next(second)
    first.close()
    assert list(second) == [] and is_idle(semaphore)


def test_a_slot_may_be_left_in_another_context():
    semaphore, stack = FairSemaphore(1), contextlib.ExitStack()
    (context := Context()).run(stack.enter_context, semaphore.slot("a"))
    context.copy().run(stack.close)
    assert is_idle(semaphore)


async def test_tasks_that_each_start_a_successor_do_not_pile_up():
    semaphore, tenants = FairSemaphore(1), weakref.WeakSet()
    (last,) = await ask(semaphore, "a")
    for _ in range(1200):
        tenants.add(tenant := Value())
        previous, (last,) = last, await ask(semaphore, [tenant], within=last)
        last.within = None
        await previous.leave()
    await settle()
    gc.collect()
    assert len(tenants) < 1030  # the statistics keep the latest
    await last.leave()
    assert is_idle(semaphore)
