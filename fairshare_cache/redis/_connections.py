"""A synchronous cache's own connections: like its client's, but with a timeout and no back-off.

A blocking call cannot be cut short from outside, and redis-py's defaults wait for a minute or for ever.
"""

import functools
import os
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

# What a pool adds for maintenance notices and client-side caching refers back to that pool.
_POOLS_OWN = ("orig_", "maint_notifications_pool", "maintenance_", "cache")


class Connections:
    """Keeps as many as there have been threads calling at once."""

    def __init__(self, pool: Any, timeout: float) -> None:
        options = {
            option: value
            for option, value in pool.connection_kwargs.items()
            if not option.startswith(_POOLS_OWN)
        }
        for option in "socket_timeout", "socket_connect_timeout":
            options[option] = min(timeout, options.get(option) or timeout)
        options["retry"] = Retry(NoBackoff(), 0)
        self._new = functools.partial(pool.connection_class, **options)
        self._idle: list[Any] = []
        self._process = os.getpid()

    @staticmethod
    def can_copy(pool: object) -> bool:
        return type(pool) in (redis.ConnectionPool, redis.BlockingConnectionPool)

    def execute(self, *command: bytes) -> Any:
        if self._process != os.getpid():
            self._idle, self._process = [], os.getpid()
        packed = [packed_command(command)]
        try:
            connection = self._idle.pop()
        except IndexError:
            return self._exchange(self._new(), packed)
        try:
            return self._exchange(connection, packed)
        except redis.ConnectionError:  # the server may have closed it while it was idle
            return self._exchange(self._new(), packed)

    def close(self) -> None:
        idle, self._idle = self._idle, []
        for connection in idle:
            connection.disconnect()

    def _exchange(self, connection: Any, packed: list[bytes]) -> Any:
        try:
            connection.send_packed_command(packed, check_health=False)
            reply = connection.read_response(disable_decoding=True)
        except BaseException as error:
            if isinstance(error, redis.exceptions.NoScriptError | redis.exceptions.OutOfMemoryError):
                self._idle.append(connection)
            else:  # a reply may be on its way, or the server may have become a replica
                connection.disconnect()
            raise
        self._idle.append(connection)
        return reply


def packed_command(command: tuple[bytes, ...]) -> bytes:
    return b"*%d\r\n%b" % (len(command), b"".join([b"$%d\r\n%b\r\n" % (len(word), word) for word in command]))
