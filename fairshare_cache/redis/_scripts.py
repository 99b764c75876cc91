"""The Lua scripts, each joined from the files that it needs, and the steps that a driver carries out."""

import functools
import hashlib
import re
from importlib.resources import files
from typing import Final, NamedTuple

from ._layout import Placement

_FOLDER: Final = files(__package__).joinpath("lua")
_NEEDS: Final = re.compile(rb"^ *-- needs: (.+)$", re.MULTILINE)

# With a shebang, a server that is out of memory refuses a script before it starts, never halfway.
# Only stores are to be refused, so that hits and invalidations go on.
_FLAGS: Final = {"store": b""} | dict.fromkeys(("observe", "weigh", "label"), b" flags=no-writes")
_USUAL_FLAGS: Final = b" flags=allow-oom"


class Script(NamedTuple):
    source: bytes
    sha: bytes


class Request(NamedTuple):
    """Run a script on a shard. `arguments` are those of EVALSHA after the digest."""

    script: Script
    shard: int
    arguments: tuple[bytes, ...]


def request(operation: str, layout: Placement, shard: int, *arguments: bytes) -> Request:
    return Request(SCRIPTS[operation], shard, (b"2", *layout.keys[shard], layout.label, *arguments))


def joined(part: str, included: set[str]) -> bytes:
    """A file's text, with each `-- needs:` line replaced by those of its files that are not yet included."""
    if part in included:
        return b""
    included.add(part)
    return _NEEDS.sub(
        lambda line: b"\n".join(joined(name, included) for name in line[1].decode().split()), _read(part)
    )


@functools.cache
def _read(part: str) -> bytes:
    return _FOLDER.joinpath(*f"{part}.lua".split("/")).read_bytes().replace(b"\r\n", b"\n")


def _script(operation: str) -> Script:
    source = b"#!lua%b\n%b" % (_FLAGS.get(operation, _USUAL_FLAGS), joined(f"operations/{operation}", set()))
    return Script(source, hashlib.sha1(source, usedforsecurity=False).hexdigest().encode())


_OPERATIONS: Final = [
    file.name.removesuffix(".lua")
    for file in _FOLDER.joinpath("operations").iterdir()
    if file.name.endswith(".lua")
]
SCRIPTS: Final = {operation: _script(operation) for operation in _OPERATIONS}
