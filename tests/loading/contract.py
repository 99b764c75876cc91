"""What every back end must do for a decorated function, in threads and on asyncio and trio.

A subclass provides the fixture `world`. Two sources with one name stand for two processes on Redis.
"""

import math
import sys
from collections import deque
from contextvars import ContextVar

import anyio
import pytest

from fairshare_cache import BusyError, FairSemaphore

from .. import loads
from ..support import PATIENCE
from .worlds import eventually, results

INVALIDATIONS = {
    "the call": lambda source: source.control("invalidate", "a", key="key"),
    "the function": lambda source: source.control("clear"),
    "its tenant": lambda source: source.control("clear", tenant="a"),
    "the cache": lambda source: source.world.do(source.cache.clear),
    "the view": lambda source: source.world.do(source.cache.for_tenant("a").clear),
}
each_invalidation = pytest.mark.parametrize("invalidate", INVALIDATIONS.values(), ids=INVALIDATIONS)


def takeovers(caplog):
    return [message for message in caplog.messages if "takeover_after" in message]


class Loading:
    @pytest.mark.parametrize("options", [{}, {"store_if": lambda value: False}], ids=["stored", "not stored"])
    def test_a_cold_key_is_loaded_once_and_holds_up_nobody_else(self, world, options):
        source = world.source(**options)
        calls = [source.lead(), *source.join(4)]
        assert (source("a", "other"), source("b", "key")) == (2, 3)
        source.runs[0].finish()
        assert results(*calls) == [1] * 5 and source.load.cache_info()[:2] == (4, 3)
        assert source() == (4 if options else 1)

    def test_those_who_waited_count_as_their_tenants_hits(self, world):
        source = world.source()
        calls = [source.lead(), *source.join(3)]
        source.runs[0].finish()
        results(*calls)
        assert (source.stats().hits, source.stats().misses) == (3, 1)

    def test_an_error_reaches_those_who_were_waiting_and_is_not_stored(self, world):
        source = world.source()
        calls = [source.lead(), *source.join(3)]
        error = StopIteration() if world.portal is None else LookupError()  # which no generator could raise
        source.runs[0].fail(error)
        assert [call.exception(PATIENCE) for call in calls] == [error] * 4
        assert (source(), source(), source.load.cache_info()[:2]) == (2, 2, (1, 5))

    @pytest.mark.parametrize("waiters", [0, 3])
    def test_an_interrupted_leader_is_replaced(self, world, waiters):
        source = world.source()
        leader, calls = source.lead(), source.join(waiters)
        source.interrupt(leader, source.runs[0])
        eventually(leader.done)
        assert [*results(*calls), source()] == [2] * (waiters + 1)

    @each_invalidation
    @pytest.mark.parametrize("called_meanwhile", [False, True])
    def test_an_invalidation_beats_a_load_in_flight(self, world, invalidate, called_meanwhile):
        source = world.source()
        calls = [source.lead(), *source.join(1)]
        invalidate(source)
        if called_meanwhile:
            assert source() == 2
        source.runs[0].finish()
        assert [*results(*calls), source()] == [1, 1, 2]

    def test_an_invalidation_of_something_else_spares_a_load(self, world):
        source = world.source()
        leader = source.lead()
        source.control("invalidate", "a", "other")
        source.control("clear", tenant="b")
        world.source(name="other").control("clear")
        source.runs[0].finish()
        assert (leader.result(PATIENCE), source()) == (1, 1)

    def test_a_body_that_asks_for_its_own_key_does_not_wait(self, world):
        source = world.source(takeover_after=None)
        source.within = lambda: source.load("a", "key")
        assert (source(), source(), len(source.runs)) == (2, 2, 2)

    def test_two_loads_that_need_each_other_do_not_wait(self, world):
        source, calls = world.source(takeover_after=None), []
        for key in 0, 1:
            source.within = lambda key=key: source.load("a", 1 - key)
            calls.append(source.lead("a", key))
        source.runs[0].finish(), source.runs[1].finish()
        assert results(*calls) == [3, 3]

    def test_a_result_that_can_be_consumed_only_once_is_neither_stored_nor_shared(self, world):
        class Rows:
            __iter__ = __next__ = iter

        source = world.source()
        with pytest.warns(UserWarning, match="Rows, which can be consumed only once"):
            calls = [source.lead(), *source.join(2)]
            source.runs[0].finish(rows := Rows())
            first, *others = results(*calls)
        assert (first, sorted(others), source()) == (rows, [2, 3], 4)

    def test_one_frame_stands_between_the_caller_and_the_body(self, world):
        if world.is_batched:
            pytest.skip("the test's own frames would stand there")
        source = world.source()

        def caller():
            return source.load("a", "key")

        async def caller_async():
            return await source.load("a", "key")

        async def three_up_async():
            return sys._getframe(3).f_code.co_name  # past the body and the wrapper

        if world.portal is None:
            source.within = lambda: sys._getframe(3).f_code.co_name
            assert caller() == "caller"
        else:
            source.within = three_up_async
            assert world.portal.call(caller_async) == "caller_async"


