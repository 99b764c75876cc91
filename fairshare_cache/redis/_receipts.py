"""Requests that must not be carried out twice.

A request whose reply is lost may be sent again, by us, by redis-py or by a proxy. So each of these bears a
stamp, and the shard keeps a receipt from which it answers a repeat. A sender has one request under way at a
time, so only its last receipt is needed, and their number does not grow with the traffic.
"""

import os
import struct
from time import monotonic
from typing import Any, Final

import redis

from .._core.backend import Steps
from ._server import Server

SECONDS_KEPT: Final = 600  # as in receipts.lua

# For each process, its idle senders, each with the number of its last request.
_idle: dict[int, list[tuple[bytes, int]]] = {}


def call_once(
    server: Server, operation: str, shard: int, *arguments: bytes, tenant: bytes = b""
) -> Steps[Any]:
    """Like `Server.call`, with a stamp as the last argument. A sender that fails is not used again."""
    idle = _idle.setdefault(os.getpid(), [])
    try:
        sender, number = idle.pop()
    except IndexError:
        sender, number = os.urandom(8), 0
    # The nonce keeps even a process that was cloned with its senders from getting another's reply.
    stamp, sent = struct.pack(">8sd8s", sender, number + 1, os.urandom(8)), monotonic()
    reply = yield from server.call(operation, shard, *arguments, stamp, tenant=tenant)
    if reply[0] == b"lost" or monotonic() - sent > SECONDS_KEPT:
        error = redis.ConnectionError(
            f"the answer to a request of the cache {server.layout.name!r} was lost on its way from Redis. "
            "The request may have been carried out"
        )
        server.health.refused(error)
        raise error
    idle.append((sender, number + 1))
    return reply
