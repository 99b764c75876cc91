"""Carrying steps out over a synchronous client."""

import asyncio
import sys
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

from .._core.backend import Driver, Steps
from .._core.process import start_daemon
from .._loading.steps import UNKNOWN_LOOP, is_asyncio, run, running_loop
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
        return run(steps, self, optional)

    def send(self, request: Request, optional: bool) -> Any:
        return _finish(self._exchange.send(request, optional, self.health.failures))

    def send_async(self, request: Request, optional: bool) -> Awaitable[Any]:
        """Send it from a worker thread, so that the event loop goes on."""
        failures = self.health.failures  # there may be a queue for the threads too
        return _thread_runner()(lambda: _finish(self._exchange.send(request, optional, failures)))

    def run_in_background(self, steps: Steps[None]) -> None:
        start_daemon("fairshare-cache release", self.run, steps, True)

    def close(self) -> None:
        self._connections.close()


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
    loop = running_loop()
    return (
        asyncio.to_thread
        if loop is UNKNOWN_LOOP or is_asyncio(loop)
        else sys.modules["trio"].to_thread.run_sync
    )
