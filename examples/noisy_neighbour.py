"""Watch one tenant flood a cache, and see what that costs the others.

python examples/noisy_neighbour.py                 # made-up traffic
python examples/noisy_neighbour.py trace.csv.xz    # your own, with the columns tenant and key
"""

import argparse
import functools
import random
from collections import Counter
from itertools import islice

from cachetools import LRUCache

from fairshare_cache import reserved_cache
from fairshare_cache.simulate import FLOOD_KINDS, InputError, Request, flooded, read_trace

FLOOD = object()  # the noisy tenant, which no tenant of a trace can equal
MADE_UP_MAXSIZE = 1_000
FLOODS = {
    "scan": "asks for keys that never repeat",
    "twice": "asks for each key twice and never again",
    "burst": "asks for each key four times and never again",
    "loop": "goes round three times as many keys as the cache holds",
    "hog": "asks at random for twice as many keys as the cache holds",
}


def made_up_traffic(count: int, maxsize: int) -> list[Request]:
    """Eight tenants, each half as busy and half as large as the one before, with popular and rare keys."""
    rng = random.Random(0)
    tenants = rng.choices(range(8), weights=[2**-rank for rank in range(8)], k=count)
    return [Request(f"tenant-{rank}", int(maxsize * 2**-rank * rng.random() ** 3)) for rank in tenants]


def suitable_size(requests: list[Request]) -> int:
    """A size at which an LRU does well, but has no room to spare for a flood."""
    possible_hits = len(requests) - len(set(requests))
    maxsize = 10
    while True:
        lru = functools.lru_cache(maxsize)(lambda request: None)
        for request in requests:
            lru(request)
        if lru.cache_info().hits >= 0.9 * possible_hits:
            return maxsize
        maxsize += maxsize // 2


def typical_holdings(requests: list[Request], maxsize: int) -> dict[object, float]:
    """How many entries each tenant holds, on average, in an LRU that nobody floods."""
    cache, holdings, samples = LRUCache(maxsize), Counter(), 0
    for position, (tenant, key, _) in enumerate(requests):
        cache[tenant, key] = None
        if (len(requests) - 1 - position) % maxsize == 0 and position >= len(requests) // 5:
            holdings.update(tenant for tenant, _ in cache)
            samples += 1
    return {tenant: total / samples for tenant, total in holdings.items()}


def lru_per_tenant(maxsize: int, tenants: int):
    def decorate(function):
        @functools.cache
        def private(tenant):
            return functools.lru_cache(maxsize // tenants)(function)

        return lambda tenant, key: private(tenant)(tenant, key)

    return decorate


def quiet_hit_ratios(decorator, requests, warmup: int) -> tuple[float, float]:
    """Replay through a decorated function. Return the hit ratios late in the warm-up, and after it."""
    loads = 0

    @decorator
    def load(tenant, key):
        nonlocal loads
        loads += 1

    hits = []
    for tenant, key, _ in requests:
        before = loads
        load(tenant, key)
        if tenant is not FLOOD:
            hits.append(loads == before)
    calm, flooded = hits[warmup // 2 : warmup], hits[warmup:]
    return sum(calm) / len(calm), sum(flooded) / len(flooded)


def bar(ratio: float) -> str:
    return f"{'#' * round(20 * ratio):.<20} {ratio:6.1%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("trace", nargs="?", help="a CSV, TSV or JSON Lines file, compressed or not")
    parser.add_argument("--maxsize", type=int, help="the cache's size (default: one that suits the traffic)")
    parser.add_argument("--requests", type=int, help="how many to use (default: 100,000 of a trace)")
    parser.add_argument("--flood", choices=FLOOD_KINDS, default="scan")
    options = parser.parse_args()
    if any(number is not None and number < 1 for number in (options.maxsize, options.requests)):
        parser.error("--maxsize and --requests must be at least 1")
    if options.trace is None:
        requests = made_up_traffic(options.requests or 30_000, options.maxsize or MADE_UP_MAXSIZE)
    else:
        try:
            requests = list(islice(read_trace(options.trace, sizes=False), options.requests or 100_000))
        except (InputError, OSError) as error:
            parser.error(str(error))
    if len(requests) < 10:
        parser.error("at least 10 requests are needed")

    maxsize = options.maxsize or (MADE_UP_MAXSIZE if options.trace is None else suitable_size(requests))
    warmup = len(requests) // 5
    tenants = len({request.tenant for request in requests})
    reserves = {tenant: int(0.9 * held) for tenant, held in typical_holdings(requests, maxsize).items()}
    caches = {
        "One shared LRU": functools.lru_cache(maxsize),
        "An LRU per tenant": lru_per_tenant(maxsize, tenants + 1),
        "ReservedCache, no settings": reserved_cache(maxsize, tenant="tenant", seed=0),
        "ReservedCache, set reserves": reserved_cache(
            maxsize, tenant="tenant", reserves=reserves, default_reserve=0, seed=0
        ),
    }

    print(f"{tenants:,} quiet tenants share a cache of {maxsize:,} entries. Then a noisy one arrives,")
    print(f"sends four requests for each of theirs, and {FLOODS[options.flood]}.\n")
    print(f"{'Quiet tenants, hit ratio':29}{'before the flood':30}during the flood")
    for name, decorator in caches.items():
        traffic = flooded(requests, options.flood, maxsize, warmup, tenant=FLOOD)
        before, during = quiet_hit_ratios(decorator, traffic, warmup)
        print(f"{name:29}{bar(before)}   {bar(during)}", flush=True)
    _, undisturbed = quiet_hit_ratios(functools.lru_cache(maxsize), requests, warmup)
    print(f"\n{'The shared LRU, had there been no flood':59}{bar(undisturbed)}")
    print("The set reserves are 90% of what each tenant holds in that LRU.")
    if options.trace is not None and options.maxsize is None:
        print("The size was chosen to suit the trace. Set it with --maxsize N, or make demo MAXSIZE=N.")


if __name__ == "__main__":
    main()
