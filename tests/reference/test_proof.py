"""The steps of docs/theory/proof.md, in every reachable state of a small cache, under all priority orders."""

from collections import Counter
from fractions import Fraction
from functools import cache
from itertools import permutations
from typing import NamedTuple

from fairshare_cache.reference import FractionalMarking, Kind

from .cases import corpus, every_transition, owned, written
from .priorities import ExplicitPriorities


@cache
def harmonic(n):
    return sum(Fraction(1, i) for i in range(1, n + 1))


class Matroid:
    """The matroid of step 1. It is worked out from Algorithm 1, so no priority has a say in it."""

    def __init__(self, case):
        algorithm = FractionalMarking(*case.start)
        self.apart, self.shared_rank, self.last_step = frozenset(), 0, None
        for page in case.requests:
            self.last_step = step = algorithm.step(page)
            if step.phase_end:
                self.apart, self.shared_rank = step.phase_end.isolated, 0
            self.shared_rank += step.kind in (Kind.CLEAN, Kind.PSEUDO_CLEAN) and not step.by_isolated
        self.pages = algorithm.unmarked
        self.quota = {i: len(owned(i, self.pages | algorithm.marked)) - case.reserve(i) for i in case.tenants}
        self.marks_and_phases = algorithm.marked, algorithm.isolated, algorithm.phase

    def least_basis(self, priority):
        basis, taken, shared = set(), Counter(), 0
        for page in sorted(self.pages, key=priority):
            tenant = page[0]
            if taken[tenant] < self.quota[tenant] and (tenant in self.apart or shared < self.shared_rank):
                basis.add(page)
                taken[tenant] += 1
                shared += tenant not in self.apart
        return basis


def orders(pages, requested):
    """Every order of the pages, up to exchanging pages of one tenant other than the requested one."""
    groups = {}
    for page in sorted(pages):
        groups.setdefault(None if page == requested else page[0], []).append(page)
    return list(interleavings(list(groups.values())))


def interleavings(groups):
    if not any(groups):
        yield ()
    for n, group in enumerate(groups):
        if group:
            for rest in interleavings([*groups[:n], group[1:], *groups[n + 1 :]]):
                yield group[0], *rest


class Outcome(NamedTuple):
    """What the last request of a case does under one order. `rank` counts from 0."""

    rank: dict
    model: ExplicitPriorities
    holes_before: set
    victim: tuple | None

    def log_priority(self, page):
        """The mean logarithm of a uniform priority with this rank, which is a rational number."""
        return harmonic(self.rank[page]) - harmonic(len(self.rank))


def outcomes(case, ranked_pages):
    for order in orders(ranked_pages, case.requests[-1]):
        rank = {page: n for n, page in enumerate(order)}
        model = ExplicitPriorities(case, lambda page, _, rank=rank: (rank.get(page, -1), page))
        for page in case.requests[:-1]:
            model.request(page)
        holes_before = model.holes
        yield Outcome(rank, model, holes_before, model.request(case.requests[-1]))


def unmarked_before_last(case):
    return Matroid(case._replace(requests=case.requests[:-1])).pages


def mean(values):
    values = list(values)
    return Fraction(sum(values), len(values))


def check_last_request(case):
    """Hold one request to steps 1 to 4, and return its kind and the chance that it misses."""
    page, matroid = case.requests[-1], Matroid(case)
    step = matroid.last_step
    results = all_results = list(outcomes(case, unmarked_before_last(case)))
    if step.phase_end:
        results = list(outcomes(case, matroid.pages))
        all_results = all_results + results

    for _, model, holes_before, victim in all_results:
        assert (model.marked, model.isolated, model.phase) == matroid.marks_and_phases, case
        assert model.priority.keys() == matroid.pages, case
        assert model.holes == matroid.least_basis(model.priority.get), case
        assert model.holes - holes_before == {victim} - {None}, case

    chance = mean(result.victim is not None for result in results)
    if step.kind is Kind.STALE:
        rise = mean(r.log_priority(r.victim) - r.log_priority(page) if r.victim else 0 for r in results)
        assert chance == rise, case
        assert chance < 1, case
    elif step.kind is Kind.MARKED:
        assert chance == 0, case
    else:
        assert chance == 1, case
        assert mean(r.log_priority(r.victim) for r in results) >= -harmonic(case.capacity), case
    return step.kind, chance


def test_every_request_in_every_reachable_state_keeps_to_the_proof():
    kinds = Counter(check_last_request(case)[0] for case in every_transition())
    assert kinds.keys() == {Kind.CLEAN, Kind.STALE, Kind.PSEUDO_CLEAN}


def test_the_exact_expected_misses_of_whole_runs_are_within_the_bound():
    for case in corpus(15, max_capacity=5, length=25):
        expected = whole_fetches = 0
        for length in range(1, len(case.requests) + 1):
            kind, chance = check_last_request(case._replace(requests=case.requests[:length]))
            expected += chance
            whole_fetches += kind in (Kind.CLEAN, Kind.PSEUDO_CLEAN)
            assert expected <= (1 + harmonic(case.capacity)) * whole_fetches, case


def test_priorities_do_not_have_the_miss_probabilities_of_algorithm_1():
    case = written("a0 a1 b0 b1", "b2 b3 b0", a=1)
    misses = []
    for order in permutations(case.initial):
        model = ExplicitPriorities(case, lambda page, _, order=order: order.index(page))
        misses.append([model.request(page) for page in case.requests][-1] is not None)
    assert mean(misses) == check_last_request(case)[1] == Fraction(7, 12)
    assert Matroid(case).last_step.fetched == Fraction(1, 2)
