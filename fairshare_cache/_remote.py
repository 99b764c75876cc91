"""The part of a back end on a server that needs no server: this process's counts, and its list of loads.

Every caller asks the server first, and only then joins a load in this process, which is listed under the
lease that the server named. So a call made after an invalidation never joins a load from before it.
"""

import math
import os
import sys
import time
from abc import ABC, abstractmethod
from typing import Any, Final, NamedTuple, TypeAlias

from ._backend import (
    Call,
    Claim,
    Code,
    Entries,
    Function,
    Key,
    Steps,
    has_value_identity,
)
from ._keys import settled
from ._mapping import UNSET

Place: TypeAlias = tuple[int, bytes, object]
"""What a load is listed under: the process, the call's id, and the lease or else the era."""

_FREEZE: Final = """\
    try:
        $hash($key)
    except $TypeError:
        $key = $freeze($key)
"""


class Miss(NamedTuple):
    """The server's answer when the caller cannot just take a value."""

    holder: bytes | None  # names the lease for as long as it lasts, or is None if the call is to run uncached
    leads: bool  # whether the caller has the lease
    old: Any = UNSET  # if it has the lease in order to refresh, the value
    seconds_left: float = math.inf  # of that value's lifetime


class RemoteCall(Call, ABC):
    """No operation raises because the server is away."""

    __slots__ = ("_listing", "_old_until", "_place", "id", "miss")

    def __init__(self, entries: "RemoteEntries", key: Key, tags: tuple[str, ...], call_id: bytes) -> None:
        super().__init__(key, tags)
        self.id = call_id  # equal for equal calls
        self._listing = entries

    @abstractmethod
    def ask(self) -> Steps[Any]:
        """Return the stored value, or a `Miss`."""

    def claim(self) -> Steps[Claim]:
        entries, asked = self._listing, time.monotonic()
        miss = yield from self.ask()
        if type(miss) is not Miss:
            entries.hits += 1
            self.value = miss
            return Claim.HIT
        self.miss = miss
        # After a fork, the parent's loads would never end.
        self._place = place = os.getpid(), self.id, miss.holder or entries.era()
        if miss.leads:
            # A waiter that heard of the lease first goes on asking the server.
            self.leader = entries.leaders[place] = self
        else:
            candidate = self if miss.holder is None else _Elsewhere(entries, self.key, place)
            self.leader = entries.leaders.setdefault(place, candidate)
        if miss.old is not UNSET:
            entries.hits += 1
            self.value, self.refreshes, self._old_until = miss.old, True, asked + miss.seconds_left
            return Claim.REFRESH
        if self.leader is not self:
            return Claim.JOIN
        entries.misses += 1
        return Claim.LEAD

    def count(self, hit: bool) -> None:
        if hit:
            self._listing.hits += 1
        else:
            self._listing.misses += 1

    def old_is_alive(self) -> bool:
        return time.monotonic() < self._old_until

    def unlist(self) -> None:
        self._listing.unlist(self._place, self)


class _Elsewhere(Call):
    """Stands in this process's list for the leader in another."""

    __slots__ = ("_listing", "_place")

    def __init__(self, entries: "RemoteEntries", key: Key, place: Place) -> None:
        super().__init__(key, ())
        self._listing = entries
        self._place = place

    def is_elsewhere(self) -> bool:
        return True

    def unlist(self) -> None:
        self._listing.unlist(self._place, self)


class RemoteEntries(Entries, ABC):
    def __init__(self, function: Function) -> None:
        self.function = function
        self.hits = 0
        self.misses = 0
        self.leaders: dict[Place, Call] = {}

    def hit_code(self) -> Code:
        return _FREEZE, {"hash": hash, "TypeError": TypeError}

    def instance_code(self) -> Code:
        return "$identify({0})", {"identify": self._identify}

    def receivers(self) -> list[Any]:
        """Another process may have called it on any subclass."""
        owner: Any = sys.modules.get(self.function.body.__module__)
        for step in self.function.title.split(".")[:-1]:
            owner = getattr(owner, step, None)
        classes = [owner] if isinstance(owner, type) else []
        for each in classes:
            children: list[type] = type.__subclasses__(each)
            classes += [child for child in children if "<" not in child.__qualname__]
        return list(dict.fromkeys(classes))

    def unlist(self, place: Place, leader: Call) -> None:
        if self.leaders.get(place) is leader:
            self.leaders.pop(place, None)

    @abstractmethod
    def era(self) -> object:
        """Something that is replaced whenever this process clears entries or invalidates a tag."""

    def unlist_uncached(self, call_id: bytes) -> None:
        """Let no later call join a load that has no lease, which an invalidation therefore cannot beat."""
        self.leaders.pop((os.getpid(), call_id, self.era()), None)

    def _identify(self, instance: object) -> object:
        instance = settled(instance)
        if isinstance(instance, type) or has_value_identity(instance):
            return instance
        raise TypeError(
            f"{self.function.title} cannot be cached on this {type(instance).__name__}: its identity means "
            f"nothing to another process. Give key=, or ignore=[{self.function.receiver!r}] if all are alike"
        )
