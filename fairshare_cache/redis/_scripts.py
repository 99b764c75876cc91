"""The Lua scripts, each joined from the files that it needs, and the steps that a driver carries out."""

import hashlib
from collections.abc import Iterator
from importlib import resources
from importlib.resources.abc import Traversable
from typing import Final, NamedTuple

from ._layout import Placement
from ._linking import defining_on_first_use, joined

_FOLDER: Final = resources.files(__package__).joinpath("lua")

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
    tenant: bytes = b""  # encoded. It is whose turn at a connection the request takes


def request(operation: str, layout: Placement, shard: int, *arguments: bytes, tenant: bytes = b"") -> Request:
    return Request(SCRIPTS[operation], shard, (b"2", *layout.keys[shard], layout.label, *arguments), tenant)


def _read(folder: Traversable, prefix: str = "") -> dict[str, str]:
    files = [file for file in folder.iterdir() if file.name.endswith(".lua")]
    return {prefix + file.name.removesuffix(".lua"): file.read_text(encoding="utf-8") for file in files}


def _scripts() -> Iterator[tuple[str, Script]]:
    files = defining_on_first_use(FILES)
    for part in files:
        if (operation := part.removeprefix("operations/")) != part:
            flags = _FLAGS.get(operation, _USUAL_FLAGS)
            source = b"#!lua%b\n%b" % (flags, joined(part, files, set()).encode())
            yield operation, Script(source, hashlib.sha1(source, usedforsecurity=False).hexdigest().encode())


FILES: Final = _read(_FOLDER) | _read(_FOLDER.joinpath("operations"), "operations/")
SCRIPTS: Final = dict(_scripts())
