"""Request sequences for competitive.py. Each is fixed before any cache sees it."""

from collections.abc import Callable
from itertools import cycle, islice
from random import Random
from typing import Any, NamedTuple

from fairshare_cache.reference import FractionalMarking, Page


class Workload(NamedTuple):
    capacity: int
    reserves: dict[Any, int]
    initial: list[Page]
    requests: list[Page]


def pages(tenant: str, count: int) -> list[Page]:
    return [(tenant, key) for key in range(count)]


def no_reserves(k: int) -> dict[str, int]:
    return {}


def two_large(k: int) -> dict[str, int]:
    return {"a": k // 4, "b": k // 4}


def many_small(k: int) -> dict[str, int]:
    """Reserves of 1 and 2 in turn, which take about three quarters of the cache."""
    return {f"t{n}": 1 + n % 2 for n in range(k // 2)}


def spread(reserves: dict[str, int], count: int) -> list[Page]:
    """Each tenant's reserve of pages, then more for all in turn, with one tenant that has no reserve."""
    held = {"guest": 0, **reserves}
    result = [page for tenant, reserve in reserves.items() for page in pages(tenant, reserve)]
    for tenant in islice(cycle(list(held)), count - len(result)):
        result.append((tenant, held[tenant]))
        held[tenant] += 1
    return result


def loop(k: int, reserves: dict[str, int], length: int, extra: int = 1) -> Workload:
    """The same k + extra pages, over and over."""
    universe = spread(reserves, k + extra)
    order = Random(0).sample(universe, len(universe))
    return Workload(k, reserves, universe[:k], list(islice(cycle(order), length)))


def skew(k: int, reserves: dict[str, int], length: int) -> Workload:
    """Independent requests for 3k pages, with Zipf's law for their popularity."""
    random, universe = Random(0), spread(reserves, 3 * k)
    by_rank = random.sample(universe, len(universe))
    weights = [1 / rank for rank in range(1, len(universe) + 1)]
    return Workload(k, reserves, universe[:k], random.choices(by_rank, weights, k=length))


def isolation(k: int, reserves: dict[str, int], length: int) -> Workload:
    """A guest loops over more than the unreserved room, ending phases while others are short of marks."""
    random = Random(0)
    guest = cycle(pages("guest", k - sum(reserves.values()) + 1 + k // 16))
    quiet = [
        page for tenant, reserve in reserves.items() for page in pages(tenant, reserve + 1 + reserve // 4)
    ]
    requests = [random.choice(quiet) if random.random() < 0.2 else next(guest) for _ in range(length)]
    return Workload(k, reserves, spread(reserves, k), requests)


def least_held(k: int, reserves: dict[str, int], length: int, extra: int = 1) -> Workload:
    """Always the one of k + extra pages that Algorithm 1 holds least of. Ties are drawn."""
    random, universe = Random(0), spread(reserves, k + extra)
    algorithm = FractionalMarking(k, reserves, universe[:k])
    for page in universe[:k]:
        algorithm.request(page)  # as filling a real cache does
    requests = []
    for _ in range(length):
        requests.append(min(random.sample(universe, len(universe)), key=algorithm.x.__getitem__))
        algorithm.request(requests[-1])
    return Workload(k, reserves, universe[:k], requests)


def long_loop(k: int, reserves: dict[str, int], length: int) -> Workload:
    return loop(k, reserves, length, extra=k // 4)


def least_held_of_many(k: int, reserves: dict[str, int], length: int) -> Workload:
    return least_held(k, reserves, length, extra=k // 4)


Pattern = Callable[[int, dict[str, int], int], Workload]
PATTERNS: dict[str, Pattern] = {
    "Loop over k + 1 pages": loop,
    "Loop over 1.25 · k pages": long_loop,
    "Zipf over 3 · k pages": skew,
    "Isolated tenants": isolation,
    "Least held of k + 1 pages": least_held,
    "Least held of 1.25 · k pages": least_held_of_many,
}
