"""Where things are on the server: the keys of each shard, and the id and shard of each entry."""

import functools
from binascii import crc_hqx
from collections.abc import Callable, Iterable
from hashlib import blake2b
from itertools import count
from typing import Final, NamedTuple, TypeVar
from urllib.parse import quote

T = TypeVar("T")

VERSION: Final = 3
MOST_SHARDS: Final = 1024
NO_FUNCTION: Final = bytes(8)
LONGEST_NAME: Final = 4096  # in characters. It is sent with every request
LONGEST_TENANT: Final = 2**16  # in bytes, encoded. So is this, and each of its entries holds it
LONGEST_VALUE: Final = 2**27  # in bytes, with its key. Redis serves nobody else while it takes one in

MOST_KEYS: Final = 256  # in one request
MOST_BYTES: Final = 2**20  # likewise, unless one item alone is longer

# For each earlier label's version, the script that takes a shard further. `>` means that it is on its way.
_MIGRATIONS: Final = {
    "1": "migrate_from_1",
    "1>2": "migrate_from_1",
    "2": "migrate_from_2",
    "2>3": "migrate_from_2",
}
_SLOTS: Final = 16384


class LayoutError(Exception):
    """The server holds this name in a layout that is unknown, or with another number of shards."""


class LaterLayoutError(LayoutError):
    """A later release has taken the name over, as it does in the middle of an upgrade."""


class Address(NamedTuple):
    id: bytes
    shard: int
    tenant: bytes  # encoded, as is the key
    key: bytes


class Placement:
    """The keys of a cache's shards, and the address of each entry among them."""

    def __init__(self, name: str, shards: int) -> None:
        if not isinstance(name, str) or not name:
            raise TypeError(f"name must be a non-empty string, not {name!r}")
        if len(name) > LONGEST_NAME:
            raise ValueError(f"name may have {LONGEST_NAME:,} characters at most, not {len(name):,}")
        if isinstance(shards, bool) or not isinstance(shards, int) or not 1 <= shards <= MOST_SHARDS:
            raise ValueError(f"shards must be a whole number from 1 to {MOST_SHARDS}, not {shards!r}")
        self.name = name
        self.shards = shards
        self.label = b"%d/%d" % (VERSION, shards)
        self.keys = [
            (b"fairshare:{%b}:data" % tag, b"fairshare:{%b}:index" % tag) for tag in _hash_tags(name, shards)
        ]

    def address(self, tenant: bytes, key: bytes, function: bytes = NO_FUNCTION) -> Address:
        """Ids sort by tenant and then by function, so that clearing need not read the entries of others."""
        digest = blake2b(tenant + key, digest_size=16).digest()
        shard = int.from_bytes(digest[:4]) % self.shards
        return Address(tenant_prefix(tenant) + function + digest, shard, tenant, key)

    def migration_for(self, label: bytes) -> str | None:
        """The script that a shard with this label needs next, if it is in an earlier layout."""
        version, _, shards = label.decode(errors="replace").partition("/")
        return _MIGRATIONS.get(version) if shards == str(self.shards) else None

    def check(self, label: bytes) -> None:
        """Raise unless a shard's label is ours, or it is empty."""
        if label in (b"", self.label):
            return
        version, _, shards = label.decode(errors="replace").partition("/")
        if label == b"foreign":
            problem = "has keys that hold something else"
        elif self.migration_for(label):
            raise LayoutError(
                f"the cache {self.name!r} is still in layout version {version[0]}, until a worker opens it"
            )
        elif version in (str(VERSION), *_MIGRATIONS):
            problem = f"was created with shards={shards}, not shards={self.shards}"
        else:
            problem = f"is stored in layout version {version}, and this release knows version {VERSION}"
        kind = LaterLayoutError if version.isdecimal() and int(version) > VERSION else LayoutError
        raise kind(f"the cache {self.name!r} {problem}. Nothing was changed; use another name")


def by_request(items: list[T], place: Callable[[T], tuple[int, int]]) -> list[list[T]]:
    """Divide items among requests. `place` gives an item's shard, and the bytes that it adds."""
    if len(items) == 1:
        return [items]
    requests: list[list[T]] = []
    filling: dict[int, tuple[list[T], int]] = {}
    for item in items:
        shard, length = place(item)
        some, before = filling.get(shard) or ([], MOST_BYTES + 1)
        if len(some) == MOST_KEYS or before + length > MOST_BYTES:
            some, before = [], 0
            requests.append(some)
        some.append(item)
        filling[shard] = some, before + length
    return requests


def place_of(address: Address) -> tuple[int, int]:
    return address.shard, len(address.tenant)


@functools.lru_cache(maxsize=4096)
def tenant_prefix(tenant: bytes) -> bytes:
    return blake2b(tenant, digest_size=4).digest()


def function_digest(name: str) -> bytes:
    return blake2b(name.encode(errors="surrogatepass"), digest_size=8).digest()


def tag_digests(tags: Iterable[str]) -> bytes:
    return b"".join([blake2b(tag.encode(errors="surrogatepass"), digest_size=8).digest() for tag in tags])


def _hash_tags(name: str, shards: int) -> list[bytes]:
    """Tags whose slots are evenly spaced, so that a cluster's nodes get equal numbers of shards.

    The first does not depend on `shards`, so that opening a name with another count is noticed.
    """
    quoted = quote(name, safe="", errors="surrogatepass").encode()
    tags = [quoted + b":0"]
    origin = crc_hqx(tags[0], 0)
    for shard in range(1, shards):
        target = origin + shard * _SLOTS // shards
        candidates = (b"%b:%d.%d" % (quoted, shard, attempt) for attempt in count())
        tags.append(next(tag for tag in candidates if (crc_hqx(tag, 0) - target) % _SLOTS < 16))
    return tags
