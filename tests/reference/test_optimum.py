"""Section 3.4: the offline linear program."""

import pytest

from fairshare_cache.reference import fractional_optimum, record_run

from .cases import corpus, written
from .optima import brute_force_optimum, optimum_over_time

pytest.importorskip("scipy")


def test_it_is_never_above_the_best_integral_schedule_and_at_least_half_of_it():
    for case in corpus(60, max_capacity=4, length=12):
        best = brute_force_optimum(case)
        assert best / 2 <= fractional_optimum(*case) <= best, case


def test_without_reserves_it_is_the_best_integral_schedule():
    for case in corpus(40, max_capacity=3, length=14):
        unreserved = case._replace(reserves={})
        assert fractional_optimum(*unreserved) == brute_force_optimum(unreserved), case


def test_it_equals_the_program_with_a_variable_for_every_page_and_time():
    for case in corpus(50, max_capacity=6, length=25):
        assert fractional_optimum(*case) == pytest.approx(optimum_over_time(case)), case


def test_algorithm_1_does_not_beat_it():
    for case in corpus(30):
        assert fractional_optimum(*case) <= record_run(*case).cost + 1e-6, case


@pytest.mark.parametrize(
    ("case", "fetches"),
    [
        (written("a0 b0", ""), 0),
        (written("a0 b0", "a0 b0 a0"), 0),
        (written("a0 b0", "c0"), 1),
        (written("a0 b0", "b1 b0 b1 b0"), 1),
        (written("a0 b0", "b1 b0 b1 b0", a=1), 4),
    ],
)
def test_it_counts_fetches_from_the_initial_cache(case, fetches):
    assert (
        fractional_optimum(case.capacity, case.reserves, iter(case.initial), iter(case.requests)) == fetches
    )
