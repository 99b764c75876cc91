"""Refusing results that can be consumed only once."""

import contextlib
from collections.abc import Coroutine
from typing import Any, Final

REUSABLE: Final = frozenset({type(None), bool, int, float, str, bytes, tuple, list, dict, set, frozenset})


def refuse_if_single_use(value: Any, function: str) -> None:
    kind = type(value)
    if hasattr(kind, "__await__") and isinstance(value, Coroutine):
        value.close()  # or it would also warn that it was never awaited
        advice = "Await it in an `async def`, and cache that function"
    elif isinstance(value, contextlib._GeneratorContextManagerBase):
        advice = "Cache what the context manager yields instead"
    elif _is_own_iterator(value, "__next__", "__iter__") or _is_own_iterator(value, "__anext__", "__aiter__"):
        advice = "Return its contents instead, as a list, a tuple or bytes"
    else:
        return
    raise TypeError(f"{function} returned a {kind.__name__}, which can be consumed only once. {advice}")


def _is_own_iterator(value: Any, step: str, start: str) -> bool:
    # Having the methods is not enough: a MagicMock has them all.
    return hasattr(value, step) and hasattr(type(value), start) and getattr(value, start)() is value
