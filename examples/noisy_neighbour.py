"""Watch one tenant flood a cache and the database behind it, and see what that costs the others.

python examples/noisy_neighbour.py                 # made-up traffic
python examples/noisy_neighbour.py trace.csv.xz    # your own, with the columns tenant and key
"""

import argparse
import functools
import random
from collections import Counter
from itertools import islice
from statistics import fmean

from cachetools import LRUCache
from simulated_pool import CONNECTIONS, FLOOD_TASKS, QUERY_MS, slow_request_ms

from fairshare_cache import reserved_cache
from fairshare_cache.simulate import FLOOD_KINDS, InputError, Request, flooded, read_trace

FLOOD = object()  # the noisy tenant, which no tenant of a trace can equal
MADE_UP_MAXSIZE = 1_000
DEFAULT = "ReservedCache, no settings"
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


def quiet_hits(decorator, requests, warmup: int) -> tuple[list[bool], list[bool]]:
    """Replay through a decorated function. Return the quiet hits and misses, before and in the flood."""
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
    return hits[warmup // 2 : warmup], hits[warmup:]


def bar(ratio: float) -> str:
    return f"{'#' * round(20 * ratio):.<20} {ratio:6.1%}"


def print_row(name: str, before: list[bool], during: list[bool], *, fair: bool = False) -> None:
    calm = slow_request_ms(before, flood=False, fair=fair)
    slow = slow_request_ms(during, flood=True, fair=fair)
    print(f"{name:28}{fmean(before):6.1%}  {bar(fmean(during))}{calm:6.0f} ms{slow:5.0f} ms", flush=True)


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
        DEFAULT: reserved_cache(maxsize, tenant="tenant", seed=0),
        "ReservedCache, set reserves": reserved_cache(
            maxsize, tenant="tenant", reserves=reserves, default_reserve=0, seed=0
        ),
    }

    print(f"{tenants:,} quiet tenants share a cache of {maxsize:,} entries. Then a noisy one arrives,")
    print(f"sends four requests for each of theirs, and {FLOODS[options.flood]}.\n")
    print(f"{'':28}{'Hit ratio':38}Latency, p99")
    print(f"{'The quiet tenants':28}{'before':8}{'during the flood':30}before  during")
    hits = {}
    for name, decorator in caches.items():
        traffic = flooded(requests, options.flood, maxsize, warmup, tenant=FLOOD)
        hits[name] = quiet_hits(decorator, traffic, warmup)
        print_row(name, *hits[name])
    print_row("ReservedCache, max_loads", *hits[DEFAULT], fair=True)
    _, undisturbed = quiet_hits(functools.lru_cache(maxsize), requests, warmup)
    print(f"\n{'The shared LRU, with no flood':36}{bar(fmean(undisturbed))}")
    print("The set reserves are 90% of what each tenant holds in that LRU.")
    print(f"Latency is simulated: each cache's misses go to a pool of {CONNECTIONS} connections, a query")
    print(
        f"takes about {QUERY_MS} ms, and the noisy tenant keeps {FLOOD_TASKS} going. The last row sets only"
    )
    print(f"max_loads={CONNECTIONS}, so its misses take turns through a real FairSemaphore.")
    if options.trace is not None and options.maxsize is None:
        print("The size was chosen to suit the trace. Set it with --maxsize N, or make demo MAXSIZE=N.")


if __name__ == "__main__":
    main()
