"""A request's way to the server, from a thread or a task: past the circuit breaker, in its turn, and again
if the connection was dead or the script unknown.

It is written once, as coroutines. Over a synchronous client they block where others would suspend.
"""

import asyncio
import atexit
import contextlib
import contextvars
import hashlib
import sys
import threading
from abc import abstractmethod
from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine
from time import monotonic
from typing import Any, Final, TypeVar

import redis
from redis.exceptions import NoScriptError

from .._core.backend import Driver, Steps
from .._core.process import after_fork, start_daemon
from .._loading.steps import Signal, run, run_async, signal_for
from ._connections import (
    FAULTS,
    AsyncConnections,
    Connections,
    StuckQueueError,
    SyncConnections,
    interrupt_behind,
)
from ._health import Health
from ._scripts import Request, Script

T = TypeVar("T")

WAIT_FOR_PROBE: Final = 0.1  # so that a server that is back serves the very caller that finds out
WAIT_AT_EXIT: Final = 2.0  # for what `run_soon` has left to do

# It changes nothing, but the shebang says that it might, so that a replica refuses it.
_PROBE_SOURCE: Final = b"#!lua flags=allow-oom\nreturn 1"
_PROBE: Final = Script(_PROBE_SOURCE, hashlib.sha1(_PROBE_SOURCE, usedforsecurity=False).hexdigest().encode())
_NO_SHEBANGS: Final = "user_script:1: unexpected symbol near '#'"

_background: set[asyncio.Task[None]] = set()  # a loop holds its tasks only weakly
_sleepers: dict[Signal, threading.Thread] = {}  # those of `run_soon`
after_fork(_sleepers.clear)


class _RedisDriver(Driver):
    def __init__(self, name: str, connections: Connections) -> None:
        self.health = Health(name, connections.address, by_shard=connections.is_cluster)
        self._connections = connections

    @abstractmethod
    async def _start(self, work: Coroutine[Any, Any, None], patience: float) -> None:
        """Start a coroutine in the background, and wait for it for so many seconds at most."""

    async def _exchange(self, request: Request, optional: bool, failures: int) -> Any:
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
            return await self._connections.in_turn(request.tenant, attempt, request.script is _PROBE)
        except StuckQueueError as error:
            self._warn_of_queue(error)
            raise

    def _warn_of_queue(self, error: StuckQueueError) -> None:
        self.health.warn("queue", "Some calls of the cache %r run uncached, because %s", error)

    async def _probe(self, shard: int, key: bytes) -> None:
        try:
            with contextlib.suppress(redis.RedisError):
                await self._exchange(Request(_PROBE, shard, (b"1", key)), False, self.health.failures)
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


class SyncDriver(_RedisDriver):
    is_async = False
    _connections: SyncConnections

    def __init__(self, client: Any, name: str, timeout: float | None) -> None:
        super().__init__(name, SyncConnections(client, timeout))

    def run(self, steps: Steps[T], optional: bool = False) -> T:
        return run(steps, self, optional)

    def send(self, request: Request, optional: bool) -> Any:
        return _finish(self._exchange(request, optional, self.health.failures))

    async def send_async(self, request: Request, optional: bool) -> Any:
        """Send it from a worker thread, so that the event loop goes on."""
        failures = self.health.failures  # there may be a queue for the threads too
        try:
            return await self._connections.in_thread(
                request.tenant, lambda: _finish(self._exchange(request, optional, failures))
            )
        except StuckQueueError as error:
            self._warn_of_queue(error)
            raise

    def run_in_background(self, steps: Steps[None]) -> None:
        start_daemon("fairshare-cache release", self.run, steps, True)

    def run_soon(self, steps: Callable[[], Steps[None]], seconds: float) -> None:
        """Start an optional operation after so many seconds, or sooner if the process is ending."""
        signal = signal_for(None)
        signal.timeout = seconds

        def work() -> None:
            try:
                signal.wait()
                self.run(steps(), True)
            finally:
                _sleepers.pop(signal, None)

        if (thread := start_daemon("fairshare-cache hits", work)) is None:
            return
        _sleepers[signal] = thread
        if not thread.is_alive():
            _sleepers.pop(signal, None)
        elif _may_skip_atexit():
            with contextlib.suppress(RuntimeError):
                threading.Thread(target=thread.join, args=[seconds + WAIT_AT_EXIT], daemon=False).start()

    def close(self) -> None:
        self._connections.close()

    async def _start(self, work: Coroutine[Any, Any, None], patience: float) -> None:
        if thread := start_daemon("fairshare-cache probe", _finish, work):
            thread.join(patience)
        else:
            await work


