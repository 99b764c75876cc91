"""What every back end must do for a function with `batch=`. A subclass provides the fixture `world`."""

import threading

import anyio
import pytest

from fairshare_cache import FairSemaphore, reserved_cache

from .. import loads
from ..support import PATIENCE
from .worlds import Run, eventually, results


class Rows:
    """A cached `load(org, ids)`. As a rule, an item's value is that item and its run's number."""

    def __init__(self, world, **options):
        self.world, self.runs, self.asked, self.holding = world, [], [], False
        lock = threading.Lock()

        def begin(ids):
            with lock:
                self.asked.append(list(ids))
                self.runs.append(run := Run(len(self.runs) + 1))
                run.usual = {each: (each, run.number) for each in ids}
                if not self.holding:
                    run.finish()
                self.holding = False
            return run

        def load(org, ids):
            return begin(ids).outcome.result(PATIENCE)

        async def load_async(org, ids):
            run = begin(ids)
            while not run.outcome.done():
                await anyio.sleep(0.001)
            return run.outcome.result()

        self.cache = world.new_cache()
        options = {"tenant": "org", "name": "rows", "batch": "ids", "takeover_after": 1000} | options
        self.load = reserved_cache(cache=self.cache, **options)(load if world.portal is None else load_async)
        world.sources.append(self)

    def start(self, *ids):
        return self.world.start(self.load, "a", iter(ids))

    def __call__(self, *ids):
        """The number of the run that each item came from."""
        return runs_of(self.start(*ids))

    def lead(self, *ids):
        before, self.holding = len(self.runs), True
        call = self.start(*ids)
        eventually(lambda: len(self.runs) > before)
        return call

    def invalidate(self, *ids):
        name = "cache_invalidate" if self.world.portal is None else "cache_ainvalidate"
        return self.world.do(getattr(self.load, name), "a", ids)

    def stats(self):
        return self.world.do(self.cache.for_tenant("a").stats)


def runs_of(call):
    found = call.result(PATIENCE)
    assert [value[0] for value in found.values()] == list(found)
    return [(item, run) for item, run in found.values()]


