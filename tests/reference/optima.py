"""Two slow, plain ways to the offline optimum, to check the quick one against."""

from itertools import combinations

import pytest

from .cases import is_valid


def brute_force_optimum(case):
    """The fewest fetches over all sequences of valid states, prefetching included."""
    universe = sorted({*case.initial, *case.requests})
    states = [frozenset(state) for state in combinations(universe, case.capacity) if is_valid(state, case)]
    costs = {frozenset(case.initial): 0}
    for page in case.requests:
        costs = {
            state: min(cost + len(state - previous) for previous, cost in costs.items())
            for state in states
            if page in state
        }
    return min(costs.values())


def optimum_over_time(case):
    """The fractional optimum, with a share and a fetch for every page at every time."""
    numpy = pytest.importorskip("numpy")
    optimize = pytest.importorskip("scipy.optimize")
    universe = sorted({*case.initial, *case.requests})
    n, times = len(universe), len(case.requests)
    each_time, size = numpy.eye(times), n * times

    rise = numpy.eye(size) - numpy.eye(size, k=-n)
    at_start = [page in case.initial for page in universe] + [0] * (size - n)
    totals = [[1] * n] + [[-(owner == i) for owner, _ in universe] for i in case.reserves]
    limits = [case.capacity] + [-k_i for k_i in case.reserves.values()]
    total_rows = numpy.kron(each_time, totals)
    return optimize.linprog(
        [0] * size + [1] * size,
        A_ub=numpy.block([[rise, -numpy.eye(size)], [total_rows, 0 * total_rows]]),
        b_ub=at_start + limits * times,
        bounds=[(int(page == asked), 1) for asked in case.requests for page in universe] + [(0, 1)] * size,
    ).fun
