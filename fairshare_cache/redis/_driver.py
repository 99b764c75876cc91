"""Carrying steps out over a synchronous client."""

import asyncio
import contextlib
import sys
import threading
import time
from collections.abc import Awaitable, Callable
from typing import Any, Final, TypeVar

import redis
from redis.backoff import NoBackoff
from redis.exceptions import NoScriptError, RedisClusterException
from redis.retry import Retry

from .._mapping import UNSET
from .._remote import Driver, Steps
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
        self._own_pool = None if timeout is None else _pool_with_timeout(client, timeout)
        self._client = client if self._own_pool is None else redis.Redis(connection_pool=self._own_pool)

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
        if self._own_pool is not None:
            self._own_pool.disconnect()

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
                reply = self._client.execute_command("EVALSHA", script.sha, *arguments, **RAW)
            except NoScriptError:  # EVAL loads it again, and on a cluster only on the node that needs it
                reply = self._client.execute_command("EVAL", script.source, *arguments, **RAW)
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


def _pool_with_timeout(client: Any, timeout: float) -> Any:
    """Connections like the client's, but with a timeout and no retries.

    A blocking call cannot be cut short from outside, and redis-py's defaults wait for a minute or for ever.
    """
    pool = getattr(client, "connection_pool", None)
    if type(pool) not in (redis.ConnectionPool, redis.BlockingConnectionPool):
        if timeout is not UNSET:
            raise TypeError(
                "timeout cannot be applied to a synchronous cluster, Sentinel or custom client: "
                "set socket_timeout and socket_connect_timeout on the client instead"
            )
        return None
    assert pool is not None
    timeout = DEFAULT_TIMEOUT if timeout is UNSET else timeout
    # What a pool adds for maintenance notices refers back to that pool and its timeouts.
    options = {
        option: value
        for option, value in pool.connection_kwargs.items()
        if not option.startswith(("orig_", "maint_notifications_pool", "maintenance_", "cache"))
    }
    for option in "socket_timeout", "socket_connect_timeout":
        options[option] = min(timeout, options.get(option) or timeout)
    options["retry"] = Retry(NoBackoff(), 0)
    if type(pool) is redis.BlockingConnectionPool:
        return redis.BlockingConnectionPool(pool.max_connections, timeout, pool.connection_class, **options)  # type: ignore[no-untyped-call]
    # A thread holds one connection at a time, so the threads bound their number.
    return redis.ConnectionPool(pool.connection_class, max_connections=2**31, **options)