class Batches:
    def test_the_body_gets_only_what_is_missing_and_the_caller_all_in_order(self, world):
        rows = Rows(world)
        assert (rows(2, 4), rows(), rows(4, 2)) == ([(2, 1), (4, 1)], [], [(4, 1), (2, 1)])
        assert rows(5, 4, 3, 5, 2) == [(5, 2), (4, 1), (3, 2), (2, 1)]
        assert rows.asked == [[2, 4], [5, 3]]
        assert rows.load.cache_info()[:2] == (rows.stats().hits, rows.stats().misses) == (4, 4)

    def test_rows_out_of_order_left_out_and_not_asked_for(self, world):
        rows = Rows(world)
        call = rows.lead(1, 2, 3)
        rows.runs[0].finish({9: (9, "stray"), 3: None, 1: (1, 1)})
        assert list(call.result(PATIENCE).items()) == [(1, (1, 1)), (3, None)]
        assert rows.start(3, 2, 9).result(PATIENCE) == {3: None, 2: (2, 2), 9: (9, 2)}

    def test_an_item_that_is_invalidated_and_loaded_again_outlasts_a_slow_batch(self, world):
        rows = Rows(world)
        slow = rows.lead(1, 2, 3)
        assert (rows.invalidate(2, 7), rows(2)) == (False, [(2, 2)])
        rows.runs[0].finish()
        assert (runs_of(slow), rows(1, 2, 3)) == ([(1, 1), (2, 1), (3, 1)], [(1, 1), (2, 2), (3, 1)])
        assert (rows.invalidate(7, 1, 3), rows(1, 2, 3)) == (True, [(1, 3), (2, 2), (3, 3)])

    def test_a_tag_beats_only_its_own_item(self, world):
        rows = Rows(world, tags=lambda ids: [f"row:{ids}"])
        slow = rows.lead(1, 2, 3)
        world.do(rows.cache.invalidate_tag, "row:2")
        rows.runs[0].finish()
        slow.result(PATIENCE)
        assert (world.do(rows.cache.invalidate_tag, "row:3"), rows(1, 2, 3)) == (1, [(1, 1), (2, 2), (3, 2)])

    @pytest.mark.parametrize("first_to_end", [0, 1])
    def test_callers_that_overlap_load_each_item_once(self, world, first_to_end):
        rows = Rows(world, store_if=lambda value: False)
        calls = rows.lead(1, 2, 3), rows.lead(4, 3, 2)
        rows.runs[first_to_end].finish(), rows.runs[1 - first_to_end].finish()
        assert (runs_of(calls[1]), rows.asked) == ([(4, 2), (3, 1), (2, 1)], [[1, 2, 3], [4]])

    @pytest.mark.parametrize("cancelled", [0, 1])
    def test_either_of_two_callers_that_overlap_may_be_cancelled(self, world, cancelled):
        rows = Rows(world)
        calls = rows.lead(1, 2, 3), rows.lead(2, 3, 4)
        rows.runs[cancelled].fail(KeyboardInterrupt()) if world.portal is None else calls[cancelled].cancel()
        eventually(calls[cancelled].done)
        rows.runs[1 - cancelled].finish()
        assert (
            runs_of(calls[1 - cancelled]) == [[(2, 3), (3, 3), (4, 2)], [(1, 1), (2, 1), (3, 1)]][cancelled]
        )

    def test_an_error_reaches_those_who_share_an_item(self, world):
        rows = Rows(world)
        calls = rows.lead(1, 2), rows.start(2, 3)
        eventually(lambda: loads.waiters(rows.load))
        rows.runs[0].fail(KeyError())
        assert (results(*calls), rows(2, 3)) == ([KeyError] * 2, [(2, 3), (3, 2)])

    def test_but_not_those_who_share_only_another_item_of_a_call_that_it_reached(self, world):
        rows = Rows(world, max_loads=FairSemaphore(1))
        calls = [rows.lead(1), rows.start(1, 2)]
        eventually(lambda: rows.load.semaphore.stats().waiting == 1)
        other = rows.start(2)
        eventually(lambda: loads.waiters(rows.load) == 1)
        rows.runs[0].fail(KeyError())
        assert runs_of(other) == [(2, 2)] and results(calls[0]) == [KeyError]

    def test_a_stuck_batchs_items_are_taken_over_in_one_run(self, world):
        rows = Rows(world, takeover_after=100)
        rows.lead(1, 2, 3)
        call = rows.start(2, 3)
        eventually(lambda: loads.waiters(rows.load) == 2 and loads.is_timing_a_takeover())
        world.advance(100)
        assert runs_of(call) == [(2, 2), (3, 2)]

    def test_a_run_takes_one_slot_and_others_may_join_its_items_while_it_is_queued(self, world):
        rows = Rows(world, max_loads=FairSemaphore(1))
        calls = [rows.lead(0), rows.start(1, 2)]
        eventually(lambda: rows.load.semaphore.stats().waiting == 1)
        calls.append(rows.start(2, 3))
        eventually(lambda: rows.load.semaphore.stats().waiting == 2)
        rows.runs[0].finish()
        assert [runs_of(call) for call in calls[1:]] == [[(1, 2), (2, 2)], [(2, 2), (3, 3)]]
        assert rows.load.semaphore.stats().acquired == 3

    def due(self, world, **options):
        rows = Rows(world, refresh_after=60, **options)
        rows(1, 2, 3)
        world.advance(61)
        return rows

    @pytest.mark.parametrize("in_background", [False, True])
    def test_due_items_go_in_the_run_of_those_that_are_missing(self, world, in_background):
        rows = self.due(world, background=in_background)
        assert rows(1, 4, 2) == [(1, 2), (4, 2), (2, 2)]
        call = rows.lead(3, 5)
        rows.runs[2].fail(KeyError())
        assert (results(call), rows(3)) == ([KeyError], [(3, 1)])

    @pytest.mark.parametrize("in_background", [False, True])
    def test_otherwise_they_are_one_refresh_which_removes_what_it_leaves_out(self, world, in_background):
        rows = self.due(world, background=in_background)
        call = rows.lead(3, 1, 2)
        assert (rows(1, 2), loads.refreshing()) == ([(1, 1), (2, 1)], ["a"] * in_background)
        rows.runs[1].finish({1: (1, 2), 3: (3, 2)})
        assert runs_of(call) == ([(3, 1), (1, 1), (2, 1)] if in_background else [(3, 2), (1, 2)])
        world.settle()
        assert (rows(1, 2, 3), rows.asked[1:]) == ([(1, 2), (2, 3), (3, 2)], [[3, 1, 2], [2]])

    def test_a_refresh_that_fails_serves_the_old_values(self, world):
        rows = self.due(world)
        call = rows.lead(1, 2)
        rows.runs[1].fail(KeyError())
        assert (runs_of(call), rows.stats().refresh_failures) == ([(1, 1), (2, 1)], 2)
