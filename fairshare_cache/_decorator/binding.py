"""The part of a decorated method that runs on every call, in a base class that can be compiled."""

from collections.abc import Callable
from typing import Any


class Binder:
    __slots__ = ("_bound_type", "_unbound", "_wrapper")

    _bound_type: Callable[[Any, object], Any]
    _unbound: Any
    _wrapper: Any

    def bind(self, instance: object, owner: type | None = None) -> Any:
        if instance is None:
            return self._unbound or self
        return self._bound_type(self._wrapper, instance)
