"""Warning of a shard that grows too large to move. It is two keys, and Redis moves a key in one piece."""

import contextlib
from typing import Final

from redis import RedisError

from .._core.backend import Steps
from ._health import logger
from ._scripts import request
from ._server import Server

SAFE_BYTES: Final = 250_000_000  # half of what `proto-max-bulk-len` lets a key be, by default
SAFE_ENTRIES: Final = 250_000  # both nodes stand still while they are copied
WARNING_SHARE: Final = 0.8

_BYTES_BETWEEN_WEIGHINGS: Final = 2_000_000
_BOOKKEEPING_BYTES: Final = 400  # of an entry, roughly


def is_time_to_weigh(sealed: bytes) -> bool:
    """A signature serves as a random number, so short-lived workers do their part with no count kept."""
    return int.from_bytes(sealed[:4]) % _BYTES_BETWEEN_WEIGHINGS < len(sealed) + _BOOKKEEPING_BYTES


class Scales:
    def __init__(self, server: Server) -> None:
        self._layout = server.layout
        self._has_warned = False

    def weigh(self, shard: int) -> Steps[None]:
        if self._has_warned:
            return
        with contextlib.suppress(RedisError):  # the store that led here has succeeded
            _, entries, size = yield request("weigh", self._layout, shard)
            if max(entries / SAFE_ENTRIES, size / SAFE_BYTES) >= WARNING_SHARE:
                self._has_warned = True
                logger.warning(
                    "A shard of the cache %r holds %d entries and about %d MB. Past %d entries or %d MB, "
                    "moving it within a cluster can stall or fail. "
                    "Lower maxsize, or use a new name with more shards",
                    self._layout.name,
                    entries,
                    size // 1_000_000,
                    SAFE_ENTRIES,
                    SAFE_BYTES // 1_000_000,
                )
