"""Telling results that can be consumed only once. Only the type is looked at, so none of their code runs."""

import enum
import sys
import warnings
import weakref
from types import CoroutineType
from typing import Any, Final

from .._core.errors import level_of_caller

REUSABLE: Final = frozenset({type(None), bool, int, float, str, bytes, tuple, list, dict, set, frozenset})

# Types that hold a stream without being an iterator themselves, by top-level package and name.
_STREAMS: Final = frozenset(
    {
        ("django", "StreamingHttpResponse"),
        ("starlette", "StreamingResponse"),
        ("tempfile", "SpooledTemporaryFile"),
        ("tempfile", "_TemporaryFileWrapper"),
    }
)
_HEAP_TYPE: Final = 1 << 9


class _Use(enum.Enum):
    """How a single-use type is used up, and what to do about it."""

    AWAITED = "Await it in an `async def`, and cache that function"
    ENTERED = "Cache what the context manager yields instead"
    ITERATED = "Return its contents instead, as a list, a tuple or bytes"
    STREAMED = "Cache its contents instead, and make it from them on each call"


_uses: weakref.WeakKeyDictionary[type, _Use | None] = weakref.WeakKeyDictionary()


def is_reusable(value: Any, function: str) -> bool:
    """Warn if a result is not, or raise if it is one of the standard library's."""
    kind = type(value)
    try:
        use = _uses[kind]
    except KeyError:
        use = _uses[kind] = _use_of(kind)
    if use is None:
        return True
    problem = f"{function} returned a {kind.__name__}, which can be consumed only once"
    remedy = f"{use.value}. If callers can share it, pass check_results=False"
    if use is not _Use.STREAMED and _is_standard(kind):
        if kind is CoroutineType:
            value.close()  # or it would also warn that it was never awaited
        raise TypeError(f"{problem}. {remedy}")
    warnings.warn(f"{problem}, so it is not cached. {remedy}", stacklevel=level_of_caller())
    return False


def _use_of(kind: type) -> _Use | None:
    bases = {(_package(base), base.__name__) for base in kind.__mro__}
    attributes = {name: each for base in reversed(kind.__mro__) for name, each in vars(base).items()}

    def has(*methods: str) -> bool:
        return all(attributes.get(name) is not None for name in methods)

    if kind in weakref.ProxyTypes or any(name == "NonCallableMock" for _, name in bases):
        return None  # these have every method, whatever they stand for
    if bases & _STREAMS:
        return _Use.STREAMED
    if ("contextlib", "_GeneratorContextManagerBase") in bases:
        return _Use.ENTERED
    if has("__await__", "send", "throw", "close"):
        return _Use.AWAITED
    return _Use.ITERATED if has("__iter__", "__next__") or has("__aiter__", "__anext__") else None


def _is_standard(kind: type) -> bool:
    package = _package(kind)
    if package == "builtins":  # where extension types land too, if they name no module
        return not kind.__flags__ & _HEAP_TYPE
    return package in sys.stdlib_module_names


def _package(kind: type) -> str:
    return str(getattr(kind, "__module__", "")).partition(".")[0]
