"""Carrying steps out over a synchronous client."""

import asyncio
import contextlib
import sys
import threading
import time
from collections.abc import Awaitable, Callable
from typing import Any, Final, TypeVar

import redis
from redis.exceptions import NoScriptError, RedisClusterException

from .._mapping import UNSET
from .._remote import Driver, Steps
from ._connections import Connections
from ._health import Health
from ._scripts import Pause, Request

T = TypeVar("T")

DEFAULT_TIMEOUT: Final = 1.0
RAW: Final = {"NEVER_DECODE": True}  # replies stay bytes even if the client has decode_responses=True
FAULTS: Final = (redis.RedisError, RedisClusterException, OSError)


def as_redis_error(error: Exception) -> redis.RedisError:
    """Let users catch every fault as a `RedisError`."""
    if isinstance(error, redis.RedisError):
        return error
    if isinstance(error, TimeoutError):
        converted: redis.RedisError = redis.TimeoutError("Redis did not answer within the cache's timeout")
    else:
        converted = redis.ConnectionError(str(error))
    converted.__cause__ = error
    return converted


class SyncDriver(Driver):
    is_async = False

    def __init__(self, client: Any, name: str, timeout: float | None) -> None:
        if not hasattr(client, "execute_command") or asyncio.iscoroutinefunction(client.execute_command):
            raise TypeError(
                f"client must be a redis.Redis or a redis.RedisCluster, not a {describe_client(client)}. "
                "For redis.asyncio, use AsyncRedisReservedCache"
            )
        self.health = Health(name, by_shard=isinstance(client, redis.RedisCluster))
        self._client = client
        self._connections = None
        pool = getattr(client, "connection_pool", None)
        if timeout is not None and Connections.can_copy(pool):
            self._connections = Connections(pool, DEFAULT_TIMEOUT if timeout is UNSET else timeout)
        elif timeout is not None and timeout is not UNSET:
            raise TypeError(
                "timeout cannot be applied to a synchronous cluster, Sentinel or custom client: "
                "set socket_timeout and socket_connect_timeout on the client instead"
            )
        self._execute = self._through_client if self._connections is None else self._connections.execute

    def run(self, steps: Steps[T], optional: bool = False) -> T:
        try:
            step = next(steps)
            while True:
                try:
                    reply = None
                    if type(step) is Pause:
                        time.sleep(step.seconds)
                    else:
                        reply = self._send(step, optional)
                except redis.RedisError as error:
                    step = steps.throw(error)
                else:
                    step = steps.send(reply)
        except StopIteration as stop:
            return stop.value  # type: ignore[no-any-return]

    async def run_async(self, steps: Steps[T], optional: bool = False) -> T:
        """Send each request from a worker thread, so that the event loop goes on."""
        sleep, in_thread = _async_library()

        async def send(request: Request, optional: bool) -> Any:
            faults = self.health.faults
            return await in_thread(self._send_unless_failed_since, request, optional, faults)

        return await drive(steps, optional, send, sleep)

    def run_in_background(self, steps: Steps[None]) -> None:
        with contextlib.suppress(RuntimeError):  # the interpreter is shutting down
            threading.Thread(target=self.run, args=(steps, True), daemon=True).start()

    def close(self) -> None:
        if self._connections is not None:
            self._connections.close()

    def _through_client(self, command: bytes, *arguments: bytes) -> Any:
        return self._client.execute_command(command.decode(), *arguments, **RAW)

    def _send_unless_failed_since(self, request: Request, optional: bool, faults: int) -> Any:
        if self.health.faults != faults and self.health.is_away(request.shard):
            raise self.health.not_tried()  # or each caller in the queue for a thread would time out in turn
        return self._send(request, optional)

    def _send(self, request: Request, optional: bool) -> Any:
        script, shard, arguments = request
        health = self.health
        if health.away and optional:
            health.check(shard)
        began = time.monotonic()
        try:
            try:
                reply = self._execute(b"EVALSHA", script.sha, *arguments)
            except NoScriptError:  # EVAL loads it again, and on a cluster only on the node that needs it
                reply = self._execute(b"EVAL", script.source, *arguments)
        except FAULTS as error:
            fault = as_redis_error(error)
            health.failed(shard, fault, time.monotonic() - began)
            raise fault from fault.__cause__
        if health.away:
            health.answered(shard)
        return reply


async def drive(
    steps: Steps[T],
    optional: bool,
    send: Callable[[Request, bool], Awaitable[Any]],
    sleep: Callable[[float], Awaitable[None]],
) -> T:
    """The asynchronous twin of `SyncDriver.run`."""
    try:
        step = next(steps)
        while True:
            try:
                reply = await (sleep(step.seconds) if type(step) is Pause else send(step, optional))
            except redis.RedisError as error:
                step = steps.throw(error)
            else:
                step = steps.send(reply)
    except StopIteration as stop:
        return stop.value  # type: ignore[no-any-return]


def describe_client(client: object) -> str:
    return f"{type(client).__module__}.{type(client).__qualname__}".removeprefix("builtins.")


def _async_library() -> tuple[Callable[[float], Awaitable[None]], Callable[..., Awaitable[Any]]]:
    trio = sys.modules.get("trio")
    if trio is not None:
        with contextlib.suppress(RuntimeError):
            trio.lowlevel.current_task()
            return trio.sleep, trio.to_thread.run_sync
    return asyncio.sleep, asyncio.to_thread
