"""Section 3.3: the potential pays for the fetches. It is made of logarithms, so floats are compared."""

from fractions import Fraction
from math import log

import pytest

from fairshare_cache.reference import FractionalMarking, Kind, cost_bound, phi, potential, record_run

from .cases import corpus, written

FLOAT_ERROR = 1e-9


@pytest.mark.parametrize("k", [1, 2, 3, 10, 1000])
def test_phi_is_steep_from_one_kth_on(k):
    grid = [Fraction(1, k) + (1 - Fraction(1, k)) * Fraction(n, 40) for n in range(41)]
    for n, h in enumerate(grid):
        assert phi(h, k) >= h
        for higher in grid[n + 1 :]:
            assert phi(higher, k) - phi(h, k) >= (higher - h) * (1 + 2 * log(1 + k * h))


def test_each_request_raises_the_potential_by_what_it_fetches():
    for case in corpus(100):
        algorithm = FractionalMarking(*case.start)
        whole_page = 2 * log(1 + case.capacity)
        after = 0
        for page in case.requests:
            before, step, after = after, algorithm.step(page), potential(algorithm)
            # Pages that leave the unmarked set wholly evicted take their potential with them.
            gone = int(step.kind is Kind.PSEUDO_CLEAN)
            if step.phase_end:
                gone += sum(len(local.dropped) for local in step.phase_end.local_phases.values())
            assert after - before + gone * whole_page >= step.fetched - FLOAT_ERROR, case
            assert after <= len(case.tenants) * case.capacity * whole_page + FLOAT_ERROR, case


def test_the_cost_is_within_the_bound():
    for case in corpus(30, length=400):
        run = record_run(*case)
        assert run.cost <= cost_bound(run), case


def test_the_potential_and_the_bound_of_a_small_run():
    case = written("a0 b0", "b1 b2 a1 a0", a=1)
    algorithm = FractionalMarking(*case.start)
    algorithm.request(("b", 1))
    assert potential(algorithm) == pytest.approx(2 * log(3))

    run = record_run(*case._replace(requests=[*case.requests, ("b", 3)]))
    assert (run.cost, run.dropped, run.count(Kind.PSEUDO_CLEAN)) == (5, 3, 0)
    assert cost_bound(run) == pytest.approx(2 * log(3) * (2 * 2 + 3))
