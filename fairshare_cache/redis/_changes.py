"""What a process needs in order to keep copies of entries: their details, and each shard's changes."""

import struct
from typing import Final, NamedTuple

from .._core.backend import Steps
from ._layout import NO_FUNCTION
from ._server import Server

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

    def reaches(self, entry_id: bytes, tags: tuple[bytes, ...]) -> bool:
        """Whether it puts a copy out of date."""
        if not entry_id.startswith(self.prefix):
            return False
        if self.kind == b"c":
            return self.subject in (NO_FUNCTION, entry_id[4:12])
        return self.subject in tags if self.kind == b"t" else entry_id.endswith(self.subject)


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


def catch_up(server: Server, shard: int, since: Position) -> Steps[tuple[Position, list[Change] | None]]:
    """Return a shard's position, and its changes after `since`, or None if it cannot say what they were."""
    word, number, nonce, packed = yield from server.call("catch_up", shard, *(b"%d" % each for each in since))
    changes = [
        Change(
            Position(at, int.from_bytes(its_nonce)), kind.lower(), b"" if kind.isupper() else prefix, subject
        )
        for at, (its_nonce, kind, prefix, subject) in enumerate(_CHANGE.iter_unpack(packed), since.number + 1)
    ]
    return Position(number, nonce), changes if word == b"changes" else None
