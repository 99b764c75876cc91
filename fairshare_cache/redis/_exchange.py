"""One request's way to the server, for both drivers: the circuit breaker, probes and script loading."""

import contextlib
import hashlib
import sys
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, Final, TypeAlias

import redis
from redis.exceptions import NoScriptError

from ._blame import interrupt_behind
from ._connections import FAULTS, Connections
from ._health import Health
from ._scripts import Request, Script
from ._turns import StuckQueueError

WAIT_FOR_PROBE: Final = 0.1  # so that a server that is back serves the very caller that finds out

# It changes nothing, but the shebang says that it might, so that a replica refuses it.
_PROBE_SOURCE: Final = b"#!lua flags=allow-oom\nreturn 1"
_PROBE: Final = Script(_PROBE_SOURCE, hashlib.sha1(_PROBE_SOURCE, usedforsecurity=False).hexdigest().encode())
_NO_SHEBANGS: Final = "user_script:1: unexpected symbol near '#'"

Start: TypeAlias = Callable[[Coroutine[Any, Any, None], float], Awaitable[None]]
"""Starts a coroutine in the background, and waits for it for so many seconds at most."""


class Exchange:
    def __init__(self, name: str, connections: Connections, start: Start) -> None:
        self.health = Health(name, connections.address, by_shard=connections.is_cluster)
        self._connections = connections
        self._start = start

    async def send(self, request: Request, optional: bool, failures: int) -> Any:
        """`failures` is `health.failures` from before the caller joined any queue."""
        health, shard = self.health, request.shard
        if optional and health.is_open(shard):
            try:
                if health.begin_probe(shard):
                    await self._start(self._probe(shard, _key_of(request)), WAIT_FOR_PROBE)
            except BaseException:
                health.end_probe(shard)  # it may never have started
                raise
            if health.is_open(shard):
                raise health.not_tried()

        def attempt() -> Awaitable[Any]:
            if health.failures != failures and health.is_open(shard):
                raise health.not_tried()  # or each caller in the queue would time out in turn
            return self._attempt(request)

        try:
            return await self._connections.in_turn(attempt, is_probe=request.script is _PROBE)
        except StuckQueueError as error:
            health.warn("queue", "Some calls of the cache %r run uncached, because %s", error)
            raise

    async def _probe(self, shard: int, key: bytes) -> None:
        try:
            with contextlib.suppress(redis.RedisError):
                await self.send(Request(_PROBE, shard, (b"1", key)), False, self.health.failures)
        finally:
            self.health.end_probe(shard)

    async def _attempt(self, request: Request) -> Any:
        connections, callers_own = self._connections, sys.exception()
        try:
            try:
                reply = await self._run_script(request)
            except (redis.ConnectionError, redis.ReadOnlyError) as error:
                # The server may have closed the connection while it was idle, or moved to another host.
                if isinstance(error, redis.ReadOnlyError):
                    await connections.drop_idle(_key_of(request))
                if not connections.is_direct:
                    raise
                reply = await self._run_script(request)
        except FAULTS as error:
            if interrupt_behind(error, callers_own):
                raise
            fault, was_open = _as_redis_error(error, callers_own), self.health.is_open(request.shard)
            self.health.failed(request.shard, fault)
            if self.health.is_open(request.shard) and not was_open:
                await connections.drop_idle(_key_of(request))
            raise fault from fault.__cause__
        self.health.answered(request.shard)
        return reply

    async def _run_script(self, request: Request) -> Any:
        script, arguments = request.script, request.arguments
        execute, is_probe = self._connections.execute, script is _PROBE
        try:
            return await execute(("EVALSHA", script.sha, *arguments), is_probe=is_probe)
        except NoScriptError:  # EVAL loads it again, and on a cluster only on the node that needs it
            return await execute(("EVAL", script.source, *arguments), is_probe=is_probe)


def _key_of(request: Request) -> bytes:
    return request.arguments[1]


def _as_redis_error(error: Exception, callers_own: BaseException | None) -> redis.RedisError:
    """Let users catch every fault as a `RedisError`."""
    if isinstance(error, redis.ResponseError) and _NO_SHEBANGS in str(error):
        return redis.ResponseError("the server is too old: the cache needs Redis 7.0 or later, or Valkey")
    if isinstance(error, redis.RedisError):
        return error
    if isinstance(error, TimeoutError):
        # Our deadline may have found the client pausing between retries, as of a wrong password.
        retried = error.__cause__ and error.__cause__.__context__
        if isinstance(retried, redis.ConnectionError) and retried is not callers_own:
            return retried
        converted: redis.RedisError = redis.TimeoutError("Redis did not answer within the cache's timeout")
    else:
        converted = redis.ConnectionError(str(error))
    converted.__cause__ = error
    return converted
