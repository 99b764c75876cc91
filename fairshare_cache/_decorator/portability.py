"""What a back end needs to know of a function's keys in order to share them with other processes."""

import dataclasses
import inspect
import re
from collections.abc import Callable, Iterable
from inspect import Parameter
from typing import Any

from .._backend import StandIn, UnstableKeyError
from .._keys import Frozen
from .._mapping import UNSET
from .source import stars
from .target import Target, parameters_of


def stand_in_for(target: Target) -> StandIn:
    def stand_in(part: object) -> object:
        if type(part) is Frozen:
            return part.kind, part.items
        for parameter in target.parameters:
            if part is parameter.default:  # such as a sentinel, which each process has its own copy of
                return parameter.name
        return UNSET

    return stand_in


def signature_of(
    target: Target, tenant: object, ignore: tuple[str, ...], key: Callable[..., object] | None, typed: bool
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
    labels = [label for label, part in labelled if label and _holds(part, error.part)]
    which = f"the argument {labels[0]}" if labels else "its arguments"
    return TypeError(
        f"{title} cannot be cached on {which}: {error}. "
        "Pass a plain value or a frozen dataclass, name it in ignore=, or give key="
    )


def _holds(value: Any, part: object) -> bool:
    if value is part or type(value) is part:
        return True
    if type(value) is Frozen:
        inside = [value.kind, value.items]
    elif isinstance(value, tuple | frozenset):
        inside = list(value)
    elif dataclasses.is_dataclass(type(value)):
        inside = [getattr(value, field.name) for field in dataclasses.fields(value) if field.compare]
    else:
        return False
    return any(_holds(each, part) for each in inside)