class Takeovers:
    def test_a_slow_source_gets_one_more_run_in_each_period(self, world, caplog):
        source = world.source(takeover_after=100)
        calls = [source.lead(), *source.join(12)]
        world.advance(90)
        for period in range(1, 4):
            with source.held():
                world.advance(110 if period > 1 else 20)
            assert (len(source.runs), source.waiters()) == (1 + period, 12 - period)
        assert len(takeovers(caplog)) == 3 and source.load.__qualname__ in takeovers(caplog)[0]
        source.runs[0].finish()
        assert results(calls[0]) == [1]
        eventually(lambda: not source.waiters())
        for run in source.runs:
            run.finish()
        assert sorted(results(*calls)) == [1] * 10 + [2, 3, 4] and (source(), len(source.runs)) == (1, 4)

    def test_the_longest_waiter_takes_over_and_its_result_is_not_overwritten(self, world):
        source = world.source(takeover_after=100)
        leader, calls = source.lead(), source.join(3)
        with source.held():
            world.advance(100)
        assert not any(call.done() for call in calls)
        source.runs[1].finish()
        assert results(*calls) == [2, 2, 2]
        source.runs[0].finish()
        assert (leader.result(PATIENCE), source(), source.load.cache_info()[:2]) == (1, 2, (3, 2))

    @pytest.mark.parametrize("first", [0, 1], ids=["the slow run", "the takeover"])
    @pytest.mark.parametrize("both", [False, True])
    def test_an_error_reaches_the_waiters_only_when_no_other_run_is_alive(self, world, first, both):
        source = world.source(takeover_after=100)
        calls = [source.lead(), *source.join(2)]
        with source.held():
            world.advance(100)
        source.runs[first].fail(KeyError())
        assert results(calls[first]) == [KeyError] and not calls[2].done()
        last = source.runs[1 - first]
        last.fail(IndexError()) if both else last.finish()
        assert results(calls[1 - first], calls[2]) == [IndexError if both else last.number] * 2
        assert source() == (3 if both else last.number)

    def test_an_invalidation_beats_every_run(self, world):
        source = world.source(takeover_after=100)
        calls = [source.lead(), *source.join(1)]
        with source.held():
            world.advance(100)
        source.control("invalidate", "a", "key")
        source.runs[1].finish(), source.runs[0].finish()
        assert [*results(*calls), source()] == [1, 2, 3]

    def test_callers_that_give_up_in_turn_still_bring_a_takeover(self, world):
        if world.portal is None:
            pytest.skip("a thread cannot be cancelled")
        source = world.source(takeover_after=100)
        source.lead()
        for _ in range(2):
            (impatient,) = source.join(1)
            impatient.cancel()
            eventually(lambda: not source.waiters())
            world.advance(60)
        assert source() == 2

    def test_zero_never_waits_and_is_silent(self, world, caplog):
        source = world.source(takeover_after=0)
        calls = [source.lead() for _ in range(3)]
        source.runs[1].finish()
        assert (calls[1].result(PATIENCE), source()) == (2, 2)
        source.runs[0].finish(), source.runs[2].finish()
        assert (results(*calls), source(), caplog.messages) == ([1, 2, 3], 2, [])

    def test_none_waits_without_end(self, world):
        source = world.source(takeover_after=None)
        calls = [source.lead(), *source.join(1)]
        world.advance(5000)
        calls += source.join(1)
        source.runs[0].finish()
        assert results(*calls) == [1, 1, 1]


