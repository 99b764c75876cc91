"""Misses with no settings, over those of an LRU that has no flood, beside S3-FIFO and theine.

    python benchmarks/scoreboard.py TRACES    # the folder that benchmarks/rebuild_traces.py fills

Everything is counted, not timed. Only theine's figures change from run to run.
"""

import argparse
import functools
import itertools
import random
from collections import OrderedDict
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean, geometric_mean

from cachetools import LRUCache

from fairshare_cache import ReservedCache
from fairshare_cache.simulate import flooded, read_trace

TRACES = "orm-busy web07 bu-users bu-sites github-owners llm-sessions nt-disks scarab-recs".split()
FLOODED = {"orm-busy": 1000, "bu-users": 1000, "bu-sites": 1000, "github-owners": 2000, "nt-disks": 2000}
FLOODS = [("scan", 1), ("twice", 1), ("burst", 1), ("loop", 1), ("scan", 100)]
FLOODS += [("hog", 1), ("hog", 3), ("hog", 100)]
SIZE, LENGTH = 1000, 60_000  # of the made-up cases


class S3Fifo:
    """S3-FIFO (Yang and others, SOSP 2023): a small queue of a tenth, a main queue, and ghosts."""

    def __init__(self, size):
        self.size, self.small_size = size, size // 10
        self.small, self.main, self.ghosts = OrderedDict(), OrderedDict(), OrderedDict()

    def get(self, key):
        for queue in self.small, self.main:
            if key in queue:
                queue[key] = min(queue[key] + 1, 3)
                return True
        return None

    def __setitem__(self, key, _):
        queue = self.main if self.ghosts.pop(key, False) else self.small
        while len(self.small) + len(self.main) >= self.size:
            self._evict_or_move()
        queue[key] = 0

    def _evict_or_move(self):
        if len(self.small) >= self.small_size:
            key, hits = self.small.popitem(last=False)
            if hits > 1:
                self.main[key] = 0
            else:
                self.ghosts[key] = True
                if len(self.ghosts) > self.size - self.small_size:
                    self.ghosts.popitem(last=False)
        else:
            key, hits = self.main.popitem(last=False)
            if hits:
                self.main[key] = hits - 1


class Theine:
    def __init__(self, size):
        import theine

        self._cache = theine.Cache(size)

    def get(self, key):
        return self._cache.get(key)[0]

    def __setitem__(self, key, value):
        self._cache.set(key, value)


def misses(cache, requests, warmup=0):
    """Those of the trace's own tenants, whose names are strings, after their first `warmup` requests."""
    missed, get = [], cache.get
    for key in requests:
        is_miss = get(key) is None
        if is_miss:
            cache[key] = True
        if type(key[0]) is str:
            missed.append(is_miss)
    return sum(missed[warmup:])


def made_up() -> dict[str, list]:
    rng = random.Random(0)
    steps = range(LENGTH)
    return {
        "Skewed": [(str(int(20 ** rng.random())), int((2 * SIZE) ** rng.random())) for _ in steps],
        "Turns": [(str(step // (4 * SIZE)), rng.randrange(SIZE * 9 // 10)) for step in steps],
        "Fits": [("one", step // 20_000 * SIZE + rng.randrange(SIZE)) for step in steps],
        "Shift": [("one", rng.randrange(SIZE)) for _ in range(10_000)]
        + [("one", SIZE + key) for _ in range(30) for key in range(SIZE * 9 // 10)],
    }


@functools.cache
def trace(folder: Path, name: str, start: int, length: int) -> list:
    requests = itertools.islice(read_trace(folder / f"{name}.csv.xz", sizes=False), start, start + length)
    return [(str(tenant), key, 1) for tenant, key, _ in requests]


def with_flood(requests: list, kind: str, size: int, names: int) -> list:
    """The flood's tenants are numbers, and it is spread over them by key."""
    mixed = flooded(requests, kind, size, len(requests) // 5, tenant=None)
    return [(key % names if tenant is None else tenant, key) for tenant, key, _ in mixed]


def rows(folder: Path, start: int, contenders: dict, only: list[str]) -> Iterator[tuple[str, list[float]]]:
    def ratios(size, calm, requests, warmup=0):
        baseline = misses(LRUCache(size), calm, warmup)
        return [
            fmean(misses(make(size), requests, warmup) for make in makers) / baseline
            for makers in contenders.values()
        ]

    if "calm" in only:
        cases = []
        for name, size in itertools.product(TRACES, (500, 2500)):
            if requests := [request[:2] for request in trace(folder, name, start, 100_000)]:
                cases.append(ratios(size, requests, requests))
        yield "Calm", list(map(geometric_mean, zip(*cases, strict=True)))
        yield "The worst calm case", list(map(max, zip(*cases, strict=True)))
    if "made-up" in only:
        for name, requests in made_up().items():
            yield name, ratios(SIZE, requests, requests)
    for kind, names in FLOODS if "floods" in only else ():
        cases = []
        for name, size in FLOODED.items():
            own = trace(folder, name, start, 50_000)
            calm = [request[:2] for request in own]
            cases.append(ratios(size, calm, with_flood(own, kind, size, names), len(own) // 5))
        title = f"`{kind}`" if names == 1 else f"`{kind}` under {names} names"
        yield title, list(map(geometric_mean, zip(*cases, strict=True)))


def main() -> None:
    parts = ["calm", "made-up", "floods"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("traces", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--alone", action="store_true", help="leave the other caches out")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--skip", type=int, default=0, help="start this many requests into each trace")
    options = parser.parse_args()
    contenders = {"fairshare-cache": [functools.partial(ReservedCache, seed=n) for n in range(options.seeds)]}
    if not options.alone:
        contenders |= {"LRU": [LRUCache], "S3-FIFO": [S3Fifo], "theine": [Theine]}
    print("| Traffic |", " | ".join(contenders), "|\n| ---", "| ---: " * len(contenders) + "|")
    for title, figures in rows(options.traces, options.skip, contenders, options.only):
        print(f"| {title} |", " | ".join(f"{figure:.3f}" for figure in figures), "|", flush=True)


if __name__ == "__main__":
    main()
