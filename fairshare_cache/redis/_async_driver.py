"""Carrying steps out over a `redis.asyncio` client."""

import asyncio
import contextlib
import time
import weakref
from collections.abc import Awaitable, Callable
from typing import Any, Final, TypeVar

import redis.asyncio
from redis.exceptions import NoScriptError

from .._mapping import UNSET
from .._remote import Driver, Steps
from ._connections import packed_command
from ._driver import DEFAULT_TIMEOUT, FAULTS, RAW, as_redis_error, describe_client, drive
from ._health import Health
from ._scripts import Request

T = TypeVar("T")

MOST_IN_FLIGHT: Final = 32  # further tasks queue, where a pool would open more connections or raise
GRACE_SECONDS: Final = 0.05

# redis-py needed this argument before 5.3, and warns of it since.
_CONNECTION_PURPOSE: Final = ("EVALSHA",) if tuple(redis.VERSION[:2]) < (5, 3) else ()


class _Lane:
    """A client's place on the event loop that is using it."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.loop = loop
        self.turns = asyncio.Semaphore(0)


_lanes: weakref.WeakKeyDictionary[Any, _Lane] = weakref.WeakKeyDictionary()


class AsyncDriver(Driver):
    is_async = True

    def __init__(self, client: Any, name: str, timeout: float | None) -> None:
        if not asyncio.iscoroutinefunction(getattr(client, "execute_command", None)):
            raise TypeError(
                f"client must be a redis.asyncio.Redis or RedisCluster, not a {describe_client(client)}. "
                "For a synchronous client, use RedisReservedCache"
            )
        self.health = Health(name, by_shard=isinstance(client, redis.asyncio.RedisCluster))
        self._client = client
        self._timeout = DEFAULT_TIMEOUT if timeout is UNSET else timeout
        pool = getattr(client, "connection_pool", None)
        is_plain = type(pool) in (redis.asyncio.ConnectionPool, redis.asyncio.BlockingConnectionPool)
        self._execute: Callable[..., Awaitable[Any]] = (
            self._through_pool if is_plain and timeout is not None else self._through_client
        )
        self._background: set[asyncio.Task[None]] = set()

    def run(self, steps: Steps[T], optional: bool = False) -> T:
        raise TypeError("an AsyncRedisReservedCache must be awaited")

    async def run_async(self, steps: Steps[T], optional: bool = False) -> T:
        return await drive(steps, optional, self._send, asyncio.sleep)

    def run_in_background(self, steps: Steps[None]) -> None:
        with contextlib.suppress(RuntimeError):  # an abandoned task is being collected, outside any loop
            task = asyncio.get_running_loop().create_task(self.run_async(steps, True))
            self._background.add(task)
            task.add_done_callback(self._background.discard)

    async def _send(self, request: Request, optional: bool) -> Any:
        script, shard, arguments = request
        health = self.health
        if health.away and optional:
            health.check(shard)
        lane = _lanes.get(self._client)
        if lane is None or lane.loop is not asyncio.get_running_loop():
            lane = await self._move_to_this_loop(lane)
        faults = health.faults
        async with lane.turns:
            if health.faults != faults and health.is_away(shard):
                raise health.not_tried()  # or each task in the queue would time out in turn
            began = time.monotonic()
            deadline = asyncio.timeout(None)
            timer = lane.loop.call_later(self._timeout, _end_soon, deadline) if self._timeout else None
            try:
                async with deadline:
                    try:
                        reply = await self._execute(b"EVALSHA", script.sha, *arguments)
                    except NoScriptError:
                        reply = await self._execute(b"EVAL", script.source, *arguments)
            except FAULTS as error:
                fault = as_redis_error(error)
                health.failed(shard, fault, time.monotonic() - began)
                raise fault from fault.__cause__
            finally:
                if timer is not None:
                    timer.cancel()
        if health.away:
            health.answered(shard)
        return reply

    async def _through_client(self, command: bytes, *arguments: bytes) -> Any:
        return await self._client.execute_command(command.decode(), *arguments, **RAW)

    async def _through_pool(self, *command: bytes, is_repeat: bool = False) -> Any:
        """Skip the client's retries and timeouts, which are slow, and covered by ours."""
        pool = self._client.connection_pool
        connection = await pool.get_connection(*_CONNECTION_PURPOSE)
        own_timeout, connection.socket_timeout = connection.socket_timeout, None
        try:
            # Both disconnect if they fail or are cancelled, so no reply is left for the next borrower.
            await connection.send_packed_command(packed_command(command), check_health=False)
            return await connection.read_response(disable_decoding=True)
        except redis.ConnectionError:  # the server may have closed it while it was idle
            if is_repeat:
                raise
        finally:
            connection.socket_timeout = own_timeout
            await pool.release(connection)
        return await self._through_pool(*command, is_repeat=True)

    async def _move_to_this_loop(self, last: _Lane | None) -> _Lane:
        """Connections belong to the loop that opened them, so drop those of one that has stopped."""
        if last is not None and last.loop.is_running():
            raise RuntimeError("a redis.asyncio client serves one event loop at a time; give each its own")
        _lanes[self._client] = lane = _Lane(asyncio.get_running_loop())
        pool = getattr(self._client, "connection_pool", None)
        try:
            if last is not None:
                with contextlib.suppress(RuntimeError, *FAULTS):  # closing them needs the old loop too
                    await (
                        self._client.aclose() if pool is None else pool.disconnect(inuse_connections=False)
                    )
        finally:
            # Half the pool is left to the application's own commands.
            allowed = getattr(pool, "max_connections", 2 * MOST_IN_FLIGHT) // 2
            for _ in range(max(1, min(allowed, MOST_IN_FLIGHT))):
                lane.turns.release()
        return lane


def _end_soon(deadline: asyncio.Timeout) -> None:
    """If it was the event loop that was held up, the reply is waiting. Give it time to be read."""
    deadline.reschedule(asyncio.get_running_loop().time() + GRACE_SECONDS)