class Lifetimes:
    def test_calls_do_not_extend_a_lifetime(self, world):
        source, values = world.source(ttl=10), []
        for _ in range(35):
            values.append(source())
            world.advance(1)
        assert values == [1 + second // 10 for second in range(35)]
        assert source.load.cache_info()[:2] == (31, 4)

    @pytest.mark.parametrize("refresh_after", [None, 60])
    def test_a_function_may_ask_for_no_end_in_a_cache_that_has_a_lifetime(self, world, refresh_after):
        cache = world.new_cache(ttl=10)
        endless = world.source(cache=cache, name="endless", ttl=math.inf, refresh_after=refresh_after)
        usual = world.source(cache=cache, ttl=None)
        endless(), usual(), world.advance(11)
        assert (world.do(cache.stats).entries, endless(), usual()) == (1, 1, 2)


class Refreshing:
    def stale(self, world, **options):
        """A source whose one entry, 1, is due to be refreshed."""
        source = world.source(**{"refresh_after": 60, "ttl": 600} | options)
        assert source() == 1
        world.advance(59)
        assert source() == 1
        world.advance(2)
        return source

    @pytest.mark.parametrize("ttl", [600, None])
    def test_one_caller_refreshes_while_the_others_get_the_old_value(self, world, ttl):
        source = self.stale(world, ttl=ttl)
        refresher = source.lead()
        for _ in range(3):
            assert source() == 1
            world.advance(10)
        source.runs[1].finish()
        assert refresher.result(PATIENCE) == 2
        world.advance(59)
        assert source() == 2
        world.advance(2)
        stats = source.stats()
        assert (source(), stats.refreshes, stats.refresh_failures, stats.misses) == (3, 1, 0, 1)

    @pytest.mark.parametrize("in_background", [False, True])
    def test_a_failure_is_logged_and_tried_again_after_a_pause(self, world, caplog, in_background):
        source = self.stale(world, background=in_background)
        refresher = source.lead()
        source.runs[1].fail(ConnectionError("the database is down"))
        assert refresher.result(PATIENCE) == 1
        world.settle()
        assert source.load.__qualname__ in caplog.text and "the database is down" in caplog.text
        world.advance(4)
        assert (source(), len(source.runs), source.stats().refresh_failures) == (1, 2, 1)
        world.advance(2)
        source(), world.settle()
        assert source() == 3

    @pytest.mark.parametrize("fails", [False, True])
    def test_nothing_is_served_past_its_lifetime(self, world, fails):
        source = self.stale(world)
        refresher = source.lead()
        world.advance(540)
        calls = [refresher, *source.join(2)]
        source.runs[1].fail(KeyError()) if fails else source.runs[1].finish()
        assert results(*calls) == [KeyError if fails else 2] * 3

    @each_invalidation
    def test_an_invalidation_beats_a_refresh(self, world, invalidate):
        source = self.stale(world)
        refresher = source.lead()
        invalidate(source)
        source.runs[1].finish()
        assert (refresher.result(PATIENCE), source()) == (2, 3)

    def test_a_result_that_fails_store_if_removes_the_old_one(self, world):
        source = self.stale(world, store_if=lambda value: value != 2)
        assert (source(), source.stats().entries, source(), source()) == (2, 0, 3, 3)

    def test_a_beaten_refresh_that_fails_store_if_spares_the_newer_value(self, world):
        source = self.stale(world, store_if=lambda value: value != 2)
        refresher = source.lead()
        source.control("invalidate", "a", "key")
        assert source() == 3
        source.runs[1].finish()
        assert (refresher.result(PATIENCE), source()) == (2, 3)

    def test_an_interrupted_refresh_is_tried_again(self, world):
        source = self.stale(world)
        source.interrupt(source.lead(), source.runs[1])
        eventually(lambda: not loads.running(source.load))
        world.advance(6)
        eventually(lambda: source() == 3)

    def test_a_refresh_that_hangs_does_not_keep_the_value_old_for_ever(self, world):
        source = self.stale(world, ttl=None, takeover_after=10_000)
        hung = source.lead()
        world.advance(9000)
        assert source() == 1
        world.advance(1001)
        assert (source(), source()) == (3, 3)
        source.runs[1].finish()
        assert (hung.result(PATIENCE), source()) == (2, 3)

    def test_in_the_background_nobody_waits(self, world):
        source = self.stale(world, background=True)
        assert (source.lead().result(PATIENCE), source(), len(source.runs)) == (1, 1, 2)
        source.runs[1].finish()
        world.settle()
        assert (source(), source.stats().refreshes) == (2, 1)

    def test_the_background_has_a_copy_of_the_callers_context(self, world):
        variable = ContextVar("org")
        source = world.source(tenant=variable, refresh_after=60, background=True)

        def whoami():
            org = variable.get()
            variable.set("changed by the body")
            return org

        async def whoami_async():
            return whoami()

        def call(org):
            variable.set(org)
            return source.load("", "key"), variable.get()

        async def call_async(org):
            variable.set(org)
            return await source.load("", "key"), variable.get()

        def as_tenant(org):
            return world.start(call if world.portal is None else call_async, org).result(PATIENCE)

        assert (as_tenant("a"), as_tenant("b")) == ((1, "a"), (2, "b"))
        world.advance(61)
        source.within = whoami if world.portal is None else whoami_async
        assert as_tenant("b") == (2, "b")
        world.settle()
        assert (as_tenant("b"), source.stats("a").refreshes) == (("b", "b"), 0)

    def test_one_tenant_cannot_take_every_place_in_the_background(self, world, monkeypatch):
        loads.limit_refreshes(monkeypatch, 4)
        source = world.source(refresh_after=60, background=True)
        calls = [(org, key) for org in "abcd" for key in range(4)]
        old = [source(*call) for call in calls]
        world.advance(61)
        source.holding = True
        assert [source(*call) for call in calls] == old
        assert loads.refreshing() == ["a", "a", "b", "c"]
        eventually(lambda: len(source.runs) == 20)
        source.holding = False
        [run.finish() for run in source.runs]
        world.settle()
        world.advance(6)
        source("d", 0), world.settle()
        assert source("d", 0) == 21

    def test_an_argument_changed_meanwhile_spoils_nobodys_entry(self, world, caplog):
        if world.is_batched:
            pytest.skip("an item must be hashable")
        options = {"refresh_after": 60, "background": True, "key": lambda key: tuple(key)}
        source, argument = world.source(**options), deque([1])  # which is not copied, as a list would be
        source("a", argument)
        world.advance(61)
        source.lead("a", argument).result(PATIENCE)
        argument.append(2)
        source.runs[1].finish()
        world.settle()
        assert source("a", [1]) == 1 and "an argument has been changed" in caplog.text


class Tags:
    def invalidate(self, source, tag, org="a"):
        return source.world.do((source.cache.for_tenant(org) if org else source.cache).invalidate_tag, tag)

    def test_a_tag_removes_one_tenants_entries_of_any_function(self, world):
        users = world.source(tags=lambda key: [f"user:{key}"])
        lists = world.source(tags=["user:1", "lists"], name="lists")

        def everything():
            return [users("a", 1), users("a", 2), users("b", 1), lists("a", 9)]

        assert (everything(), self.invalidate(users, "user:1")) == ([1, 2, 3, 1], 2)
        assert (everything(), self.invalidate(users, "user:1", None)) == ([4, 2, 3, 2], 3)
        assert everything() == [5, 2, 6, 3]

    @pytest.mark.parametrize(
        ("tag", "org", "beats"), [("t", "a", True), ("t", None, True), ("t", "b", False), ("u", "a", False)]
    )
    def test_it_beats_a_load_that_would_carry_the_tag(self, world, tag, org, beats):
        source = world.source(tags=["t"])
        leader = source.lead()
        assert self.invalidate(source, tag, org) == 0
        source.runs[0].finish()
        assert (leader.result(PATIENCE), source()) == (1, 2 if beats else 1)

    def test_a_refresh_keeps_the_tags_and_is_beaten_by_them(self, world):
        source = world.source(tags=["t"], refresh_after=60)
        source(), world.advance(61)
        assert source() == 2
        world.advance(61)
        refresher = source.lead()
        assert self.invalidate(source, "t") == 1
        source.runs[2].finish()
        assert (refresher.result(PATIENCE), source()) == (3, 4)

    @pytest.mark.parametrize("tags", ["user:1", [1], None])
    def test_bad_tags_are_refused_before_the_body_runs(self, world, tags):
        source = world.source(tags=lambda org, key: tags)
        assert (results(source.start()), source.runs) == ([TypeError], [])


class Slots:
    def full(self, world, slots=None, **options):
        """A source whose only slot is held by its first run."""
        source = world.source(max_loads=slots or 1, **options)
        self.holder = source.lead("a", "held")
        return source

    def queue(self, source, org="a", key="key"):
        waiting = source.load.semaphore.stats().waiting
        call = source.start(org, key)
        eventually(lambda: source.load.semaphore.stats().waiting > waiting)
        return call

    def test_a_quiet_tenant_goes_before_a_flood(self, world):
        source = world.source(max_loads=2)
        calls = [source.lead("a", 0), source.lead("a", 1)]
        calls += [self.queue(source, "a", key) for key in (2, 3)] + [self.queue(source, "b")]
        source.runs[0].finish()
        assert results(*calls[2:]) == [4, 5, 3]
        source.runs[1].finish()
        assert results(*calls[:2]) == [1, 2]
        stats = source.load.semaphore.tenant_stats()
        assert [(each.acquired, each.running) for each in stats.values()] == [(4, 0), (1, 0)]

    def test_neither_a_hit_nor_a_waiter_takes_a_slot(self, world):
        source = world.source(max_loads=FairSemaphore(1, max_waiting=0))
        source("a", "warm")
        calls = [source.lead(), *source.join(2)]
        assert source("a", "warm") == 1
        source.runs[1].finish()
        assert results(*calls) == [2, 2, 2] and source.load.semaphore.stats().acquired == 2

    @pytest.mark.parametrize("fails", [False, True])
    def test_callers_share_a_load_that_is_queued(self, world, fails):
        source = self.full(world, store_if=lambda value: False)
        calls = [self.queue(source), *source.join(3)]
        assert source.load.semaphore.stats().waiting == 1
        with source.held():
            source.runs[0].finish()
        source.runs[1].fail(KeyError()) if fails else source.runs[1].finish()
        assert results(*calls) == [KeyError if fails else 2] * 4
        assert source.load.cache_info()[:2] == ((0, 5) if fails else (3, 2))

    def test_a_queued_load_is_counted_once(self, world):
        source = self.full(world)
        calls = [self.queue(source), *source.join(3)]
        source.runs[0].finish()
        assert results(*calls) == [2] * 4 and (source.stats().hits, source.stats().misses) == (3, 2)

    def test_an_invalidation_does_not_beat_a_load_that_has_not_begun(self, world):
        source = self.full(world)
        call = self.queue(source)
        source.control("invalidate", "a", "key")
        source.runs[0].finish()
        assert (call.result(PATIENCE), source()) == (2, 2)

    def test_a_queued_load_holds_up_no_other_process(self, world):
        source, other = self.full(world), world.source()
        if other.cache is source.cache:
            pytest.skip("it is for a shared back end")
        call = self.queue(source)
        other("a", "unrelated")
        assert other() == 2
        source.runs[0].finish()
        assert (call.result(PATIENCE), len(source.runs), source.load.semaphore.stats().running) == (2, 1, 0)

    def test_a_queued_load_gives_its_slot_back_while_another_process_has_the_lease(self, world):
        source, other = self.full(world), world.source()
        if other.cache is source.cache:
            pytest.skip("it is for a shared back end")
        call = self.queue(source)
        other.lead()
        source.runs[0].finish()
        assert source("a", "unrelated") == 2
        other.runs[0].finish("theirs")
        assert call.result(PATIENCE) == "theirs"

    def test_a_queued_load_is_shared_only_by_the_same_call(self, world):
        source, key = self.full(world, typed=True), 1 if world.is_batched else ["a", {"b": 1}]
        calls = [self.queue(source, "a", key), *source.join(1, "a", key)]
        calls += [self.queue(source, "b", key), self.queue(source, "a", 1.0)]
        source.runs[0].finish()
        first, joined, *others = results(*calls)
        assert first == joined and sorted([first, *others]) == [2, 3, 4]

    def test_those_who_joined_a_refused_load_are_refused_too(self, world):
        source = self.full(world, FairSemaphore(1, timeout=1000, max_waiting=1))
        calls = [self.queue(source), *source.join(2)]
        assert source.start("a", "one more").exception(PATIENCE).tenant == "a"
        world.advance(1000)
        assert results(*calls) == [BusyError] * 3 and source.load.semaphore.stats().rejected == 2

    def test_patience_counts_from_when_the_body_starts_and_a_takeover_needs_no_slot(self, world):
        source = self.full(world, takeover_after=100)
        calls = [self.queue(source), *source.join(1)]
        world.advance(500)
        with source.held():
            source.runs[0].finish()
        eventually(loads.is_timing_a_takeover)
        world.advance(90)
        assert len(source.runs) == 2
        world.advance(10)
        assert results(calls[1]) == [3]

    def test_with_no_patience_each_run_takes_a_slot(self, world):
        source = self.full(world, takeover_after=0, store_if=lambda value: False)
        calls = [self.queue(source, "a", "held") for _ in range(2)]
        source.runs[0].finish()
        assert results(*calls) == [2, 3] and source.load.semaphore.stats().acquired == 3

    def test_a_cancelled_load_leaves_its_place_to_a_waiter(self, world):
        if world.portal is None:
            pytest.skip("a thread cannot be cancelled")
        source = self.full(world)
        first, calls = self.queue(source), source.join(2)
        first.cancel()
        eventually(lambda: source.waiters() == 1 and source.load.semaphore.stats().waiting == 1)
        source.runs[0].finish()
        assert results(*calls) == [2, 2]

    def test_a_holder_that_needs_a_queued_key_lends_its_slot(self, world):
        source = world.source(max_loads=1, takeover_after=None)
        source.within = lambda: source.load("a", "key")
        calls = [source.lead("a", "outer"), self.queue(source)]
        source.runs[0].finish()
        assert (results(*calls), len(source.runs)) == ([2, 2], 2)

    def test_so_does_one_that_needs_a_load_which_needs_a_queued_key(self, world):
        source, middle = world.source(max_loads=1), world.source(name="middle", takeover_after=None)
        source.within, middle.within = lambda: middle.load("a", "key"), lambda: source.load("a", "inner")
        calls = [source.lead(), middle.lead()]
        source.runs[0].finish()
        eventually(middle.waiters)
        middle.runs[0].finish()
        assert results(*calls) == [2, 2]

    @pytest.mark.parametrize("in_background", [False, True])
    def test_a_refresh_waits_for_a_slot_while_others_get_the_old_value(self, world, in_background):
        source = world.source(max_loads=1, refresh_after=60, background=in_background)
        source(), source.lead("a", "held"), world.advance(61)
        refresher = self.queue(source)
        for _ in range(2):
            assert (source(), source.load.semaphore.stats().waiting) == (1, 1)
            world.advance(6)
        source.runs[1].finish()
        assert refresher.result(PATIENCE) == (1 if in_background else 3)
        world.settle()
        stats = source.stats()
        assert (source(), stats.refreshes, stats.hits, stats.misses) == (3, 1, 3, 2)

    @pytest.mark.parametrize("in_background", [False, True])
    def test_a_refresh_that_is_refused_has_failed(self, world, in_background):
        source = world.source(
            max_loads=FairSemaphore(1, max_waiting=0), refresh_after=60, background=in_background
        )
        source(), source.lead("a", "held"), world.advance(61)
        assert source() == 1
        world.settle()
        assert (source.stats().refresh_failures, len(source.runs)) == (1, 2)

    def test_a_refresh_in_the_background_never_borrows(self, world):
        source = world.source(max_loads=FairSemaphore(1, max_waiting=0), refresh_after=60, background=True)
        outer = world.source(name="outer", max_loads=source.load.semaphore)
        source(), world.advance(61)

        def read():
            return source.load("a", "key"), world.settle()

        async def read_async():
            return await source.load("a", "key"), await anyio.to_thread.run_sync(world.settle)

        outer.within = read if world.portal is None else read_async
        assert (outer(), source.stats().refresh_failures) == ((1, None), 1)


class Contract(Loading, Takeovers, Lifetimes, Refreshing, Tags, Slots):
    pass
