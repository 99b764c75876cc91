"""Reading the keys or items of a batch, which may be given as any iterable."""

from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Final

from .mapping import K, T, V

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


def distinct_keys(keys: Iterable[K]) -> list[K]:
    """Those of `get_many` or `delete_many`, in order."""
    return list(dict.fromkeys(listed_batch(keys, "keys")))


def listed_pairs(mapping: Mapping[K, V]) -> list[tuple[K, V]]:
    """Those of `set_many`."""
    if not hasattr(mapping, "items"):
        raise TypeError(f"set_many takes a mapping, not a {type(mapping).__name__}: pass dict(pairs)")
    return listed_batch(mapping.items(), "the mapping")
