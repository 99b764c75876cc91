"""Section 3.1: Algorithm 1 and its structural lemmas."""

from collections import Counter
from fractions import Fraction
from functools import cache
from typing import NamedTuple

from fairshare_cache.reference import FractionalMarking, Kind, Step

from .cases import Case, corpus, every_transition, owned, pages, written
from .listing import Listing


class State(NamedTuple):
    x: dict
    marked: frozenset
    unmarked: frozenset
    isolated: frozenset
    tight: set


class Moment(NamedTuple):
    case: Case
    before: State
    step: Step
    after: State
    isolated_at_start: frozenset


def moments_of(case):
    algorithm = FractionalMarking(*case.start)

    def state():
        tight = set(filter(algorithm.is_tight, case.tenants))
        return State(algorithm.x, algorithm.marked, algorithm.unmarked, algorithm.isolated, tight)

    after, isolated_at_start = state(), frozenset()
    for page in case.requests:
        before, step, after = after, algorithm.step(page), state()
        if step.phase_end:
            isolated_at_start = step.phase_end.isolated
        yield Moment(case, before, step, after, isolated_at_start)


@cache
def moments():
    cases = corpus(60) + corpus(30, min_capacity=10, max_capacity=14)
    drawn = [moment for case in cases for moment in moments_of(case)]
    return drawn + [list(moments_of(case))[-1] for case in every_transition()]


def test_the_instances_reach_every_situation():
    seen = Counter()
    for _, before, step, after, _ in moments():
        tenant = step.page[0]
        seen[step.kind] += 1
        seen["isolated miss"] += step.by_isolated and step.fetched > 0
        seen["released by a hit"] += step.by_isolated and not step.fetched and tenant not in after.isolated
        seen["isolated again"] += bool(step.phase_end and before.isolated & step.phase_end.isolated)
        seen["tight requester"] += step.fetched > 0 and tenant in before.tight - before.isolated
        seen["three levels"] += len(set(after.x.values()) - {1}) >= 3
    assert len(seen) == len(Kind) + 5
    assert min(seen.values()) >= 20, seen


def test_it_agrees_with_a_page_by_page_reading_of_the_listing():
    for case in corpus(60):
        algorithm, listing = FractionalMarking(*case.start), Listing(case)
        for page in case.requests:
            assert algorithm.request(page) == listing.request(page), case
            assert algorithm.x == listing.x, case
            assert algorithm.marked == listing.marked, case
            assert (algorithm.isolated, algorithm.phase) == (listing.isolated, listing.phase), case


def test_the_cache_stays_full_and_meets_the_reserves():
    for case, _, _, after, _ in moments():
        assert sum(after.x.values()) == case.capacity, case
        assert all(0 < share <= 1 for share in after.x.values()), case
        for tenant in case.tenants:
            held = sum(after.x[page] for page in owned(tenant, after.x))
            assert held >= case.reserve(tenant), case
            assert (held == case.reserve(tenant)) == (tenant in after.tight), case


def test_only_the_requested_page_is_fetched_and_marked_pages_stay_whole():
    for case, before, step, after, _ in moments():
        assert step.fetched == 1 - before.x[step.page], case
        assert all(share <= before.x[q] for q, share in after.x.items() if q != step.page), case
        assert step.page in after.marked, case
        assert all(after.x[page] == 1 for page in after.marked), case


def test_a_phase_ends_just_when_marks_and_reserves_would_not_fit():
    for case, before, step, _, _ in moments():
        marked = before.marked | {step.page}
        needed = sum(max(len(owned(i, marked)), case.reserve(i)) for i in case.tenants)
        assert bool(step.phase_end) == (needed > case.capacity), case


def test_a_new_phase_keeps_the_marks_of_isolated_tenants_only():
    for case, before, step, after, isolated in moments():
        if step.phase_end:
            assert isolated == {i for i in case.tenants if len(owned(i, before.marked)) < case.reserve(i)}
            assert after.marked == {page for page in before.marked if page[0] in isolated} | {step.page}


def test_isolated_tenants_are_tight_and_lose_pages_only_to_themselves():
    for case, before, step, after, _ in moments():
        assert after.isolated <= after.tight, case
        for tenant in after.isolated - {step.page[0]}:
            if tenant in before.isolated or step.phase_end:
                assert all(after.x[page] == before.x[page] for page in owned(tenant, before.x)), case


def test_a_tenant_isolated_at_the_start_holds_unmarked_pages_just_while_it_stays_isolated():
    for case, _, _, after, isolated_at_start in moments():
        for page in after.unmarked:
            if page[0] in isolated_at_start:
                assert (after.x[page] > 0) == (page[0] in after.isolated), case


def test_non_tight_tenants_share_one_frontier_that_no_tight_tenant_is_beyond():
    for case, _, _, after, isolated_at_start in moments():
        y = {page: 1 - after.x[page] for page in after.unmarked if page[0] not in isolated_at_start}
        frontier = max(y.values(), default=1)
        assert all(y[page] == frontier for page in y if page[0] not in after.tight), case


def test_a_page_is_whole_or_evicted_by_at_least_one_kth():
    for case, _, _, after, _ in moments():
        assert all(x == 1 or 1 - x >= Fraction(1, case.capacity) for x in after.x.values()), case


def test_pseudo_clean_pages_belong_to_tenants_released_in_this_phase():
    for case, before, step, _, isolated_at_start in moments():
        if step.kind is Kind.PSEUDO_CLEAN:
            assert step.page[0] in isolated_at_start - before.isolated, case


def test_a_worked_example():
    case = written("a0 a1 b0 b1", "b2 b3 b0 b4 a2", a=1)
    algorithm = FractionalMarking(*case.start)
    assert [algorithm.request(page) for page in case.requests] == [1, 1, Fraction(1, 2), 1, 1]
    assert algorithm.x == {
        **dict.fromkeys(pages("a2 b4"), 1),
        **dict.fromkeys(pages("b0 b2 b3"), Fraction(2, 3)),
    }
    assert (algorithm.phase, algorithm.local_phase("a"), algorithm.local_phase("b")) == (2, 1, 2)
