"""The appendix: classical randomized marking and its fractional form."""

from collections import Counter
from math import log, sqrt

from fairshare_cache.reference import ClassicalFractionalMarking, ClassicalMarking, FractionalMarking

from .cases import corpus, written
from .optima import brute_force_optimum


def test_algorithm_1_without_reserves_is_fractional_marking():
    for case in corpus(30):
        classical = ClassicalFractionalMarking(case.capacity, case.initial)
        general = FractionalMarking(case.capacity, {}, case.initial)
        for page in case.requests:
            assert classical.request(page) == general.request(page), case
            assert classical.x == general.x, case


def test_the_shares_are_the_probabilities_of_randomized_marking():
    case, runs = written("a0 a1 a2 a3", "a4 a0 a5 a1 a2 a4 a6 a0 a3"), 2000
    fractional = ClassicalFractionalMarking(case.capacity, case.initial)
    randomized = [ClassicalMarking(case.capacity, case.initial, seed) for seed in range(runs)]
    for page in case.requests:
        misses = sum(each.request(page) for each in randomized)
        held = Counter(held_page for each in randomized for held_page in each.cache)
        expected = [(misses, fractional.request(page))] + [(held[q], fractional.x[q]) for q in held]
        for count, chance in expected:
            assert abs(count - runs * chance) <= 4 * sqrt(runs * chance * (1 - chance))


def test_the_potential_pays_for_stale_requests_and_the_cost_is_within_the_bound():
    for case in corpus(30):
        algorithm, cost = ClassicalFractionalMarking(case.capacity, case.initial), 0
        for page in case.requests:
            before = algorithm.potential
            cost += (fetched := algorithm.request(page))
            if fetched < 1:
                assert algorithm.potential - before >= fetched, case
            assert cost <= algorithm.cost_bound, case


def test_a_phase_end_drops_the_potential_by_its_clean_pages():
    case = written("a0 a1 a2", "a3 a4 a0")
    algorithm = ClassicalFractionalMarking(case.capacity, case.initial)
    for page in case.requests:
        algorithm.request(page)
    assert algorithm.potential == algorithm.clean_requests * 2 * log(4)
    algorithm.request(("a", 5))
    assert abs(algorithm.potential - 2 * log(2)) < 1e-12  # only what the new phase has evicted


def test_the_optimum_is_at_least_half_the_clean_requests():
    for case in corpus(20, max_capacity=3, length=14):
        algorithm = ClassicalFractionalMarking(case.capacity, case.initial)
        for page in case.requests:
            algorithm.request(page)
        assert algorithm.clean_requests <= 2 * brute_force_optimum(case._replace(reserves={})), case
