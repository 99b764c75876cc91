"""This process's side of the leases in leases.lua, where a token stands for one run of a body."""

import contextlib
from typing import Any, Final

from redis import RedisError

from .._core.backend import Driver, Steps
from ._layout import Address, LayoutError
from ._renewal import renewer_for
from ._server import Server

_GIVEN_UP_KEPT: Final = 1024


class Leases:
    def __init__(self, server: Server, driver: Driver, seconds: float) -> None:
        self.server = server
        self.seconds = seconds
        self.argument = b"%r" % seconds
        self.renewer = renewer_for(driver, seconds)
        # Runs that the server may not have heard the end of. This process does not wait for them.
        self.given_up: dict[bytes, None] = {}

    def give_up(self, token: bytes) -> None:
        self.renewer.stop(token)
        self.given_up[token] = None
        if len(self.given_up) > 2 * _GIVEN_UP_KEPT:
            for old in list(self.given_up)[:-_GIVEN_UP_KEPT]:
                self.given_up.pop(old, None)

    def release(self, address: Address, token: bytes) -> Steps[bool]:
        """Return whether another run is alive."""
        reply = yield from self.tell("release", address, token)
        return bool(reply == [b"others"])

    def tell(self, operation: str, address: Address, *arguments: bytes) -> Steps[Any]:
        """Send what needs no answer: if it is lost, the lease runs out."""
        with contextlib.suppress(RedisError, LayoutError):
            return (
                yield from self.server.call(
                    operation, address.shard, address.id, *arguments, tenant=address.tenant
                )
            )
