"""Carrying steps out over a `redis.asyncio` client."""

import asyncio
import contextlib
from collections.abc import Awaitable, Coroutine
from typing import Any, TypeVar

from .._core.backend import Driver, Steps
from .._loading.steps import run_async
from ._connections import AsyncConnections
from ._exchange import Exchange
from ._scripts import Request

T = TypeVar("T")

_background: set[asyncio.Task[None]] = set()  # a loop holds its tasks only weakly


class AsyncDriver(Driver):
    is_async = True

    def __init__(self, client: Any, name: str, timeout: float | None) -> None:
        self._exchange = Exchange(name, AsyncConnections(client, timeout), _start_task)
        self.health = self._exchange.health

    def send(self, request: Request, optional: bool) -> Any:
        raise TypeError("an AsyncRedisReservedCache must be awaited")

    def run_async(self, steps: Steps[T], optional: bool = False) -> Coroutine[Any, Any, T]:
        return run_async(steps, self, optional)

    def run_in_background(self, steps: Steps[None]) -> None:
        with contextlib.suppress(RuntimeError):  # an abandoned task is being collected, outside any loop
            _hold(asyncio.get_running_loop().create_task(self.run_async(steps, True)))

    def send_async(self, request: Request, optional: bool) -> Awaitable[Any]:
        return self._exchange.send(request, optional, self.health.failures)


async def _start_task(work: Coroutine[Any, Any, None], patience: float) -> None:
    _hold(task := asyncio.create_task(work))
    await asyncio.wait([task], timeout=patience)


def _hold(task: asyncio.Task[None]) -> None:
    _background.add(task)
    task.add_done_callback(_background.discard)
