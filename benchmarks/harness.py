"""Timing contenders side by side, in interleaved rounds, so that a noisy machine slows them all alike."""

import gc
import statistics
import time
from collections.abc import Callable

from fairshare_cache import COMPILED

OURS = "fairshare-cache"
BUILD = "The compiled build" if COMPILED else "The pure build"


def race(
    contenders: dict[str, Callable[[], object]],
    operations: int,
    rounds: int,
    clock: Callable[[], int] = time.process_time_ns,
) -> dict[str, list[float]]:
    """Run each contender once a round, after a warm-up. Return nanoseconds per operation, by round."""
    names = list(contenders)
    times = {name: [] for name in names}
    for number in range(-1, rounds):
        first = number % len(names)
        for name in names[first:] + names[:first]:
            gc.collect(0)
            start = clock()
            contenders[name]()
            if number >= 0:
                times[name].append((clock() - start) / operations)
    return times


def ratio(times: dict[str, list[float]], peer: str) -> float:
    """The median over the rounds of our time divided by the peer's."""
    return statistics.median(ours / theirs for ours, theirs in zip(times[OURS], times[peer], strict=True))


def verdict(measured: float, target: float | None) -> str:
    return "" if target is None else f"target {target:g}: {'met' if measured <= target else 'MISSED'}"


def report(title: str, times: dict[str, list[float]]) -> None:
    print(f"{title}: {statistics.median(times[OURS]):,.0f} ns")
    for peer in times:
        if peer != OURS:
            print(f"  {ratio(times, peer):5.2f} x {peer:28}{statistics.median(times[peer]):8,.0f} ns")
    print(flush=True)
