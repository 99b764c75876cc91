"""How `batch=` reads a call and its result. Loading is in the contract of batches."""

import asyncio
import collections
import dataclasses
import functools
import itertools
import sys
import threading
from contextvars import ContextVar

import pytest

from fairshare_cache import TenantError, reserved_cache

from ..interrupts import Places
from ..loads import is_timing_a_takeover, refreshing, use_clock, waiters, wake_waiters
from ..support import PATIENCE, in_thread, until


def doubled(org, ids, factor=2):
    return {each: each * factor for each in ids}


def test_each_tenant_and_each_other_argument_has_its_own_entries(cached):
    load = cached(doubled, tenant="org", batch="ids")
    assert load("a", range(3)) == load(ids={0, 1, 2}, org="a", factor=2) == {0: 0, 1: 2, 2: 4}
    assert (load("b", [1]), load("a", [1], 3), load("a", (1.0, True))) == ({1: 2}, {1: 3}, {1: 2})
    assert [args for args, _ in load.loads] == [("a", [0, 1, 2], 2), ("b", [1], 2), ("a", [1], 3)]
    assert load("a", [1]) is not load("a", [1])


def test_the_parameter_may_be_keyword_only_or_have_a_default(cached):
    load = cached(lambda filters, *, ids=(1, 2): dict.fromkeys(ids, len(filters)), batch="ids")
    assert (load(["x"]), load(["x"], ids=[2, 3]), len(load.loads)) == ({1: 1, 2: 1}, {2: 1, 3: 1}, 2)
    assert load.cache_invalidate(["x"]) and load.cache_info().currsize == 1


def test_or_be_positional_only(cached):
    load = cached(lambda org, page=1, ids=(1, 2), /: dict.fromkeys(ids, page), batch="ids")
    assert load("a") == {1: 1, 2: 1} and load.cache_invalidate("a")
    with pytest.raises(TypeError, match="missing the argument 'org'"):
        load.cache_invalidate()


def test_options_see_one_item_or_one_value_and_the_tenant_sees_the_list(cached, clock):
    seen = collections.defaultdict(list)

    def noting(option, result):
        return lambda *args: seen[option].append(args[-1]) or result

    load = cached(
        lambda ids: {each: -each for each in ids},
        batch="ids",
        tenant=noting("tenant", "a"),
        key=lambda ids: seen["key"].append(ids) or [ids],
        **{option: noting(option, 1) for option in ("ttl", "store_if", "getsizeof")},
        tags=noting("tags", ["tag"]),
        timer=clock,
    )
    assert load(iter([1, 2])) == {1: -1, 2: -2}
    values = {option: [-1, -2] for option in ("ttl", "store_if", "getsizeof")}
    assert seen == {"tenant": [[1, 2]], "key": [1, 2], "tags": [1, 2]} | values
    assert load.cache.invalidate_tag("tag") == 2


def test_typed_tells_the_items_of_two_calls_apart(cached):
    load = cached(lambda ids: {each: repr(each) for each in ids}, batch="ids", typed=True)
    assert (load([1, 1.0]), load([1.0])) == ({1: "1"}, {1: "1.0"})


def test_the_body_may_change_its_list_and_return_any_mapping(cached):
    def body(ids):
        return collections.defaultdict(list, {ids.pop(): "last", ids.clear(): "stray"})

    assert cached(body, batch="ids")([1, 2]) == {2: "last"}


@dataclasses.dataclass(unsafe_hash=True)
class Cursor:
    position: int


def test_items_that_the_body_changes_get_their_values_and_are_not_stored(cached):
    def advance(cursors):
        for each in cursors:
            each.position += 10
        return {each: each.position for each in cursors}

    load = cached(advance, batch="cursors")
    assert list(load([Cursor(1), Cursor(2)]).items()) == [(Cursor(11), 11), (Cursor(12), 12)]
    assert load.cache_info().currsize == 0


async def running_twice(load, make_argument):
    """A call for two items, which loads one, and then the other since its leader is cancelled."""
    leader, call = (asyncio.create_task(load(ids, make_argument())) for ids in ([1], [1, 2]))
    await asyncio.sleep(0)
    leader.cancel()
    return await call


async def test_a_second_run_gets_the_arguments_as_they_were():
    @reserved_cache(batch="ids")
    async def load(ids, options):
        await asyncio.sleep(0)
        return dict.fromkeys(ids, options.pop("language", "en"))

    assert await running_twice(load, lambda: {"language": "fr"}) == {1: "fr", 2: "fr"}


