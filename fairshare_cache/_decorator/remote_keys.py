"""The parts of a call's key that only the decorator can explain to a server, and errors for the rest."""

import dataclasses
import inspect
from typing import Any

from .._mapping import UNSET
from .._remote import UnstableKeyError
from .calls import KeyOptions
from .instances import has_value_identity
from .keys import Frozen
from .target import Target


class RemoteKeys:
    def __init__(self, target: Target, options: KeyOptions) -> None:
        self._target = target
        self._options = options

    def stand_in(self, part: object) -> object:
        if type(part) is Frozen:
            return part.kind, part.items
        for parameter in self._target.parameters:
            if part is parameter.default:  # such as a sentinel, which each process has its own copy of
                return parameter.name
        return UNSET

    def instance_source(self) -> tuple[str, dict[str, Any]]:
        return "$identify({0})", {"identify": self._identify}

    def unstable(self, error: UnstableKeyError, args: tuple[Any, ...], kwargs: dict[str, Any]) -> TypeError:
        """Name the argument that holds what could not be encoded."""
        if self._options.key is not None:
            return TypeError(f"{self._target.title} cannot be cached on what key= returned: {error}")
        names = [name for name, value in self._arguments(args, kwargs) if _holds(value, error.part)]
        which = f"the argument {names[0]!r}" if names else "its arguments"
        return TypeError(
            f"{self._target.title} cannot be cached on {which}: {error}. "
            "Pass a plain value or a frozen dataclass, name it in ignore=, or give key="
        )

    def _identify(self, instance: object) -> object:
        if isinstance(instance, type) or has_value_identity(instance):
            return instance
        raise TypeError(
            f"{self._target.title} cannot be cached on this {type(instance).__name__}: its identity means "
            f"nothing to another process. Give key=, or ignore=[{self._target.receiver!r}] if all are alike"
        )

    def _arguments(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[tuple[str, object]]:
        signature = inspect.Signature(self._target.parameters)
        try:
            bound = signature.bind_partial(*args, **kwargs).arguments
        except TypeError:  # another decorator stands between the call and the declared parameters
            bound = {}
        return [each for each in (*kwargs.items(), *bound.items()) if each[0] not in self._options.ignore]


def _holds(value: Any, part: object) -> bool:
    if value is part or type(value) is part:
        return True
    if isinstance(value, dict):
        inside = [*value, *value.values()]
    elif isinstance(value, tuple | list | set | frozenset):
        inside = list(value)
    elif dataclasses.is_dataclass(type(value)):
        inside = [getattr(value, field.name) for field in dataclasses.fields(value) if field.compare]
    else:
        return False
    return any(_holds(each, part) for each in inside)
