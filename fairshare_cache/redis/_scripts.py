"""The Lua scripts, each joined from the files that it needs, and the steps that a driver carries out."""

import functools
import hashlib
from importlib.resources import files
from typing import Final, NamedTuple

_ENTRIES: Final = ("records", "index", "marking", "grants", "roster", "entries")
_PARTS: Final = {
    "clear": (*_ENTRIES, "leases"),
    "configure": (*_ENTRIES, "eviction", "settling"),
    "describe": (),
    "discard": _ENTRIES,
    "expire": _ENTRIES,
    "get": ("quick_hit", *_ENTRIES, "leases", "trust"),
    "holder": ("records", "index", "leases"),
    "peek": _ENTRIES,
    "release": ("records", "index", "leases"),
    "scan": _ENTRIES,
    "settle": (*_ENTRIES, "eviction", "settling"),
    "stats": _ENTRIES,
    "store": (*_ENTRIES, "leases", "trust", "review", "probing", "eviction", "settling"),
    "take": (*_ENTRIES, "leases"),
    "take_next": (*_ENTRIES, "eviction"),
}


class Script(NamedTuple):
    source: bytes
    sha: bytes


class Request(NamedTuple):
    """Run a script on a shard. `arguments` are those of EVALSHA after the digest."""

    script: Script
    shard: int
    arguments: tuple[bytes, ...]


class Pause(NamedTuple):
    seconds: float


@functools.cache
def _read(part: str) -> bytes:
    text = files(__package__).joinpath("lua", *f"{part}.lua".split("/")).read_bytes()
    return text.replace(b"\r\n", b"\n")


def _join(operation: str) -> Script:
    # With a shebang, a server that is out of memory refuses a script before it starts, never halfway.
    # Only stores are to be refused, so that hits and invalidations go on.
    shebang = b"#!lua\n" if operation == "store" else b"#!lua flags=allow-oom\n"
    source = shebang + b"\n".join(map(_read, ("layout", *_PARTS[operation], f"operations/{operation}")))
    return Script(source, hashlib.sha1(source, usedforsecurity=False).hexdigest().encode())


SCRIPTS: Final = {operation: _join(operation) for operation in _PARTS}
