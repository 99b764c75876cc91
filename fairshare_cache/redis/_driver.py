"""Carrying steps out over a synchronous client."""

import asyncio
import contextlib
import sys
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

import redis

from .._backend import Driver, Steps
from .._threads import start_daemon
from ._connections import SyncConnections
from ._exchange import Exchange
from ._scripts import Request

T = TypeVar("T")


class SyncDriver(Driver):
    is_async = False

    def __init__(self, client: Any, name: str, timeout: float | None) -> None:
        self._connections = SyncConnections(client, timeout)
        self._exchange = Exchange(name, self._connections, _start_thread)
        self.health = self._exchange.health

    def run(self, steps: Steps[T], optional: bool = False) -> T:
        try:
            step = next(steps)
            while True:
                try:
                    reply = self._send(step, optional)
                except redis.RedisError as error:
                    step = steps.throw(error)
                else:
                    step = steps.send(reply)
        except StopIteration as stop:
            return stop.value  # type: ignore[no-any-return]

    async def run_async(self, steps: Steps[T], optional: bool = False) -> T:
        """Send each request from a worker thread, so that the event loop goes on."""
        in_thread = _thread_runner()

        async def send(request: Request, optional: bool) -> Any:
            failures = self.health.failures  # there may be a queue for the threads too
            return await in_thread(lambda: _finish(self._exchange.send(request, optional, failures)))

        return await drive(steps, optional, send)

    def run_in_background(self, steps: Steps[None]) -> None:
        start_daemon("fairshare-cache release", self.run, steps, True)

    def close(self) -> None:
        self._connections.close()

    def _send(self, request: Request, optional: bool) -> Any:
        return _finish(self._exchange.send(request, optional, self.health.failures))


async def drive(steps: Steps[T], optional: bool, send: Callable[[Request, bool], Awaitable[Any]]) -> T:
    """The asynchronous twin of `SyncDriver.run`."""
    try:
        step = next(steps)
        while True:
            try:
                reply = await send(step, optional)
            except redis.RedisError as error:
                step = steps.throw(error)
            else:
                step = steps.send(reply)
    except StopIteration as stop:
        return stop.value  # type: ignore[no-any-return]


def _finish(coroutine: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine that blocks where others would suspend."""
    try:
        coroutine.send(None)
    except StopIteration as stop:
        return stop.value  # type: ignore[no-any-return]
    raise AssertionError("a synchronous exchange suspended")


async def _start_thread(work: Coroutine[Any, Any, None], patience: float) -> None:
    if thread := start_daemon("fairshare-cache probe", _finish, work):
        thread.join(patience)
    else:
        await work


def _thread_runner() -> Callable[..., Awaitable[Any]]:
    trio = sys.modules.get("trio")
    if trio is not None:
        with contextlib.suppress(RuntimeError):
            trio.lowlevel.current_task()
            return trio.to_thread.run_sync  # type: ignore[no-any-return]
    return asyncio.to_thread
