"""What the decorator needs of a cache, in this process or on a server. Neither side imports the other.

A cache in this process answers at once. One on a server returns *steps* in place of the answer: a generator
that its synchronous or asynchronous driver carries out. That way each operation is written once.

The classes are plain ones, and not abstract base classes, so that they can be compiled.
"""

import enum
from collections.abc import Callable, Generator, Hashable
from dataclasses import dataclass
from typing import Any, Final, Protocol, TypeAlias, TypeVar

from ._lifetimes import CheckedLifetime

T = TypeVar("T")
Steps: TypeAlias = Generator[Any, Any, T]
Pending: TypeAlias = T | Steps[T]
Key: TypeAlias = tuple[Any, ...]
"""`(tenant, [function], arguments...)`."""

Code: TypeAlias = tuple[str, dict[str, Any]]
"""Source for a part of a wrapper, and the values that it names as `$name`."""

StandIn: TypeAlias = Callable[[Any], object]
"""Given a part of a key that has no stable encoding, returns one that has, or `UNSET`."""

TAKEOVER_AFTER: Final = 60.0


class UnstableKeyError(TypeError):
    """Part of a key would mean nothing to another process."""

    def __init__(self, message: str, part: object = None) -> None:
        super().__init__(message)
        self.part = part


@dataclass(frozen=True)
class Function:
    """What a back end is told of a decorated function."""

    body: Callable[..., Any]
    title: str  # for messages
    name: str | None  # the one given, or else its own
    own_name: str | None  # its module and qualified name, if those tell it from any other function
    receiver: str | None  # the parameter that takes the instance or the class, if it is a method
    owns_cache: bool
    signature: str  # what each part of its keys means, in words that are the same in every process
    stand_in: StandIn
    version: str | None
    ttl: CheckedLifetime  # None leaves it to the cache
    takeover_after: float | None  # None leaves it to the cache, and infinity means never
    refresh_after: float | None


class Claim(enum.Enum):
    """What a call found."""

    HIT = "a value, which is now in `value`"
    LEAD = "nothing, so it is to run the body"
    JOIN = "the load of `leader`, to wait for"
    REFRESH = "an old value, which is now in `value`, and it is to run the body"


class Turn(enum.Enum):
    """What a waiter is told when it asks about the load."""

    RUN = "run the body too"
    WAIT = "another process is running the body"
    OVER = "the load has ended, so claim again"


class Call:
    """A call that the wrapper could not answer by itself.

    If its claim gives anything but `HIT`, it must end with `keep`, `release`, `postpone` or `abandon`.
    """

    __slots__ = (
        "crowd",
        "ended",
        "key",
        "leader",
        "loop",
        "marker",
        "outer",
        "refreshes",
        "running",
        "steps",
        "tags",
        "thread",
        "value",
    )

    def __init__(self, key: Key, tags: tuple[str, ...]) -> None:
        self.key = key
        self.tags = tags
        self.value: Any = None
        self.leader: Call | None = None  # the call under which its load is listed, which may be itself
        self.refreshes = False
        # The rest is the decorator's.
        self.steps: Any = None  # what the wrapper is to carry out next
        self.crowd: Any = None  # of a leader, once another call has joined it
        self.running = False
        self.ended = False
        self.thread = 0
        self.loop: Any = None  # None if the body is synchronous
        self.outer: Call | None = None  # the call within whose body this one runs
        self.marker: Any = None

    def end(self) -> "Call | None":
        """Note that this run is over. Return its leader if other calls have joined that, and must be told."""
        self.ended = True  # set before `crowd` is read, so that either we or a first waiter see the other
        leader, self.leader = self.leader, None
        if leader is None or leader.crowd is not None:
            return leader
        if leader is self:
            self.unlist()
        return None

    def claim(self) -> Pending[Claim]:
        """Look the key up, set `leader` unless it is a hit, and count the lookup unless it is to wait."""
        raise NotImplementedError

    def is_elsewhere(self) -> bool:
        """Whether this only stands for a leader in another process."""
        return False

    def ask_turn(self, overdue: bool) -> Pending[Turn]:
        """`overdue` says that this process has waited for `takeover_after` since the last run began."""
        raise NotImplementedError

    def count(self, hit: bool) -> None:
        """Count the lookup of a call that was told to wait."""
        raise NotImplementedError

    def keep(self, value: Any, waiters: int) -> Pending[None]:
        """Store the result, unless it has no room, or an invalidation or another run came first."""
        raise NotImplementedError

    def release(self) -> Pending[bool]:
        """End a run that has nothing to store. Return whether another process is still running the body."""
        raise NotImplementedError

    def discard_old(self) -> Pending[None]:
        """End a refresh whose result is not to be stored, and remove the old value."""
        raise NotImplementedError

    def postpone(self, failed: bool) -> Pending[None]:
        """End a refresh that has no result. Nobody tries again for `refresh_pause`."""
        raise NotImplementedError

    def old_is_alive(self) -> bool:
        """Whether the value that a refresh is to replace is still within its lifetime."""
        raise NotImplementedError

    def abandon(self) -> Steps[Any] | None:
        """Give up any run at once. Return steps that tell a server, for when there is time."""
        raise NotImplementedError

    def unlist(self) -> None:
        """Let no later call join this leader."""
        raise NotImplementedError


