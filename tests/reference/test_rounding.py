"""Section 4: the discretization, the matching, and the k³ states."""

from collections import Counter
from fractions import Fraction
from functools import cache
from itertools import pairwise

from fairshare_cache.reference import FractionalMarking, RoundedMarking, discretize
from fairshare_cache.reference._matching import match

from .cases import corpus, is_valid, owned, written


@cache
def discretized_runs():
    """For each case, x and its discretized counts at every time."""
    runs = []
    for case in corpus(30) + corpus(40, min_capacity=7, max_capacity=9):
        algorithm = FractionalMarking(*case.start)
        shares = [algorithm.x]
        for page in case.requests:
            algorithm.request(page)
            shares.append(algorithm.x)
        runs.append((case, [(x, Counter(discretize(x, case.capacity**3))) for x in shares]))
    return runs


def total(tenant, amounts):
    return sum(amounts[page] for page in owned(tenant, amounts))


def rise(before, after):
    return sum(max(after[page] - before[page], 0) for page in after)


def test_discretization_keeps_its_four_guarantees():
    for case, run in discretized_runs():
        n = case.capacity**3
        for x, counts in run:
            assert all(type(count) is int for count in counts.values()), case
            assert all(abs(counts[page] - n * x[page]) < 1 for page in x), case
            assert all(abs(total(i, counts) - n * total(i, x)) < 1 for i in case.tenants), case
            assert all(counts[page] == n for page in x if x[page] == 1), case


def test_discretization_keeps_the_capacity_and_the_reserves_and_moves_little():
    for case, run in discretized_runs():
        n = case.capacity**3
        for x, counts in run:
            assert counts.total() == n * case.capacity, case
            assert all(total(i, counts) >= n * k_i for i, k_i in case.reserves.items()), case
            assert sum(abs(counts[page] - n * x[page]) for page in x) <= case.capacity**2, case


def test_discretization_groups_interleaved_tenants_and_leaves_absent_pages_out():
    half = Fraction(1, 2)
    x = {("a", 0): half, ("b", 0): half, ("a", 1): half, ("b", 1): half, ("a", 2): Fraction(0)}
    assert discretize(x, 3) == {("a", 0): 1, ("a", 1): 2, ("a", 2): 0, ("b", 0): 1, ("b", 1): 2}


def test_discretization_at_most_doubles_the_cost_of_a_request():
    dearer = 0
    for case, run in discretized_runs():
        for (x, counts), (next_x, next_counts) in pairwise(run):
            cost, discretized_cost = rise(x, next_x), Fraction(rise(counts, next_counts), case.capacity**3)
            assert discretized_cost <= 2 * cost, case
            dearer += discretized_cost > cost
    assert dearer >= 20


def test_the_reserves_hold_after_every_pair_of_the_matching():
    for case, run in discretized_runs():
        for (_, before), (_, after) in pairwise(run):
            counts = before.copy()
            for p, q, copies in match(before, after):
                counts[p] += copies
                counts[q] -= copies
                assert all(total(i, counts) >= k_i * case.capacity**3 for i, k_i in case.reserves.items())
            assert counts == after, case


def test_the_matching_pairs_within_tenants_first():
    before = {("b", 0): 1, ("a", 0): 1}
    after = {("a", 1): 1, ("b", 1): 1}
    assert list(match(before, after)) == [(("a", 1), ("a", 0), 1), (("b", 1), ("b", 0), 1)]


def test_the_states_are_valid_have_exact_counts_and_cost_at_most_six_times_more():
    detours = repairs = 0
    for case, run in discretized_runs():
        n = case.capacity**3
        rounded = RoundedMarking(*case.start, seed=0)
        for page, ((_, counts), (_, next_counts)) in zip(case.requests, pairwise(run), strict=True):
            states, cost = rounded.states, rounded.cost
            fetched = rounded.request(page)

            assert len(rounded.states) == n
            held = Counter()
            for state, copies in Counter(rounded.states).items():
                assert is_valid(state, case), case
                assert page in state, case
                held.update(dict.fromkeys(state, copies))
            assert held == next_counts, case

            moves = Counter(zip(states, rounded.states, strict=True))
            fetches = sum(len(new - old) * copies for (old, new), copies in moves.items())
            assert fetches <= n * (rounded.cost - cost) <= 6 * rise(counts, next_counts), case
            assert rounded.cache == rounded.states[rounded.followed]
            assert fetched == len(rounded.cache - states[rounded.followed])
        detours += rounded.detours > 0
        repairs += rounded.repairs > 0
    assert min(detours, repairs) >= 20


def test_the_states_stay_valid_in_a_larger_cache():
    repairs = 0
    for case in corpus(3, min_capacity=16, max_capacity=18):
        rounded = RoundedMarking(*case.start)
        for page in case.requests:
            rounded.request(page)
            assert all(page in state and is_valid(state, case) for state in set(rounded.states))
        repairs += rounded.repairs
    assert repairs


def test_the_seed_chooses_only_which_state_is_followed():
    case = written("a0 b0", "b1", a=0)
    runs = [RoundedMarking(*case.start, seed=seed) for seed in range(100)]
    for rounded in runs:
        rounded.request(("b", 1))
    assert len({rounded.states for rounded in runs}) == 1
    assert {rounded.followed for rounded in runs} == set(range(8))
