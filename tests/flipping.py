"""Traffic under which the equal share keeps falling below what most tenants hold, and rising again."""

import itertools
import random


def long_tail(make, tenants, size):
    """New tenants keep coming, so every place has a tenant of its own."""
    cache, rng = make(tenants * size), random.Random(0)
    cache.update({(tenant, 0): 1 for tenant in range(tenants)})
    for newcomer in itertools.count(tenants):
        cache[newcomer, 0] = 1
        cache[newcomer - rng.randrange(min(tenants, 20)), 1] = 1
        yield cache


def visitor(make, tenants, size):
    """The tenants hold two entries each, and one more keeps coming and going."""
    cache, rng = make((2 * tenants + 1) * size), random.Random(0)
    cache.update(dict.fromkeys(itertools.product(range(tenants), "ab"), 1))
    for key in itertools.count():
        cache[-1, 0] = 1
        del cache[-1, 0]
        tenant = rng.randrange(tenants)
        cache[tenant, key] = cache[tenant, "brief"] = 1
        del cache[tenant, "brief"]
        yield cache


FLIPS = {
    "1 and 0": (long_tail, 1),
    "2 and 1": (visitor, 1),
    "10 and 9 bytes": (long_tail, 10),
    "20 and 19 bytes": (visitor, 10),
}


def flipping(flip, make, tenants):
    """Return an iterator whose every step sends a full cache a little more traffic, and gives the cache."""
    traffic, size = FLIPS[flip]
    settings = {"default_reserve": 5 * size, "getsizeof": None if size == 1 else lambda _: size, "seed": 0}
    steps = traffic(lambda maxsize: make(maxsize, **settings), tenants, size)
    take(steps, tenants)
    return steps


def take(steps, count):
    for _ in range(count):
        next(steps)
