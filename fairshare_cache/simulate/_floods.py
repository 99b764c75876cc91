"""Synthetic noisy neighbours to mix into a trace."""

import random
from collections.abc import Hashable, Iterable, Iterator
from itertools import count, islice

from ._requests import Request

FLOOD_KINDS = ("scan", "twice", "burst", "loop", "hog")
FLOOD_TENANT = "flood"
FLOOD_RATE = 4
"""The flood's requests before each of the trace's own."""


def flood_keys(kind: str, entries: int, seed: int | None) -> Iterator[int]:
    """The endless keys of a flood against a cache with room for `entries` of them."""
    if kind == "scan":
        return count()
    if kind == "twice":
        return (number // 2 for number in count())
    if kind == "burst":
        return (number // 4 for number in count())
    if kind == "loop":
        return (number % max(1, 3 * entries) for number in count())
    if kind == "hog":
        draw = random.Random(seed).randrange
        return (draw(max(1, 2 * entries)) for _ in count())
    raise ValueError(f"kind must be one of {', '.join(FLOOD_KINDS)}, not {kind!r}")


def flooded(
    requests: Iterable[Request],
    kind: str,
    maxsize: float,
    warmup: int,
    seed: int | None = 0,
    *,
    size: float = 1,
    tenant: Hashable = FLOOD_TENANT,
) -> Iterator[Request]:
    """`requests`, with four from a flood before each one after the first `warmup`.

    The keys of a "scan" never repeat. Those of "twice" come twice in a row, and those of a "burst" four
    times. A "loop" goes round three times as many keys as the cache holds, and a "hog" draws uniformly
    from twice as many.
    """
    flood = (Request(tenant, key, size) for key in flood_keys(kind, int(maxsize / size), seed))
    return _interleave(requests, flood, warmup)


def _interleave(requests: Iterable[Request], flood: Iterator[Request], warmup: int) -> Iterator[Request]:
    for position, request in enumerate(requests):
        if position >= warmup:
            yield from islice(flood, FLOOD_RATE)
        yield request
