"""Binding, so that `obj.method.cache_invalidate(x)` knows `obj`, which a plain bound method would not.

Both classes report the `__class__` of what they stand in for. `inspect`, FastAPI and
`unittest.mock` then treat them as the function and the bound method that they behave like.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from types import FunctionType, MethodType
from typing import Any

from .batches import BatchParameter
from .binding import Binder

_FUNCTION_ATTRIBUTES = (
    *functools.WRAPPER_ASSIGNMENTS,
    *("__closure__", "__code__", "__defaults__", "__globals__", "__kwdefaults__"),
)
_OWN = (*_FUNCTION_ATTRIBUTES, "cache_invalidate", "cache_ainvalidate")


class BoundMethod(functools.partial[Any]):
    """A partial, because making and calling one runs no Python code."""

    __slots__ = ()

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return MethodType

    @property
    def __func__(self) -> Callable[..., Any]:
        return self.func

    @property
    def __self__(self) -> Any:
        return self.args[0]

    @property
    def __doc__(self) -> str | None:  # type: ignore[override]
        return self.func.__doc__

    @property
    def cache_invalidate(self) -> Callable[..., Any]:
        return MethodType(self.__getattr__("cache_invalidate"), self.__self__)

    @property
    def cache_ainvalidate(self) -> Callable[..., Any]:
        return MethodType(self.__getattr__("cache_ainvalidate"), self.__self__)

    @property
    def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
        return vars(self.func)

    @property
    def __module__(self) -> str:  # type: ignore[override]
        return self.func.__module__

    def __getattr__(self, name: str) -> Any:
        return getattr(self.func, name)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, MethodType) and self.func is other.__func__ and self.__self__ is other.__self__
        )

    def __hash__(self) -> int:
        return hash(MethodType(self.func, self.__self__))

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self.__self__, self.func.__name__)

    def __repr__(self) -> str:
        return repr(MethodType(self.func, self.__self__))


class Method(Binder):
    """Stands in a class body. `as_method` makes its wrapper anew, once it turns out not to be static."""

    __slots__ = ("__dict__", "__weakref__", "_as_method")

    def __init__(self, wrapper: Any, as_method: Callable[[], Any] | None = None) -> None:
        self._as_method = as_method
        self._bound_type = BoundMethod
        # Given anything but the function that it holds, `partialmethod` takes it for bound already.
        self._unbound = None
        self._adopt(wrapper)

    def _adopt(self, wrapper: Any) -> None:
        self._wrapper = wrapper
        # Copied, since a `__getattr__` to forward them would slow every `__get__`.
        vars(self).update({name: getattr(wrapper, name) for name in _FUNCTION_ATTRIBUTES}, **vars(wrapper))

    def __set_name__(self, owner: type, name: str) -> None:
        if self._as_method is not None:
            self._adopt(self._as_method())
            self._as_method = None
        # Decorators applied after ours, such as `abstractmethod`, leave their marks here.
        vars(self._wrapper).update({key: value for key, value in vars(self).items() if key not in _OWN})
        self._unbound = self._wrapper
        for attribute in vars(owner).values():
            if type(attribute) is functools.partialmethod and attribute.func is self:
                attribute.func = self._wrapper

    __get__ = Binder.bind
    __call__ = property(operator.attrgetter("_wrapper"))  # a method would be one more frame

    @property
    def __annotations__(self) -> dict[str, Any]:
        return self._wrapper.__annotations__  # type: ignore[no-any-return]

    @__annotations__.setter
    def __annotations__(self, annotations: dict[str, Any]) -> None:
        self._wrapper.__annotations__ = annotations

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return FunctionType

    def __reduce__(self) -> str:
        return self._wrapper.__qualname__  # type: ignore[no-any-return]

    def __repr__(self) -> str:
        return repr(self._wrapper)


class ClassMethod(classmethod):  # type: ignore[type-arg]
    def __get__(self, instance: object, owner: type | None = None) -> Any:
        return BoundMethod(self.__func__, type(instance) if owner is None else owner)


def invalidate_for_every_class(
    method: Method, wrapper: Any, receivers: Callable[[], Iterable[Any]], batch: BatchParameter | None
) -> None:
    """From Python 3.13 an outer `@classmethod` hides its class from `cache_invalidate`, so cover them all."""

    def for_each(invalidate: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Iterator[Any]:
        args = None, *args
        if batch is not None:
            args, kwargs = batch.listed(args, kwargs)
        return (invalidate(each, *args[1:], **kwargs) for each in receivers())

    def cache_invalidate(*args: Any, **kwargs: Any) -> bool:
        return bool(sum(for_each(wrapper.cache_invalidate, args, kwargs)))

    async def cache_ainvalidate(*args: Any, **kwargs: Any) -> bool:
        return any([await each for each in for_each(wrapper.cache_ainvalidate, args, kwargs)])

    vars(method)["cache_invalidate"] = cache_invalidate
    if hasattr(wrapper, "cache_ainvalidate"):
        vars(method)["cache_ainvalidate"] = cache_ainvalidate
