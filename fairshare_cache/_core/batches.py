"""Reading the keys or items of a batch, which may be given as any iterable."""

from collections.abc import Iterable
from itertools import islice
from typing import Final

from .mapping import T

MOST_IN_A_BATCH: Final = 1_000_000


def listed_batch(batch: Iterable[T], name: str) -> list[T]:
    """Return a new list. `name` is the parameter that took the batch, for the messages."""
    if isinstance(batch, str | bytes | bytearray):
        raise TypeError(f"{name} must be a list, not one {type(batch).__name__}: put it in a list")
    try:
        iterator = iter(batch)
    except TypeError as error:
        raise TypeError(f"{name} must be a list or another iterable, not {type(batch).__name__}") from error
    listed = list(islice(iterator, MOST_IN_A_BATCH + 1))
    if len(listed) > MOST_IN_A_BATCH:
        raise ValueError(
            f"a batch may have {MOST_IN_A_BATCH:,} items at most, and {name} has more. Split it into several"
        )
    return listed
