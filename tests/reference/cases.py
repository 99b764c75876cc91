"""Instances to test on: written out, drawn from a seed, or all that a small cache can reach."""

import copy
import os
from collections import Counter, deque
from functools import cache
from itertools import combinations_with_replacement, product
from random import Random
from typing import NamedTuple

from fairshare_cache.reference import FractionalMarking

EXHAUSTIVE_CAPACITY = int(os.environ.get("FAIRSHARE_EXHAUSTIVE_CAPACITY", "3"))


class Case(NamedTuple):
    capacity: int
    reserves: dict
    initial: list
    requests: list

    @property
    def start(self):
        return self.capacity, self.reserves, self.initial

    @property
    def tenants(self):
        return sorted({tenant for tenant, _ in self.initial + self.requests})

    def reserve(self, tenant):
        return self.reserves.get(tenant, 0)


def pages(text):
    """'a0 b12' stands for [('a', 0), ('b', 12)]."""
    return [(word[0], int(word[1:])) for word in text.split()]


def written(initial, requests, **reserves):
    return Case(len(pages(initial)), reserves, pages(initial), pages(requests))


def owned(tenant, some_pages):
    return {page for page in some_pages if page[0] == tenant}


def is_valid(state, case):
    held = Counter(tenant for tenant, _ in state)
    return len(state) == case.capacity and all(held[i] >= k_i for i, k_i in case.reserves.items())


def full_cache(owners):
    return [(tenant, n) for tenant, count in Counter(owners).items() for n in range(count)]


def drawn(seed, min_capacity, max_capacity, length):
    """Tenants take turns being busy, so that the quiet ones get isolated and later come back."""
    random = Random(seed)
    capacity = random.randint(min_capacity, max_capacity)
    tenants = "abcd"[: random.randint(2, 4)]
    reserved = random.choices(tenants[:-1], k=random.randint(capacity // 2, capacity - 1))
    reserves = dict(Counter(reserved))
    initial = full_cache(reserved + random.choices(tenants, k=capacity - len(reserved)))
    keys = {tenant: reserves.get(tenant, 0) + random.randint(1, capacity) for tenant in tenants}
    requests = []
    while len(requests) < length:
        weights = [random.random() ** 2 for _ in tenants]
        burst = random.choices(tenants, weights, k=random.randint(1, 2 * capacity))
        requests += [(tenant, random.randrange(keys[tenant])) for tenant in burst]
    return Case(capacity, reserves, initial, requests[:length])


def corpus(count, max_capacity=8, length=80, min_capacity=2):
    return [drawn(seed, min_capacity, max_capacity, length) for seed in range(count)]


@cache
def every_transition(max_capacity=EXHAUSTIVE_CAPACITY):
    """A case for each request in each state that Algorithm 1 can reach with three tenants, up to renaming.

    The request is the case's last. There are finitely many states, so this covers runs of any length.
    """
    return [
        case
        for capacity in range(1, max_capacity + 1)
        for amounts in combinations_with_replacement(range(capacity), 3)
        if sum(amounts) < capacity
        for case in _transitions(capacity, dict(zip("abc", amounts, strict=True)))
    ]


def _transitions(capacity, reserves):
    reserved = list(Counter(reserves).elements())
    initials = [
        full_cache(reserved + list(rest))
        for rest in combinations_with_replacement(reserves, capacity - len(reserved))
    ]
    queue = deque(
        (Case(capacity, reserves, initial, []), FractionalMarking(capacity, reserves, initial))
        for initial in initials
    )
    seen = set()
    while queue:
        case, algorithm = queue.popleft()
        if (shape := _shape(algorithm, reserves)) in seen:
            continue
        seen.add(shape)
        new_page = capacity + len(case.requests)
        for tenant, stale in product(reserves, (False, True)):
            candidates = owned(tenant, algorithm.unmarked) if stale else {(tenant, new_page)}
            if candidates:
                longer = case._replace(requests=[*case.requests, min(candidates)])
                successor = copy.deepcopy(algorithm)
                successor.request(min(candidates))
                queue.append((longer, successor))
                yield longer


def _shape(algorithm, reserves):
    x, marked, unmarked = algorithm.x, algorithm.marked, algorithm.unmarked
    return tuple(
        sorted(
            (k_i, i in algorithm.isolated, len(owned(i, marked)), tuple(x[q] for q in owned(i, unmarked)))
            for i, k_i in reserves.items()
        )
    )
