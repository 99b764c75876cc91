"""What a trace is made of, and the error for one that is broken."""

import math
from collections.abc import Hashable
from typing import NamedTuple

FOREVER = math.inf


class Request(NamedTuple):
    """One lookup. Two requests are for the same entry if tenant and key are both equal."""

    tenant: Hashable
    key: Hashable
    size: float = 1


class Event(NamedTuple):
    """A lookup, which stores the entry if it misses, or else a write, which stores it in any case.

    The entry lives for `ttl` seconds from `time`. So with a `ttl` of 0, a lookup stores nothing and a
    write is a removal.
    """

    tenant: Hashable
    key: Hashable
    size: float = 1
    time: float = 0
    ttl: float = FOREVER
    is_lookup: bool = True


class InputError(ValueError):
    """A trace, plan or option that is broken or ambiguous. The message is one line."""


def quoted(value: object, length: int = 60) -> str:
    """Input as it may appear in a message: escaped and short."""
    text = repr(value)
    return text if len(text) <= length else text[: length - 3] + "..."