class AsyncDriver(_RedisDriver):
    is_async = True
    _connections: AsyncConnections

    def __init__(self, client: Any, name: str, timeout: float | None) -> None:
        super().__init__(name, AsyncConnections(client, timeout))

    def send(self, request: Request, optional: bool) -> Any:
        raise TypeError("an AsyncRedisReservedCache must be awaited")

    def run_async(self, steps: Steps[T], optional: bool = False) -> Coroutine[Any, Any, T]:
        return run_async(steps, self, optional)

    def run_in_background(self, steps: Steps[None]) -> None:
        with contextlib.suppress(RuntimeError):  # an abandoned task is being collected, outside any loop
            _hold(asyncio.get_running_loop().create_task(self.run_async(steps, True)))

    def run_soon(self, steps: Callable[[], Steps[None]], seconds: float) -> None:
        """Start an optional operation after so many seconds, or sooner if the event loop is ending.

        An ending loop closes its generators, and does not warn of them as it would of a sleeping task.
        """
        loop, has_started = asyncio.get_running_loop(), False

        async def until_loop_ends() -> AsyncGenerator[None, None]:
            nonlocal has_started
            try:
                yield
            finally:
                if not has_started:
                    has_started = True
                    with contextlib.suppress(TimeoutError, RuntimeError):  # the client may be on another loop
                        async with asyncio.timeout(WAIT_AT_EXIT):
                            await self.run_async(steps(), True)
                            await self._connections.close_idle()  # the client may have been closed already

        def on_timer() -> None:
            nonlocal has_started
            if not has_started:
                has_started = True
                with contextlib.suppress(StopIteration):
                    generator.aclose().send(None)
                self.run_in_background(steps())

        generator = until_loop_ends()
        with contextlib.suppress(StopIteration):
            generator.asend(None).send(None)
        loop.call_later(seconds, on_timer, context=contextvars.Context())

    def send_async(self, request: Request, optional: bool) -> Awaitable[Any]:
        return self._exchange(request, optional, self.health.failures)

    async def _start(self, work: Coroutine[Any, Any, None], patience: float) -> None:
        _hold(task := asyncio.create_task(work))
        await asyncio.wait([task], timeout=patience)


@atexit.register
def _wake_sleepers() -> None:
    sleepers, deadline = _sleepers.copy(), monotonic() + WAIT_AT_EXIT
    for signal in sleepers:
        signal.set()
    for thread in sleepers.values():
        thread.join(max(0, deadline - monotonic()))


def _may_skip_atexit() -> bool:
    """A worker that multiprocessing has forked does, but it waits for threads that are not daemons."""
    parent = getattr(sys.modules.get("multiprocessing"), "parent_process", None)
    return parent is not None and parent() is not None and threading.main_thread().is_alive()


def _hold(task: asyncio.Task[None]) -> None:
    _background.add(task)
    task.add_done_callback(_background.discard)


def _finish(coroutine: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine that blocks where others would suspend."""
    try:
        coroutine.send(None)
    except StopIteration as stop:
        return stop.value  # type: ignore[no-any-return]
    raise AssertionError("a synchronous exchange suspended")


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
