"""Renewing the leases of loads for as long as they run. Most end first, and then nothing is sent."""

import asyncio
import threading
import time
import weakref
from collections.abc import Callable
from typing import Final, Protocol, TypeAlias

from .._core.backend import Driver, Steps
from .._core.process import after_fork, start_daemon
from .._loading.steps import run

RENEWALS_PER_LEASE: Final = 3  # so that one may fail
LONGEST_SLEEP: Final = 0.1  # and so how long the thread outlives the last load
_THREAD_NAME: Final = "fairshare-cache leases"

Renew: TypeAlias = Callable[[], Steps[None]]


class Renewer(Protocol):
    def start(self, token: bytes, renew: Renew) -> None: ...

    def stop(self, token: bytes) -> None:
        """It may be called from any thread, and for a token that was never started."""


def renewer_for(driver: Driver, lease: float) -> Renewer:
    return (_OnTheLoop if driver.is_async else _InAThread)(driver, lease / RENEWALS_PER_LEASE)


class _OnTheLoop:
    def __init__(self, driver: Driver, seconds: float) -> None:
        self._driver = driver
        self._seconds = seconds
        self._timers: dict[bytes, asyncio.TimerHandle] = {}

    def start(self, token: bytes, renew: Renew) -> None:
        self._timers[token] = asyncio.get_running_loop().call_later(self._seconds, self._renew, token, renew)

    def stop(self, token: bytes) -> None:
        if timer := self._timers.pop(token, None):
            timer.cancel()

    def _renew(self, token: bytes, renew: Renew) -> None:
        if token in self._timers:  # cancelling from another thread can come too late
            self._driver.run_in_background(renew())
            self.start(token, renew)


class _InAThread:
    """One thread serves all of a cache's loads, and there is none while it has none."""

    def __init__(self, driver: Driver, seconds: float) -> None:
        self._driver = driver
        self._seconds = seconds
        self.reset()
        _threaded.add(self)

    def reset(self) -> None:
        self._due: dict[bytes, tuple[list[float], Renew]] = {}
        self._thread_exists = threading.Lock()

    def start(self, token: bytes, renew: Renew) -> None:
        self._due[token] = [time.monotonic() + self._seconds], renew
        self._see_to_thread()

    def stop(self, token: bytes) -> None:
        self._due.pop(token, None)

    def _see_to_thread(self) -> None:
        # Only the thread takes the lock, since no signal interrupts it. If none can be had, leases run out.
        if not self._thread_exists.locked():
            start_daemon(_THREAD_NAME, self._work)

    def _work(self) -> None:
        if not self._thread_exists.acquire(blocking=False):
            return
        try:
            while True:
                time.sleep(min(self._seconds / 4, LONGEST_SLEEP))
                if not self._due:
                    break
                self._renew_those_due()
        finally:
            self._thread_exists.release()
        if self._due:  # a load that started just now found this thread still there
            self._see_to_thread()

    def _renew_those_due(self) -> None:
        for due, renew in self._due.copy().values():
            if due[0] <= time.monotonic():
                due[0] = time.monotonic() + self._seconds
                run(renew(), self._driver, optional=True)


_threaded: Final["weakref.WeakSet[_InAThread]"] = weakref.WeakSet()


@after_fork
def _start_afresh() -> None:
    """The parent's loads are not the child's."""
    for renewer in _threaded:
        renewer.reset()
