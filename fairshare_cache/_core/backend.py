"""What the decorator needs of a cache, in this process or on a server. Neither side imports the other.

A load is three operations on a list of tickets, one for each key: `claim`, `finish` and, while it waits for
another process, `poll`. A back end knows nothing of waiters, threads or event loops.

A cache in this process answers at once. One on a server returns *steps* in place of the answer: a generator
of requests, which is carried out with or without `await`. That way each operation is written once.

The classes are plain ones, and not abstract base classes, so that they can be compiled.
"""

import enum
from collections.abc import Awaitable, Callable, Generator, Hashable, Iterable
from dataclasses import dataclass
from typing import Any, Final, Protocol, TypeAlias, TypeVar

from .lifetimes import CheckedLifetime

T = TypeVar("T")
Steps: TypeAlias = Generator[Any, Any, T]
Pending: TypeAlias = T | Steps[T]
Key: TypeAlias = tuple[Any, ...]
"""`(tenant, [function], arguments...)`."""

Code: TypeAlias = tuple[str, dict[str, Any]]
"""Source for a part of a wrapper, and the values that it names as `$name`."""

MAKE_HASHABLE: Final = """\
    try:
        $hash($key)
    except $TypeError:
        $key = $freeze($key)
"""
"""Lines for such source. They need the values `hash` and `TypeError`."""

StandIn: TypeAlias = Callable[[Any], object]
"""Given a part of a key that has no stable encoding, returns one that has, or `UNSET`."""

TAKEOVER_AFTER: Final = 60.0

LEFT_OUT: Final = object()
"""The value of an item for which the body of a batch returned none."""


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


class Status(enum.Enum):
    """What a ticket's last `claim` or `poll` found."""

    NEW = "nothing yet: it is to be claimed"
    HIT = "its `value`"
    STALE = "an old `value`, and it has the `lease` to refresh that"
    LEAD = "no value, and it has the `lease` to load one"
    WAIT = "no value, and another ticket has the `lease`"


class Outcome(enum.Enum):
    """What `finish` is to do."""

    STORE = (
        "store the `result`, unless it has no lease or no room, or an invalidation or another run came first"
    )
    DISCARD = "the result is not to be stored, so remove any old value"
    FAIL = "the body raised, so put any refresh off"
    PUT_OFF = "the body did not run, and nobody else is to refresh it for a while"
    RELEASE = "the body did not run, or did not end"


NEW, HIT, STALE, LEAD, WAIT = Status  # looking a member up on its enum is slow
STORE, DISCARD, FAIL, PUT_OFF, RELEASE = Outcome


class Ticket:
    """One call's dealings with a back end about one key. Each back end has a subclass."""

    __slots__ = (
        *("call", "key", "pin", "tags"),
        *("status", "value", "lease", "refreshes", "old_until", "runs_elsewhere"),
        *("only_looks", "has_queued", "is_counted", "outcome", "result", "waiters"),
        *("listed", "flight", "news", "takes_over", "item"),
    )

    def __init__(self, call: Any, key: Key, pin: Any, tags: tuple[str, ...]) -> None:
        self.set_up(call, key, pin, tags)

    def set_up(self, call: Any, key: Key, pin: Any, tags: tuple[str, ...]) -> None:
        """Calling `__new__` and then this is quicker than calling a subclass."""
        self.call = call  # it has ended once its `tickets` is None, even if it never came to `finish`
        self.key = key  # settled
        self.pin = pin  # `pinned(key)`
        self.tags = tags
        # The back end sets these.
        self.status = NEW
        self.value: Any = None
        self.lease: Hashable = None  # equal for the tickets of one load, and an invalidation voids it
        self.refreshes = False  # whether it has been `STALE`
        self.old_until: Any = None  # if so, when the old value expires, on the back end's clock
        self.runs_elsewhere = False  # whether `finish` found that another process still has the lease
        # The loader sets these for `claim` and `poll`.
        self.only_looks = False  # it takes no lease, and a miss leaves it `WAIT` and uncounted
        self.has_queued = False  # for a slot, so a server has counted it, and any refresh is still due
        self.is_counted = False  # as a hit, before it queued to refresh
        # And these for `finish`.
        self.outcome = RELEASE
        self.result: Any = None
        self.waiters = 0  # the calls that share its result, which count as hits
        # And these are the loader's own.
        self.listed: Hashable = None  # the name under which others can find its run
        self.flight: Any = None
        self.news: Any = None
        self.takes_over = False
        self.item: Any = None  # of a batch


class Driver(Protocol):
    """Sends requests to a server. An `optional` one does not wait for a server that has just failed."""

    is_async: bool  # if so, `send` is not available

    def send(self, request: Any, optional: bool) -> Any: ...

    def send_async(self, request: Any, optional: bool) -> Awaitable[Any]: ...

    def run_in_background(self, steps: Steps[Any]) -> None:
        """Start an optional operation, for a caller that cannot wait for it."""


class Entries:
    """One decorated function's part of a cache. Its loads never raise because a server is away."""

    driver: Driver | None  # None if every answer comes at once
    token: Hashable  # follows the tenant in each key, unless it is None
    ttl: CheckedLifetime  # the function's, or else the cache's
    takeover_after: float

    def ticket(self, call: Any, key: Key, pin: Any, tags: tuple[str, ...]) -> Ticket:
        raise NotImplementedError

    def claim(self, tickets: list[Ticket]) -> Iterable[Any]:
        """Look each key up, count it if it has a value, and give its ticket a status other than `NEW`."""
        for ticket in tickets:
            self.claim_one(ticket)
        return ()

    def finish(self, tickets: list[Ticket]) -> Iterable[Any]:
        """Act on each ticket's outcome, and give up any lease that it has. It may be repeated.

        This process treats the leases as given up even if the steps are never carried out.
        """
        for ticket in tickets:
            self.finish_one(ticket)
        return ()

    def poll(self, tickets: list[Ticket], overdue: list[bool]) -> Iterable[Any]:
        """Make each waiting ticket `NEW` if its load is over, or `LEAD` if it is to run the body too.

        `overdue` says which have waited here for `takeover_after` since the last run began.
        """
        raise NotImplementedError

    def claim_one(self, ticket: Ticket) -> None:
        """The short way, which a back end without a driver gives in place of `claim`."""
        raise NotImplementedError

    def finish_one(self, ticket: Ticket) -> None:
        """The same for `finish`."""
        raise NotImplementedError

    def count(self, ticket: Ticket, hit: bool) -> None:
        """Count a lookup that found no value. It is a hit if it then got another call's."""
        raise NotImplementedError

    def old_is_alive(self, ticket: Ticket) -> bool:
        """Whether the value that a ticket refreshes is still within its lifetime."""
        raise NotImplementedError

    def hit_code(self) -> Code:
        """Lines that make `$key` hashable with `$freeze`. Any of them may be a `return` of its value."""
        raise NotImplementedError

    def instance_code(self) -> Code:
        """An expression for what stands for the instance `{0}` in a key."""
        raise NotImplementedError

    def receivers(self) -> list[Any]:
        """The classes that a class method may have been called on."""
        raise NotImplementedError

    def invalidate(self, keys: list[Key]) -> Pending[bool]:
        """Remove the entries and void any leases on them. Return whether there was an entry."""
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
