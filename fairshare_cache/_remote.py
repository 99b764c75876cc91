"""What the decorator needs of a cache on a server. Neither side imports the other.

An operation is a generator of *steps*, which a synchronous or an asynchronous driver carries out.
That way each is written once.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Hashable, MutableMapping
from typing import Any, NamedTuple, TypeAlias, TypeVar

from ._lifetimes import CheckedLifetime
from ._mapping import UNSET

T = TypeVar("T")
Steps: TypeAlias = Generator[Any, Any, T]

StandIn: TypeAlias = Callable[[Any], object]
"""Given a part of a key that has no stable encoding, returns one that has, or `UNSET`."""


class UnstableKeyError(TypeError):
    """Part of a key would mean nothing to another process."""

    def __init__(self, message: str, part: object = None) -> None:
        super().__init__(message)
        self.part = part


class Miss(NamedTuple):
    """The answer to a claim that found no value."""

    holder: bytes | None  # who has the lease to load it, or None if the server is away
    leads: bool  # whether that is the caller


class RemoteCall(ABC):
    """One call to a decorated function. Only `invalidate` raises if the server is away."""

    __slots__ = ()

    id: bytes  # equal for equal calls

    @abstractmethod
    def claim(self) -> Steps[Any]:
        """Return the stored value, or a `Miss`. A caller that leads must keep, release or abandon."""

    @abstractmethod
    def outlast(self, holder: bytes) -> Steps[bool]:
        """Wait for a lease to end. Return False if the call has waited too long to claim again."""

    @abstractmethod
    def keep(self, value: object, ttl: CheckedLifetime, waiters: int) -> Steps[None]:
        """Store the result, unless it was invalidated meanwhile or has no room, and end the lease."""

    @abstractmethod
    def release(self) -> Steps[None]:
        """End the lease, if the call has one, without storing."""

    @abstractmethod
    def abandon(self) -> Steps[None] | None:
        """Disown any lease at once. Return steps that tell the server, for when there is time."""

    @abstractmethod
    def invalidate(self) -> Steps[bool]:
        """Remove the entry and beat any load of it. Return whether there was one."""


class Driver(ABC):
    """Carries steps out. An `optional` operation does not wait for a server that has just failed."""

    is_async: bool  # if so, `run` is not available

    @abstractmethod
    def run(self, steps: Steps[T], optional: bool = False) -> T: ...

    @abstractmethod
    async def run_async(self, steps: Steps[T], optional: bool = False) -> T: ...

    @abstractmethod
    def run_in_background(self, steps: Steps[None]) -> None:
        """Start an optional operation, from a task that is being cancelled."""


class RemoteCalls(ABC):
    """One decorated function's part of a cache."""

    driver: Driver

    @abstractmethod
    def call(self, key: tuple[Hashable, ...]) -> RemoteCall:
        """`key` is `(tenant, name, arguments...)`."""

    @abstractmethod
    def clear(self, tenant: Hashable = UNSET) -> Steps[None]: ...

    @abstractmethod
    def refresh(self) -> Steps[None]:
        """Bring `sizes` up to date, if the server answers."""

    @abstractmethod
    def sizes(self) -> tuple[float, int]:
        """The cache's `maxsize` and the function's entries, as this process last heard them."""


class RemoteCache(ABC):
    """A cache on a server, or one tenant's view of one."""

    _source: Any = UNSET  # a view's tenant, or its `ContextVar`
    _functions: MutableMapping[str, Any]  # those decorated under their own names, held weakly

    @abstractmethod
    def _calls_of(self, name: str, stand_in: StandIn) -> RemoteCalls: ...
