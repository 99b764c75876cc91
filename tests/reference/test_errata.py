"""Where the paper cannot be taken as printed, each with a smallest case.

See docs/theory/reference-model.md.
"""

import pytest

from fairshare_cache.reference import (
    FittedDual,
    FractionalMarking,
    Kind,
    fractional_optimum,
    printed_optimum,
    record_run,
)
from fairshare_cache.reference._model import checked_instance
from fairshare_cache.reference._states import CacheStates

from .cases import pages, written
from .optima import brute_force_optimum


def test_a_marked_page_of_a_non_tight_tenant_does_not_keep_the_phase_going():
    assert record_run(*written("a0", "a0 a1")).steps[-1].phase_end


def test_the_requester_counts_as_non_tight():
    last = record_run(*written("a0 b0", "b0 a1", a=1)).steps[-1]
    assert (last.fetched, last.phase_end) == (1, None)


def test_a_hit_ends_isolation():
    algorithm = FractionalMarking(2, {"a": 1}, pages("a0 b0"))
    for page in pages("b0 b1"):
        algorithm.request(page)
    assert algorithm.isolated == {"a"}
    assert algorithm.request(("a", 0)) == 0
    assert not algorithm.isolated
    assert algorithm.request(("a", 1)) == 1  # still isolated, it would have had nothing to evict


def test_a_wholly_evicted_stale_page_that_ends_the_phase_is_clean():
    assert record_run(*written("a0", "a1 a0")).steps[-1].kind is Kind.CLEAN


def test_the_printed_program_can_cost_more_than_a_real_schedule():
    pytest.importorskip("scipy")
    case = written("a0 b0", "b0 a0 b0 a1 b0", a=1)
    assert brute_force_optimum(case) == fractional_optimum(*case) == 1
    assert printed_optimum(*case) == 2


def test_the_excess_of_the_printed_program_grows_with_the_run():
    pytest.importorskip("scipy")
    case = written("a0 b0", "b0 " + " ".join(f"a{n} b0" for n in range(1, 41)), a=1)
    assert (fractional_optimum(*case), printed_optimum(*case)) == (40, 78)


def test_the_first_phase_can_end_without_a_fetch():
    run = record_run(*written("a0", "a0 a1"))
    assert len(run.phases()) == 1
    assert FittedDual(run).alpha == {}


def test_the_objective_then_lacks_the_second_stage_of_the_next_phase():
    run = record_run(*written("a0 b0", "b0 b1 a1 b2", a=1))
    (_, first), (_, second) = run.phases()
    assert (first.isolated, second.isolated) == ({"a"}, set())
    printed = run.dropped + len(second.local_phases["a"].pages) - 1
    assert (FittedDual(run).objective, printed) == (2, 3)


def test_the_formula_for_ell_omits_tenants_that_end_the_phase_newly_isolated():
    run = record_run(*written("a0 a1 b0", "a2 b0 b1", a=2))
    [(_, end)] = run.phases()
    printed = sum(len(local.ended_with - local.began_with) for local in end.local_phases.values())
    assert (len(FittedDual(run).alpha), printed) == (1, 0)


def test_a_dual_constraint_reaches_six():
    run = record_run(*written("a0 a1 b0", "a0 b1 b2 a1 b3 b4 a1 a2 b5 b6 a0 a1 b7", a=2))
    assert FittedDual(run).loads()[("a", 0), 1] == 6


def test_a_repair_cannot_take_just_any_tenant_with_a_surplus():
    states = CacheStates(checked_instance(3, {"a": 1}, pages("a0 b0 c0")), count=2)
    for p, q in map(pages, ["a1 c0", "a2 a0"]):
        states.swap(p, q, 1)
    assert states.all_states() == (set(pages("a1 a2 b0")), set(pages("a0 b0 c0")))

    # This leaves V = {b0, c0, c1}. Tenant b has a surplus there, but W already holds b0.
    states.swap(*pages("c1 a0"), 1)
    assert states.repairs == 1
    assert states.all_states() == (set(pages("a2 b0 c0")), set(pages("a1 b0 c1")))
