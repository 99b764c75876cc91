"""What a back end needs to know of a function's keys in order to share them with other processes.

Also finding the argument that is at fault when a call has no key.
"""

import dataclasses
import inspect
import re
from collections.abc import Callable, Iterable, Iterator
from inspect import Parameter
from typing import Any, Final

from .._core.backend import StandIn, UnstableKeyError
from .._core.keys import Frozen
from .._core.mapping import UNSET
from .keys import frozen_container
from .source import stars
from .target import Target, parameters_of

_DEEP: Final = 32  # if no argument is nested this far, a `RecursionError` is the program's own


def stand_in_for(target: Target) -> StandIn:
    def stand_in(part: object) -> object:
        if type(part) is Frozen:
            return part.kind, part.items
        for parameter in target.parameters:
            if part is parameter.default:  # such as a sentinel, which each process has its own copy of
                return parameter.name
        return frozen_container(part) if isinstance(part, list | dict | set) else UNSET

    return stand_in


def signature_of(
    target: Target,
    tenant: object,
    ignore: tuple[str, ...],
    key: Callable[..., object] | None,
    typed: bool,
    batch: str | None,
) -> str:
    """Say what the parts of a key mean. If two deploys differ in this, equal keys may be different calls."""
    parameters = [_spelling(each) for each in target.parameters if each.name not in ignore]
    words = [f"({', '.join(parameters)})"]
    if isinstance(tenant, str):
        words.append(f"tenant={tenant}")
    if key is not None:
        words.append(f"key=({', '.join(stars(each) + each.name for each in parameters_of(key) or ())})")
    if typed:
        words.append("typed")
    if batch is not None:
        words.append(f"batch={batch}")
    return " ".join(words)


def _spelling(parameter: Parameter) -> str:
    """A default that cannot be encoded is in the key only by its parameter's name, so say what it is."""
    name, default = stars(parameter) + parameter.name, parameter.default
    kind = type(default)
    if default is Parameter.empty:
        return name
    if inspect.isroutine(default) or inspect.ismodule(default):
        return f"{name}={_full_name(default)}"
    if kind is re.Pattern:
        return f"{name}={default.pattern!r}"
    return name if kind.__module__ == "builtins" else f"{name}={_full_name(kind)}"


def _full_name(named: object) -> str:
    name = getattr(named, "__qualname__", None) or getattr(named, "__name__", "")
    # A worker that multiprocessing spawns knows the main module under another name.
    return f"{getattr(named, '__module__', '')}:{name}".replace("__mp_main__", "__main__")


def unstable_argument(title: str, parts: Iterable[tuple[str, Any]], error: UnstableKeyError) -> TypeError:
    """`parts` are those of the key, each with its label."""
    labelled = []
    for label, part in parts:
        labelled += [(repr(name), each) for name, each in part] if label[:2] == "**" else [(label, part)]
    which = holder_of(error.part, labelled)
    return TypeError(
        f"{title} cannot be cached on {which}: {error}. "
        "Pass a plain value or a frozen dataclass, name it in ignore=, or give key="
    )


def holder_of(part: object, arguments: Iterable[tuple[str, Any]]) -> str:
    """Say which of the labelled arguments holds a part."""
    for label, argument in arguments:
        if label and is_within(part, argument):
            return f"the argument {label}"
    return "its arguments"


def is_within(part: object, value: object) -> bool:
    return any(each is part or type(each) is part for each, _ in _within(value))


def deeply_nested(arguments: Iterable[Any]) -> object:
    """The first of them that is, or else `UNSET`."""
    return next((each for each in arguments if any(depth > _DEEP for _, depth in _within(each))), UNSET)


def _within(value: Any) -> Iterator[tuple[Any, int]]:
    """Each part of a value, with its depth. It is found without recursion."""
    pending, seen = [(value, 0)], {}
    while pending:
        part, depth = pending.pop()
        if id(part) in seen:
            continue
        seen[id(part)] = part
        yield part, depth
        kind = type(part)
        inside: Iterable[Any] = ()
        if kind is Frozen:
            inside = part.kind, part.items
        elif issubclass(kind, dict):
            inside = *dict.keys(part), *dict.values(part)
        elif base := next((each for each in (tuple, list, set, frozenset) if issubclass(kind, each)), None):
            inside = base.__iter__(part)
        elif dataclasses.is_dataclass(kind):
            inside = [getattr(part, field.name, None) for field in dataclasses.fields(kind) if field.compare]
        pending += [(each, depth + 1) for each in inside]