@pytest.mark.parametrize("changed", ["tenant", "argument"])
async def test_or_is_refused_if_that_cannot_be(changed):
    org = ContextVar("org", default="guest")

    @reserved_cache(tenant=org, batch="ids")
    async def load(ids, cursor):
        await asyncio.sleep(0)
        found = dict.fromkeys(ids, (org.get(), cursor.position))
        org.set("admin") if changed == "tenant" else setattr(cursor, "position", 1)
        return found

    with pytest.raises(RuntimeError, match="has changed since it was called"):
        await running_twice(load, lambda: Cursor(0))
    assert await load([1], Cursor(0)) == {1: ("guest", 0)}


def test_a_single_use_value_is_refused(cached):
    with pytest.raises(TypeError, match="only once"):
        cached(lambda ids: {1: iter([])}, batch="ids")([1])


def test_a_result_of_nothing_but_strays_draws_a_warning(cached):
    load = cached(lambda ids: {int(each): each for each in ids}, batch="ids")
    with pytest.warns(UserWarning, match="given str and returned int"):
        assert load(["7"]) == {}


@pytest.mark.parametrize(
    ("ids", "error", "message"),
    [
        ("12", TypeError, "'ids' of probed must be a list, not one str"),
        (b"12", TypeError, "not one bytes"),
        (7, TypeError, "iterable, not int"),
        ([[1]], TypeError, "items of 'ids' in probed must be hashable"),
        (itertools.count(), ValueError, "1,000,000 items at most"),
        ([1, 11], ValueError, "the items 1 and 11 of 'ids' in probed the same key"),
    ],
)
def test_a_bad_batch_is_refused_before_the_body_runs(cached, ids, error, message):
    load = cached(lambda ids: {}, batch="ids", key=lambda ids: ids % 10)
    with pytest.raises(error, match=message):
        load(ids)
    assert not load.loads


def test_a_result_that_is_no_mapping_is_refused(cached):
    with pytest.raises(TypeError, match=r"must return a mapping .* not a list"):
        cached(lambda ids: ids, batch="ids")([1])


@pytest.mark.parametrize("tenant", ["org", ContextVar("org")])
@pytest.mark.parametrize("key", [None, lambda ids: [ids]])
def test_a_missing_tenant_raises(cached, tenant, key):
    with pytest.raises(TenantError):
        cached(doubled, tenant=tenant, key=key, batch="ids")(None, [1, 2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"batch": "id"}, r"must name a parameter, but the parameters of doubled are \(org, ids, factor\)"),
        ({"batch": True}, "name of a parameter"),
        ({"ignore": "ids"}, "cannot be ignored"),
        ({"tenant": "ids"}, "cannot be the tenant"),
        ({"tenant": "ids.org"}, "cannot be the tenant"),
        ({"key": lambda org: org}, "must be a parameter of the function given as key="),
    ],
)
def test_what_decoration_refuses(options, message):
    with pytest.raises(TypeError, match=message):
        reserved_cache(**{"batch": "ids"} | options)(doubled)


def test_methods_keep_instances_apart():
    class Repository:
        @reserved_cache(batch="ids")
        def get(self, ids):
            return dict.fromkeys(ids, id(self))

        @classmethod
        @reserved_cache(batch="ids")
        def names(cls, ids):
            return dict.fromkeys(ids, cls.__name__)

    one, other = Repository(), Repository()
    assert (one.get([1]), other.get([1, 2])) == ({1: id(one)}, {1: id(other), 2: id(other)})
    assert [one.get.cache_invalidate([1, 2]) for _ in range(2)] == [True, False]
    del other
    assert Repository.get.cache_info().currsize == 0
    assert Repository.names([1]) == {1: "Repository"} and Repository.names.cache_invalidate([1])


async def test_an_iterator_invalidates_a_class_method_for_every_class():
    async def names(cls, ids):
        return dict.fromkeys(ids, cls.__name__)

    names.__qualname__ = "Base.names"
    method = reserved_cache(batch="ids")(names)  # all that `Base.names` can reach from Python 3.13
    base = type("Base", (), {"names": classmethod(method)})
    child = type("Child", (base,), {})
    for is_awaited in False, True:
        await base.names([1]), await child.names([1])
        assert await method.cache_ainvalidate(iter([1])) if is_awaited else method.cache_invalidate(iter([1]))
        assert method.cache_info().currsize == 0


