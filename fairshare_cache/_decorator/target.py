"""What can be learnt about the callable being decorated."""

import functools
import inspect
import sys
import weakref
from collections.abc import Callable
from inspect import Parameter
from types import FunctionType, MethodType
from typing import Any, Final

from .source import POSITIONAL

ANY_ARGUMENTS: Final = (
    Parameter("args", Parameter.VAR_POSITIONAL),
    Parameter("kwargs", Parameter.VAR_KEYWORD),
)

# From Python 3.14 annotations are evaluated when asked for, and what they name may not exist yet.
_UNEVALUATED: Final[dict[str, Any]] = {}
if sys.version_info >= (3, 14):
    import annotationlib

    _UNEVALUATED["annotation_format"] = annotationlib.Format.FORWARDREF

_partialmethods: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()  # to their functions


class Target:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        inner = _innermost(function)
        self.title: str = next(
            title
            for title in (getattr(each, "__qualname__", None) for each in (function, inner, type(function)))
            if isinstance(title, str)
        )
        if inspect.isgeneratorfunction(inner) or inspect.isasyncgenfunction(inner):
            raise TypeError(
                f"{self.title} is a generator function, and a generator can be consumed only once. "
                "Cache a function that returns a list or a tuple"
            )
        self.is_async = inspect.iscoroutinefunction(function) or inspect.iscoroutinefunction(inner)

        own = parameters_of(function, follow_wrapped=False)
        passes_through = hasattr(inner, "__wrapped__") and any(each.kind in _VARIADIC for each in own or ())
        # Behind another decorator, the declared parameters need not be the ones that a call passes.
        self.signature_is_exact = (
            own is not None
            and type(inner) is FunctionType
            and not passes_through
            and not hasattr(inner, "__signature__")
        )
        declared = own if self.signature_is_exact else parameters_of(function)
        self.parameters = list(ANY_ARGUMENTS) if declared is None else declared

    @property
    def stable_name(self) -> str | None:
        """A name that means the same function in another process, if there is one."""
        if not isinstance(self.function, FunctionType) or "<" in self.title:
            return None
        return f"{self.function.__module__}.{self.title}"

    @property
    def receiver(self) -> str | None:
        """The parameter that would take the instance, if this is a method."""
        first = self.parameters[0] if self.parameters else None
        if first is None or first.kind not in POSITIONAL or not isinstance(self.function, FunctionType):
            return None
        enclosing = self.title.split(".")[-2:-1]
        in_class = bool(enclosing) and enclosing != ["<locals>"]
        return first.name if in_class or first.name == "self" else None


_VARIADIC: Final = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def parameters_of(function: Callable[..., Any], *, follow_wrapped: bool = True) -> list[Parameter] | None:
    try:
        return list(
            inspect.signature(function, follow_wrapped=follow_wrapped, **_UNEVALUATED).parameters.values()
        )
    except (TypeError, ValueError):  # many built-ins have no signature
        return None


def function_of_partialmethod(method: functools.partialmethod[Any]) -> Callable[..., Any]:
    """The function that takes the instance first. Its title, like a partial's, is no name for it."""
    inner: Any = method.func
    if not isinstance(inner, FunctionType):
        raise TypeError(f"@reserved_cache takes a partialmethod of a plain method, not of {inner!r}")
    function: Any = method.__get__(None, object)
    function.__module__, function.__doc__ = inner.__module__, inner.__doc__
    function.__name__, function.__qualname__ = inner.__name__, f"{inner.__qualname__}.<partial>"
    _partialmethods[function] = inner
    return function  # type: ignore[no-any-return]


def _innermost(function: Any) -> Any:
    """The Python function behind partials, bound methods and callable objects."""
    while True:
        if isinstance(function, MethodType):
            function = function.__func__
        elif type(function) is FunctionType and function in _partialmethods:
            function = _partialmethods[function]
        elif isinstance(function, functools.partial):
            function = function.func
        elif not isinstance(function, type | FunctionType) and isinstance(
            type(function).__call__, FunctionType
        ):
            function = type(function).__call__
        else:
            return function
