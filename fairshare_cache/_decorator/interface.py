"""The types of a decorated function."""

from collections.abc import Awaitable, Callable, Hashable
from typing import Any, Concatenate, NamedTuple, ParamSpec, Protocol, Self, TypedDict, TypeVar, overload

P = ParamSpec("P")
Q = ParamSpec("Q")
R_co = TypeVar("R_co", covariant=True)
S = TypeVar("S")


class CacheInfo(NamedTuple):
    hits: int
    misses: int
    maxsize: float | None
    currsize: int


class CacheParameters(TypedDict):
    maxsize: float | None
    typed: bool


class CachedFunction(Protocol[P, R_co]):  # type: ignore[misc]  # the self types hide the variance
    """What `reserved_cache` returns, for annotations."""

    __name__: str
    __qualname__: str

    @property
    def __wrapped__(self) -> Callable[P, R_co]: ...
    @property
    def cache(self) -> Any: ...
    def __call__(self, /, *args: P.args, **kwargs: P.kwargs) -> R_co: ...
    def cache_info(self) -> CacheInfo: ...
    def cache_parameters(self) -> CacheParameters: ...
    def cache_invalidate(self, /, *args: P.args, **kwargs: P.kwargs) -> bool: ...
    def cache_clear(self, *, tenant: Hashable = ...) -> None: ...
    async def cache_ainvalidate(
        self: "CachedFunction[Q, Awaitable[Any]]", /, *args: Q.args, **kwargs: Q.kwargs
    ) -> bool: ...
    async def cache_aclear(self: "CachedFunction[Q, Awaitable[Any]]", *, tenant: Hashable = ...) -> None: ...

    # In order: a class method, access through the class, a method, a static method.
    @overload
    def __get__(
        self: "CachedFunction[Concatenate[type[S], Q], R_co]", instance: S | None, owner: type[S], /
    ) -> "CachedFunction[Q, R_co]": ...
    @overload
    def __get__(self, instance: None, owner: type, /) -> Self: ...
    @overload
    def __get__(
        self: "CachedFunction[Concatenate[S, Q], R_co]", instance: S, owner: type | None = None, /
    ) -> "CachedFunction[Q, R_co]": ...
    @overload
    def __get__(self, instance: object, owner: type | None = None, /) -> Self: ...