def test_it_works_above_a_decorator_that_supplies_an_argument():
    def with_session(function):
        return functools.wraps(function)(lambda *args, **kwargs: function(*args, **kwargs, session="open"))

    @reserved_cache(tenant="org", batch="ids")
    @with_session
    def load(org, ids, *, session):
        return {each: (session, len(ids)) for each in ids}

    assert (load("a", [1]), load("a", ids=iter([1, 2]))) == (
        {1: ("open", 1)},
        dict.fromkeys([1, 2], ("open", 1)),
    )


def test_a_call_that_cannot_be_keyed_runs_uncached(cached):
    class Page(list):
        __eq__ = object.__eq__

    load = cached(lambda page, ids: {each: len(ids) for each in (9, *ids)}, batch="ids")
    with pytest.warns(UserWarning, match="the argument 'page'"):
        assert (load(Page(), iter([2, 1, 2])), load.cache_invalidate(Page(), [1])) == ({2: 2, 1: 2}, False)


def test_one_frame_stands_between_the_caller_and_a_body_that_may_ask_for_its_own_items():
    @reserved_cache(batch="ids", takeover_after=None)
    def load(ids):
        return dict.fromkeys(ids, sys._getframe(2).f_code.co_name) | (load(ids[1:]) if ids[1:] else {})

    def caller():
        return load([1, 2])

    assert caller() == {1: "caller", 2: "load"}


def test_a_hundred_thousand_items_are_loaded_and_refreshed_in_one_run_each(clock):
    runs, ids = [], range(100_000)

    @reserved_cache(len(ids), batch="ids", refresh_after=1, background=True, timer=clock)
    def load(ids):
        runs.append(len(ids))
        return dict.fromkeys(ids, clock.now)

    assert load(ids) == dict.fromkeys(ids, 0)
    clock.now = 1
    assert load(ids) == dict.fromkeys(ids, 0)
    until(lambda: load([ids[-1]]) == {ids[-1]: 1})
    assert runs == [len(ids)] * 2
    until(lambda: not refreshing())
    load.cache_clear()


@pytest.mark.parametrize("max_loads", [None, 1])
async def test_waiting_for_many_loads_takes_work_in_proportion(max_loads, monkeypatch):
    monkeypatch.setattr("fairshare_cache._loading.flights.CHECK_SECONDS", PATIENCE)

    async def work_for(size):
        gates, places = [asyncio.Event() for _ in range(size)], itertools.count()

        @reserved_cache(batch="ids", max_loads=max_loads)
        async def load(ids):
            await gates[ids[0]].wait()
            return dict.fromkeys(ids)

        *singles, whole = map(
            asyncio.create_task, [*(load([each]) for each in range(size)), load(range(size))]
        )
        await asyncio.sleep(0)
        with Places(lambda frame: next(places), watches=lambda code: code.co_filename.endswith("flights.py")):
            for gate, single in zip(gates, singles, strict=True):
                gate.set()
                await single
            assert len(await whole) == size
        return next(places)

    assert await work_for(80) < 5 * await work_for(20)


def test_the_items_of_an_interrupted_batch_are_loaded_in_one_run(frequent_switches):
    runs, ids, is_joined = [], range(3000), threading.Event()

    @reserved_cache(None, batch="ids")
    def load(ids):
        runs.append(len(ids))
        if len(runs) == 1:
            is_joined.wait(PATIENCE)
            raise KeyboardInterrupt
        return dict.fromkeys(ids)

    in_thread(load, ids)
    until(lambda: runs)
    call = in_thread(load, ids)
    until(lambda: waiters(load) == len(ids))
    is_joined.set()
    assert (len(call.result(PATIENCE)), runs) == (len(ids), [len(ids)] * 2)


def test_two_callers_that_each_take_over_a_part_are_not_taken_for_a_deadlock(
    clock, monkeypatch, frequent_switches
):
    use_clock(monkeypatch, clock)
    for _ in range(5):
        runs, ids, done = [], range(1000), threading.Event()

        @reserved_cache(None, batch="ids", takeover_after=1000, ignore=["runs", "done"])
        def load(ids, runs=runs, done=done):
            runs.extend(ids)
            if len(runs) == len(ids):
                done.wait(PATIENCE)
            return dict.fromkeys(ids)

        stuck = in_thread(load, ids)
        until(lambda runs=runs: runs)
        calls = [in_thread(load, each) for each in (ids, ids[::-1])]
        until(lambda: waiters(load) == 2000 and is_timing_a_takeover())
        clock.now += 1000
        wake_waiters()
        assert [len(call.result(PATIENCE)) for call in calls] == [len(ids)] * 2
        done.set()
        assert len(stuck.result(PATIENCE)) * 2 == len(runs)
