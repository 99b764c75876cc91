"""The default engine, held to Algorithm 1 and to explicit priorities."""

from collections import Counter
from itertools import permutations, product
from math import sqrt
from random import Random
from statistics import fmean, variance

import pytest

from fairshare_cache.reference import FractionalMarking, record_run

from .cases import corpus, every_transition, is_valid, written
from .engines import BarePolicy, WholeCache, marks_and_phases
from .priorities import ExplicitPriorities

RUNS = 4000


def test_the_policy_has_the_marks_phases_and_isolated_tenants_of_algorithm_1():
    cases = every_transition() + corpus(100) + corpus(10, min_capacity=20, max_capacity=40, length=600)
    for seed, case in enumerate(cases):
        algorithm, engine = FractionalMarking(*case.start), BarePolicy(case, seed)
        for page in case.requests:
            algorithm.request(page)
            engine.request(page)
            expected = algorithm.marked, algorithm.isolated, algorithm.phase
            assert marks_and_phases(engine.policy) == expected, case
            assert is_valid(engine.entries, case), case


def test_the_whole_cache_has_them_too():
    for seed, case in enumerate(corpus(100) + corpus(5, min_capacity=20, max_capacity=40, length=600)):
        algorithm, engine = FractionalMarking(*case.start), WholeCache(case, seed)
        for page in case.initial:
            algorithm.request(page)
        for page in case.requests:
            algorithm.request(page)
            engine.request(page)
            expected = algorithm.marked, algorithm.isolated, algorithm.phase - 1  # it counts from 0
            assert marks_and_phases(engine.policy) == expected, case
            assert is_valid(engine.entries, case), case


def evictions(model, case):
    return tuple(model.request(page) for page in case.requests)


def exact_chances(case):
    """The chance of each whole sequence of evictions, over every order of every phase's priorities."""
    unmarked_in = [case.initial]
    for _, end in record_run(*case).phases():
        unmarked_in.append([page for local in end.local_phases.values() for page in local.ended_with])
    counts = Counter(
        evictions(ExplicitPriorities(case, lambda page, phase, o=orders: o[phase - 1].index(page)), case)
        for orders in product(*map(permutations, unmarked_in))
    )
    return {sequence: count / counts.total() for sequence, count in counts.items()}


def fits(sample, chances):
    """Pearson's test, five standard deviations wide."""
    counts, freedom = Counter(sample), len(chances) - 1
    expected = {outcome: chance * counts.total() for outcome, chance in chances.items()}
    assert freedom > 0
    assert min(expected.values()) >= 5, "too few runs for this test to be sound"
    statistic = sum((counts[outcome] - mean) ** 2 / mean for outcome, mean in expected.items())
    return counts.keys() <= chances.keys() and statistic <= freedom + 5 * sqrt(2 * freedom)


SITUATIONS = {
    "one tenant": written("a0 a1 a2 a3", "a4 a0 a1 a5"),
    "unequal tenants": written("a0 b0 b1 b2 c0", "d0 d1"),
    "a tenant turns tight": written("a0 a1 b0 b1", "b2 b3 b0", a=1),
    "hits outdate a clock": written("a0 a1 a2 a3 b0 b1", "a0 a1 a2 c0 c1"),
    "a tight tenant returns": written("a0 a1 a2 b0 b1 b2", "c0 c1 a3", a=2),
    "a tenant that began tight": written("a0 a1 b0 b1 b2", "b3 b4 a2", a=2),
    "hits while tight": written("a0 a1 a2 b0 b1 b2", "c0 a0 c1 a3", a=2),
    "isolation": written("a0 a1 a2 b0", "b1 b2 a3 a0 a1 a2", a=3),
    "release and a pseudo-clean request": written("a0 a1 b0 b1", "b0 b1 b2 a2 a0 a1 b3", a=2),
    "three phases": written("a0 b0 b1", "a1 b2 b0 a0 b1 a1 b2 b3", a=1),
}


@pytest.mark.parametrize("case", SITUATIONS.values(), ids=SITUATIONS)
def test_lazy_clocks_evict_as_explicit_priorities_do(case):
    assert fits([evictions(BarePolicy(case, seed), case) for seed in range(RUNS)], exact_chances(case))


def test_the_whole_cache_evicts_as_explicit_priorities_do():
    # After the fill, the first request unmarks everything, so the evictions are those from the paper's start.
    case = SITUATIONS["hits while tight"]
    assert fits([evictions(WholeCache(case, seed), case) for seed in range(RUNS)], exact_chances(case))


def test_the_comparison_tells_priorities_from_a_fresh_draw_at_each_eviction():
    case, random = SITUATIONS["a tight tenant returns"], Random(0)

    class FreshDraws(ExplicitPriorities):
        def request(self, page):
            self.priority = {q: random.random() for q in sorted(self.priority)}
            return super().request(page)

    sample = [evictions(FreshDraws(case, lambda *_: 0), case) for _ in range(RUNS)]
    assert not fits(sample, exact_chances(case))


def test_each_tenant_loses_as_many_pages_as_under_explicit_priorities_in_long_runs():
    runs, random = 60, Random(0)
    for case in corpus(4, min_capacity=10, max_capacity=16, length=300):
        lazy = [evictions(BarePolicy(case, seed), case) for seed in range(runs)]
        explicit = [
            evictions(ExplicitPriorities(case, lambda *_: random.random()), case) for _ in range(runs)
        ]
        for tenant in case.tenants:
            ours, theirs = (
                [sum(victim[0] == tenant for victim in run if victim) for run in sample]
                for sample in (lazy, explicit)
            )
            assert abs(fmean(ours) - fmean(theirs)) <= 4 * sqrt((variance(ours) + variance(theirs)) / runs)


def test_an_adversary_who_sees_the_cache_misses_every_time_but_takes_no_reserve():
    case = written("a0 a1 b0 b1 b2 b3", "", a=2)
    engine, universe = BarePolicy(case, seed=0), {("b", n) for n in range(5)}
    for _ in range(100):
        [absent] = universe - engine.entries.keys()
        assert engine.request(absent) in universe
