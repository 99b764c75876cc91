"""What a process needs in order to keep copies of entries: each shard's changes, and a way to count hits."""

import struct
import weakref
from collections.abc import Callable, Hashable
from itertools import islice
from typing import Any, Final, NamedTuple, TypeAlias

from .._core.process import after_fork, bare_lock
from ._layout import MOST_BYTES, MOST_KEYS, Address, Placement

_CHANGE: Final = struct.Struct(">6sc4s8s")  # as in changes.lua
_COPY: Final = struct.Struct(">ddd6s6s")  # as in lookup.lua
_TAG_LENGTH: Final = 8


class Position(NamedTuple):
    """A shard's last change at some moment. Equal positions have the same changes before them."""

    number: int
    nonce: int


NOWHERE: Final = Position(-1, 0)


class Change(NamedTuple):
    position: Position
    kind: bytes  # b"e" for an entry, b"t" for a tag or b"c" for a clear
    prefix: bytes  # the first 4 bytes of its tenant's ids, or empty for all tenants
    subject: bytes  # the last 8 bytes of the id, the tag's digest, or the function's if only that is cleared


class Copy(NamedTuple):
    """A hit, with all that it takes to serve it again. Seconds count from when the server read it."""

    sealed: bytes
    size: int
    seconds_left: float
    seconds_until_due: float  # infinite without `refresh_after`, and 0 or less while another refreshes it
    tags: tuple[bytes, ...]  # their digests
    position: Position

    @classmethod
    def from_reply(cls, reply: list[bytes]) -> "Copy":
        _, sealed, details = reply
        size, left, due, number, nonce = _COPY.unpack_from(details)
        tags = [details[at : at + _TAG_LENGTH] for at in range(_COPY.size, len(details), _TAG_LENGTH)]
        position = Position(int.from_bytes(number), int.from_bytes(nonce))
        return cls(sealed, int(size), left, due, tuple(tags), position)


def changes_in(reply: list[Any], since: Position) -> tuple[Position, list[Change] | None]:
    """A shard's position, and its changes after `since`, or None if it cannot say what they were."""
    word, number, nonce, packed = reply
    changes = [
        Change(
            Position(at, int.from_bytes(its_nonce)), kind.lower(), b"" if kind.isupper() else prefix, subject
        )
        for at, (its_nonce, kind, prefix, subject) in enumerate(_CHANGE.iter_unpack(packed), since.number + 1)
    ]
    return Position(number, nonce), changes if word == b"changes" else None


class LateHits(dict[Address, int]):
    """A shard's hits that never left the process. Any thread may add one, and requests take them along."""

    def __init__(self) -> None:
        self.start_afresh()

    def start_afresh(self) -> None:
        self.clear()
        self._lock = bare_lock()

    def add(self, address: Address) -> None:
        with self._lock:
            self[address] = self.get(address, 0) + 1

    def take(self) -> bytes:
        """As many as one request may bear, as `count_late_hits` reads them."""
        with self._lock:
            return self._take()

    def _take(self) -> bytes:
        parts: list[bytes] = []
        length = 0
        for address in list(islice(self, MOST_KEYS)):
            if length < MOST_BYTES and (hits := self.pop(address, 0)):
                counts = struct.pack(">II", min(hits, 2**32 - 1), len(address.tenant))
                parts += address.id, counts, address.tenant
                length += len(address.tenant)
        return b"".join(parts)


class LateHitsByShard(list[LateHits]):
    """Unlike a list, it can be referred to weakly."""


Watcher: TypeAlias = Callable[[int, list[bytes] | None], None]
"""It is given a shard, and the ids of the entries that may have changed, or None for any."""


class OwnChanges(set["weakref.WeakMethod[Watcher]"]):
    """The methods that are told of the changes that this process makes under a name."""

    def watch(self, method: Watcher) -> None:
        self.add(weakref.WeakMethod(method, self.discard))

    def note(self, shard: int, ids: list[bytes] | None = None) -> None:
        for reference in self.copy():
            if (method := reference()) is not None:
                method(shard, ids)


_own_changes: weakref.WeakValueDictionary[str, OwnChanges] = weakref.WeakValueDictionary()
_late_hits: weakref.WeakValueDictionary[Hashable, LateHitsByShard] = weakref.WeakValueDictionary()
_lock = bare_lock()


def own_changes(name: str) -> OwnChanges:
    """Every cache of a name shares them, so that a change may go through any."""
    with _lock:
        return _own_changes.setdefault(name, OwnChanges())


def late_hits(layout: Placement, server: Hashable) -> LateHitsByShard:
    """The caches of a name on one server share them, so that the statistics of any include them all."""
    with _lock:
        mine = LateHitsByShard(LateHits() for _ in range(layout.shards))
        return _late_hits.setdefault((layout.name, layout.shards, server), mine)


@after_fork
def _start_afresh() -> None:
    """The parent reports its own hits."""
    global _lock
    _lock = bare_lock()
    for shards in list(_late_hits.values()):
        for hits in shards:
            hits.start_afresh()
