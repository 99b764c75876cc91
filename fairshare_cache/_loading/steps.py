"""Carrying steps out in a thread, an asyncio task or a trio task.

A step is a signal to sleep on, or else a request for a driver to send.
"""

import contextlib
import math
import sys
import threading
from typing import Any, Final, TypeVar

from .._core.backend import Steps

T = TypeVar("T")
UNKNOWN_LOOP: Final = object()


def run(steps: Steps[T], driver: Any = None, optional: bool = False) -> T:
    try:
        step = next(steps)
        while True:
            try:
                reply = step.wait() if isinstance(step, Signal) else driver.send(step, optional)
            except Exception as error:
                step = steps.throw(error)
            else:
                step = steps.send(reply)
    except StopIteration as stop:
        return stop.value  # type: ignore[no-any-return]
    finally:
        steps.close()


async def run_async(steps: Steps[T], driver: Any = None, optional: bool = False) -> T:
    try:
        step = next(steps)
        while True:
            try:
                is_signal = isinstance(step, Signal)
                reply = await (step.wait_async() if is_signal else driver.send_async(step, optional))
            except Exception as error:
                step = steps.throw(error)
            else:
                step = steps.send(reply)
    except StopIteration as stop:
        return stop.value  # type: ignore[no-any-return]
    finally:
        steps.close()


def running_loop() -> Any:
    """Return the asyncio loop or trio token of the calling task, importing neither library."""
    loop = _asyncio_loop()
    if loop is not None and sys.modules["asyncio"].current_task(loop) is not None:
        return loop
    return _trio_token() or UNKNOWN_LOOP


def _asyncio_loop() -> Any:
    find = getattr(sys.modules.get("asyncio"), "_get_running_loop", None)  # it may be half imported
    return None if find is None else find()


def _trio_token() -> Any:
    if "trio" in sys.modules:
        with contextlib.suppress(RuntimeError, AttributeError):
            return sys.modules["trio"].lowlevel.current_trio_token()
    return None


def is_asyncio(loop: Any) -> bool:
    return hasattr(loop, "create_future")


def has_stopped(loop: Any) -> bool:
    """A loop can be stopped with its tasks unfinished, and tell nobody."""
    return loop is UNKNOWN_LOOP or (is_asyncio(loop) and not loop.is_running())


def is_closed(loop: Any) -> bool:
    return is_asyncio(loop) and loop.is_closed()


def cannot_sleep(loop: Any) -> bool:
    """Whether a caller is under an unknown scheduler, or would block an event loop by sleeping."""
    return loop is UNKNOWN_LOOP or (loop is None and (_asyncio_loop() or _trio_token()) is not None)


class Signal:
    """Any thread may `set` it. A wait lasts `timeout` seconds at most, and returns whether it timed out."""

    timeout = math.inf

    def set(self) -> None:
        """Nothing can sleep under an unknown scheduler, so this class has nobody to wake."""

    def wait(self) -> bool:
        raise NotImplementedError

    async def wait_async(self) -> bool:
        raise NotImplementedError


def signal_for(loop: Any) -> Signal:
    if loop is None:
        return _ThreadSignal()
    if loop is UNKNOWN_LOOP:
        return Signal()
    return _AsyncioSignal(loop) if is_asyncio(loop) else _TrioSignal(loop)


class Pause(Signal):
    """A sleep, for steps that do not know whether a thread or a task is carrying them out."""

    def __init__(self, seconds: float) -> None:
        self.timeout = seconds

    def wait(self) -> bool:
        return self._signal(None).wait()

    async def wait_async(self) -> bool:
        return await self._signal(running_loop()).wait_async()

    def _signal(self, loop: Any) -> Signal:
        signal = signal_for(loop)
        signal.timeout = self.timeout
        return signal


class _ThreadSignal(Signal):
    def __init__(self) -> None:
        self._gate = threading.Lock()
        self._gate.acquire()

    def set(self) -> None:
        with contextlib.suppress(RuntimeError):  # it is set already
            self._gate.release()

    def wait(self) -> bool:
        return not self._gate.acquire(timeout=self.timeout if self.timeout < threading.TIMEOUT_MAX else -1)


class _AsyncioSignal(Signal):
    def __init__(self, loop: Any) -> None:
        self._loop = loop
        self._future = loop.create_future()

    def set(self) -> None:
        with contextlib.suppress(RuntimeError):  # the waiter's loop is closed
            if _asyncio_loop() is self._loop:
                self._end_wait(False)
            else:
                self._loop.call_soon_threadsafe(self._end_wait, False)

    async def wait_async(self) -> bool:
        timer = (
            None if self.timeout == math.inf else self._loop.call_later(self.timeout, self._end_wait, True)
        )
        try:
            return bool(await self._future)
        finally:
            self._future = self._loop.create_future()
            if timer is not None:
                timer.cancel()

    def _end_wait(self, timed_out: bool) -> None:
        if not self._future.done():
            self._future.set_result(timed_out)


class _TrioSignal(Signal):
    def __init__(self, token: Any) -> None:
        self._trio = sys.modules["trio"]
        self._token = token
        self._event = self._trio.Event()

    def set(self) -> None:
        with contextlib.suppress(self._trio.RunFinishedError):
            self._token.run_sync_soon(lambda: self._event.set())

    async def wait_async(self) -> bool:
        with self._trio.move_on_after(self.timeout) as scope:
            await self._event.wait()
        self._event = self._trio.Event()
        return bool(scope.cancelled_caught)
