"""Waiting for another caller's load, from a thread, an asyncio task or a trio task."""

import contextlib
import enum
import sys
import threading
from collections.abc import Callable
from types import TracebackType
from typing import Any, Final, NamedTuple

from .._local.flights import Flight
from .deadlock import waiting_for

# A loop can be stopped with its tasks unfinished, or be blocked on one of its waiters, and tell nobody.
# Waiters on other loops look this often, and give up on one that stays silent for so many looks.
STALL_CHECK_SECONDS: Final = 0.1
SILENT_CHECKS: Final = 10

UNKNOWN_LOOP: Final = object()


class Result(NamedTuple):
    value: Any
    error: BaseException | None = None
    traceback: TracebackType | None = None


class Advice(enum.Enum):
    """What a waiter that gets no result should do."""

    RETRY = "look again, and lead the next load if nobody does"
    TAKE_OVER = "the leader may never finish, so retire its flight and retry"
    GO_ALONE = "waiting could deadlock, so run the body without storing the result"


class Waiter:
    __slots__ = ("outcome", "wake")

    def __init__(self, wake: Callable[[], object]) -> None:
        self.wake = wake
        self.outcome: Result | Advice = Advice.RETRY


def deliver(flight: Flight, outcome: Result | Advice) -> None:
    """Wake the waiters of a flight that is `done`. The flight itself keeps no result."""
    for waiter in list(flight.waiters):
        waiter.outcome = outcome
        waiter.wake()
        flight.waiters.pop(waiter, None)  # its loop may be closed, so that it never leaves by itself


def running_loop() -> Any:
    """Return the asyncio loop or trio token of the calling task, importing neither library."""
    asyncio = sys.modules.get("asyncio")
    loop = None if asyncio is None else asyncio._get_running_loop()
    if asyncio is not None and loop is not None and asyncio.current_task(loop) is not None:
        return loop
    if "trio" in sys.modules:
        with contextlib.suppress(RuntimeError):
            return sys.modules["trio"].lowlevel.current_trio_token()
    return UNKNOWN_LOOP


def wait(flight: Flight) -> Result | Advice:
    gate = threading.Lock()
    gate.acquire()
    waiter = Waiter(gate.release)
    with waiting_for(flight, blocking=True) as safe:
        if not safe:
            return Advice.GO_ALONE
        # The leader sets `done` and then reads `waiters`, so one of us sees the other.
        flight.waiters[waiter] = None
        try:
            if not flight.done:
                gate.acquire()
        finally:
            flight.waiters.pop(waiter, None)
    return waiter.outcome


async def wait_async(flight: Flight, loop: Any) -> Result | Advice:
    if _stalled(flight):
        return Advice.TAKE_OVER
    nested = flight.loop is not loop and flight.thread == threading.get_ident()
    if loop is UNKNOWN_LOOP or nested:
        return Advice.GO_ALONE
    signal = _AsyncioSignal(loop) if hasattr(loop, "create_future") else _TrioSignal(loop)
    waiter = Waiter(signal.set)
    with waiting_for(flight, blocking=False) as safe:
        if not safe:
            return Advice.GO_ALONE
        flight.waiters[waiter] = None
        try:
            pulse = _Pulse(flight.loop)
            timeout = None if flight.loop is loop else STALL_CHECK_SECONDS
            if not flight.done:
                while not await signal.wait(timeout):
                    if not flight.done and _stalled(flight):
                        return Advice.TAKE_OVER
                    if not flight.done and pulse.is_silent():
                        return Advice.GO_ALONE
        finally:
            flight.waiters.pop(waiter, None)
    return waiter.outcome


def _stalled(flight: Flight) -> bool:
    loop = flight.loop
    return loop is UNKNOWN_LOOP or (hasattr(loop, "is_running") and not loop.is_running())


class _Pulse:
    """Asks another thread's loop for a sign of life, and counts the checks that pass without one."""

    def __init__(self, loop: Any) -> None:
        self._loop = loop
        self._unanswered = 0

    def is_silent(self) -> bool:
        self._unanswered += 1
        if self._unanswered == 1:
            call_soon = getattr(self._loop, "call_soon_threadsafe", None) or self._loop.run_sync_soon
            with contextlib.suppress(RuntimeError):  # it has ended
                call_soon(setattr, self, "_unanswered", 0)
        return self._unanswered > SILENT_CHECKS


class _AsyncioSignal:
    def __init__(self, loop: Any) -> None:
        self._asyncio = sys.modules["asyncio"]
        self._loop = loop
        self._future = loop.create_future()

    def set(self) -> None:
        with contextlib.suppress(RuntimeError):  # the waiter's loop is closed
            if self._asyncio._get_running_loop() is self._loop:
                self._set_here()
            else:
                self._loop.call_soon_threadsafe(self._set_here)

    def _set_here(self) -> None:
        if not self._future.done():
            self._future.set_result(None)

    async def wait(self, timeout: float | None) -> bool:
        if timeout is None:
            await self._future
        else:
            await self._asyncio.wait([self._future], timeout=timeout)
        return bool(self._future.done())


class _TrioSignal:
    def __init__(self, token: Any) -> None:
        self._trio = sys.modules["trio"]
        self._token = token
        self._event = self._trio.Event()

    def set(self) -> None:
        with contextlib.suppress(self._trio.RunFinishedError):
            self._token.run_sync_soon(self._event.set)

    async def wait(self, timeout: float | None) -> bool:
        with self._trio.move_on_after(float("inf") if timeout is None else timeout):
            await self._event.wait()
        return bool(self._event.is_set())