class Driver(Protocol):
    """Carries steps out. An `optional` operation does not wait for a server that has just failed."""

    is_async: bool  # if so, `run` is not available

    def run(self, steps: Steps[T], optional: bool = False) -> T: ...

    async def run_async(self, steps: Steps[T], optional: bool = False) -> T: ...

    def run_in_background(self, steps: Steps[None]) -> None:
        """Start an optional operation, from a task that is being cancelled."""


class Entries:
    """One decorated function's part of a cache."""

    driver: Driver | None  # None if every answer comes at once
    token: Hashable  # follows the tenant in each key, unless it is None
    ttl: CheckedLifetime  # the function's, or else the cache's
    takeover_after: float

    def hit_code(self) -> Code:
        """Lines that make `$key` hashable with `$freeze`, and may return its value."""
        raise NotImplementedError

    def instance_code(self) -> Code:
        """An expression for what stands for the instance `{0}` in a key."""
        raise NotImplementedError

    def receivers(self) -> list[Any]:
        """The classes that a class method may have been called on."""
        raise NotImplementedError

    def call(self, key: Key, pin: Any, tags: tuple[str, ...]) -> Call:
        """`key` is settled, and `pin` is `pinned(key)`."""
        raise NotImplementedError

    def invalidate(self, key: Key) -> Pending[bool]:
        """Remove an entry and beat any load of it. Return whether there was one."""
        raise NotImplementedError

    def clear(self, tenant: Hashable) -> Pending[None]:
        """The same for one tenant's entries, or if it is `UNSET` for all, along with the counts."""
        raise NotImplementedError

    def update_info(self) -> Pending[None]:
        """Bring `info` up to date, if that takes a request."""
        raise NotImplementedError

    def info(self) -> tuple[int, int, float, int]:
        """This process's hits and misses, the cache's `maxsize`, and the function's entries."""
        raise NotImplementedError


class Backend(Protocol):
    """A cache of any kind, or one tenant's view of one."""

    def _entries_of(self, function: Function) -> Entries: ...


def refresh_pause(refresh_after: float) -> float:
    """The seconds between a refresh that came to nothing and the next."""
    return min(refresh_after, 5.0) or 1.0


def has_value_identity(instance: object) -> bool:
    """Whether an instance defines equality and a hash, and so is keyed by value."""
    if type(instance).__eq__ is object.__eq__:
        return False
    try:
        hash(instance)
    except TypeError:
        return False
    return True
