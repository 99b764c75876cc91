"""The types of a decorated function."""

from collections.abc import Awaitable, Callable, Hashable
from typing import Any, Concatenate, NamedTuple, ParamSpec, Protocol, Self, TypedDict, TypeVar, overload

from .._loading.semaphore import FairSemaphore

P = ParamSpec("P")
Q = ParamSpec("Q")
R_co = TypeVar("R_co", covariant=True)
R = TypeVar("R")
S = TypeVar("S")
S_contra = TypeVar("S_contra", contravariant=True)


class CacheInfo(NamedTuple):
    hits: int
    misses: int
    maxsize: float | None
    currsize: int


class CacheParameters(TypedDict):
    maxsize: float | None
    typed: bool


class CachedFunction(Protocol[P, R_co]):
    """What `reserved_cache` returns, for annotations."""

    __name__: str
    __qualname__: str

    @property
    def __wrapped__(self) -> Callable[P, R_co]: ...
    @property
    def cache(self) -> Any: ...
    @property
    def semaphore(self) -> FairSemaphore | None: ...
    def __call__(self, /, *args: P.args, **kwargs: P.kwargs) -> R_co: ...
    def cache_info(self) -> CacheInfo: ...
    def cache_parameters(self) -> CacheParameters: ...
    def cache_invalidate(self, /, *args: P.args, **kwargs: P.kwargs) -> bool: ...
    def cache_clear(self, *, tenant: Hashable = ...) -> None: ...
    async def cache_ainvalidate(
        self: "CachedFunction[Q, Awaitable[Any]]", /, *args: Q.args, **kwargs: Q.kwargs
    ) -> bool: ...
    async def cache_aclear(self: "CachedFunction[Q, Awaitable[Any]]", *, tenant: Hashable = ...) -> None: ...


class CachedMethod(CachedFunction[Concatenate[S, P], R_co], Protocol[S, P, R_co]):
    @overload
    def __get__(self, instance: None, owner: type, /) -> Self: ...
    @overload
    def __get__(self, instance: object, owner: type | None = None, /) -> CachedFunction[P, R_co]: ...


class CachedClassMethod(CachedFunction[Concatenate[S, P], R_co], Protocol[S, P, R_co]):
    def __get__(self, instance: object, owner: type | None = None, /) -> CachedFunction[P, R_co]: ...


# Checkers cannot see `@staticmethod` or `@classmethod` from here, but they can see a parameter's name.
class TakesSelf(Protocol[S_contra, P, R_co]):
    def __call__(_, /, self: S_contra, *args: P.args, **kwargs: P.kwargs) -> R_co: ...


class TakesCls(Protocol[S_contra, P, R_co]):
    def __call__(_, /, cls: S_contra, *args: P.args, **kwargs: P.kwargs) -> R_co: ...


class Decorates(Protocol):
    @overload
    def __call__(self, function: TakesSelf[S, P, R], /) -> CachedMethod[S, P, R]: ...
    @overload
    def __call__(self, function: TakesCls[S, P, R], /) -> CachedClassMethod[S, P, R]: ...
    @overload
    def __call__(self, function: Callable[P, R], /) -> CachedFunction[P, R]: ...
