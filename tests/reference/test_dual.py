"""Section 3.4: the fitted dual, its objective, and the lower bound that it gives."""

from functools import cache

import pytest

from fairshare_cache.reference import DUAL_VIOLATION, FittedDual, Kind, fractional_optimum, record_run

from .cases import corpus, written


@cache
def fitted():
    runs = [(case, record_run(*case)) for case in corpus(80, max_capacity=6, length=120)]
    return [(case, run, FittedDual(run)) for case, run in runs]


def second_stage_gains(run):
    """For each phase, the sum of |P(i, r - 1) + P(i, r)| - k_i over the tenants that it released."""
    gains, isolated = [], frozenset()
    for _, end in run.phases():
        released = isolated - end.isolated
        gains.append(sum(len(end.local_phases[i].pages) - run.instance.reserve(i) for i in released))
        isolated = end.isolated
    return gains


def test_the_instances_reach_the_second_stage_and_a_first_phase_without_fetches():
    assert sum(any(second_stage_gains(run)) for _, run, _ in fitted()) >= 50
    assert any(
        not any(t in dual.alpha for t in run.phases()[0][0]) for _, run, dual in fitted() if dual.alpha
    )


def test_alpha_adds_up_to_one_in_each_phase_after_the_first():
    for case, run, dual in fitted():
        for phase, _ in run.phases()[1:]:
            assert sum(dual.alpha.get(t, 0) for t in phase) == 1, case


def test_beta_never_exceeds_alpha_and_no_load_is_negative():
    for case, _, dual in fitted():
        assert all(0 < beta <= dual.alpha[t] for (t, _), beta in dual.beta.items()), case
        assert min(dual.loads().values()) >= 0, case


def test_the_objective_is_the_dropped_pages_plus_the_second_stage():
    for case, run, dual in fitted():
        gains = second_stage_gains(run)
        if gains and not any(t in dual.alpha for t in run.phases()[0][0]):
            gains = gains[2:]  # the second phase has no beta to take back
        assert dual.objective == run.dropped + sum(gains), case


def test_the_second_stage_covers_the_pseudo_clean_requests_of_each_phase():
    for case, run, _ in fitted():
        for (phase, _), gain in zip(run.phases(), second_stage_gains(run), strict=True):
            assert sum(run.steps[t].kind is Kind.PSEUDO_CLEAN for t in phase) <= gain, case


def test_the_dual_is_feasible_within_a_factor_of_six():
    assert max(dual.violation for _, _, dual in fitted()) == DUAL_VIOLATION


def test_the_objective_covers_the_clean_and_pseudo_clean_requests():
    for case, run, dual in fitted():
        whole_fetches = run.count(Kind.CLEAN) + run.count(Kind.PSEUDO_CLEAN)
        assert whole_fetches <= dual.objective + (len(case.reserves) + 3) * case.capacity, case


def test_the_lower_bound_is_below_the_optimum_and_not_far_below_the_objective():
    pytest.importorskip("scipy")
    for case, _, dual in fitted():
        assert dual.lower_bound <= fractional_optimum(*case) + 1e-6, case
        assert dual.objective <= 12 * dual.lower_bound + 6 * case.capacity, case


def test_the_lower_bound_is_the_optimum_on_a_loop():
    bounds = [FittedDual(record_run(*written("a0 a1", "a2 a0 a1 " * n))).lower_bound for n in (0, 20, 40)]
    assert bounds == [0, 30, 60]  # with three pages in two slots, the best schedule misses every other time
