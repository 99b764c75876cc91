"""The name by which every process knows a decorated function."""

import sys
import weakref
from collections.abc import MutableMapping
from types import CodeType
from typing import Any

from .._core.backend import Function

# The run of its module that made each function. Every import or reload gives a module a new spec.
_module_runs: weakref.WeakKeyDictionary[Any, object] = weakref.WeakKeyDictionary()


def shared_name(function: Function, taken: MutableMapping[str, Any]) -> str:
    """`taken` holds the cache's functions that go by their own names."""
    name, body = function.name, function.body
    if name is None:
        raise TypeError(
            f"{function.title} has no name that means the same function in another process, "
            "as a lambda, a closure or a partial does not. Give it one with name="
        )
    if name != function.own_name:
        return name
    run = _module_runs.setdefault(body, getattr(sys.modules.get(body.__module__), "__spec__", None))
    other = taken.get(name, body)
    if _module_runs[other] is run and not _are_alike(other, body):
        raise TypeError(f"another function in this cache is also called {name}. Tell them apart with name=")
    taken[name] = body
    # A worker that multiprocessing spawns knows the main module under another name.
    return name.replace("__mp_main__.", "__main__.", 1)


def _are_alike(one: Any, other: Any) -> bool:
    """Whether two functions are the same, or the same definition run again, as in a notebook."""
    return one is other or (_unplaced(one.__code__) == _unplaced(other.__code__) and not one.__closure__)


def _unplaced(code: CodeType) -> CodeType:
    constants = tuple(_unplaced(each) if isinstance(each, CodeType) else each for each in code.co_consts)
    return code.replace(co_firstlineno=1, co_linetable=b"", co_consts=constants)
