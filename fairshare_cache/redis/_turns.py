"""The queue in which threads and greenlets wait for a connection. No interrupt can lose a turn.

There is no count to keep right. A caller has a turn while it is among the first in a list, which it joins
and leaves in single steps. An interrupt can lose only a wake-up, so waiters also look for themselves.
"""

import threading
from collections.abc import Awaitable, Callable
from typing import Final, TypeVar

from ._health import NotTriedError

T = TypeVar("T")

SECONDS_BETWEEN_LOOKS: Final = 0.5


class StuckQueueError(NotTriedError):
    """No turn has ended for far longer than a request may take."""


class Turns:
    def __init__(self, bound: int, patience: float) -> None:
        self._bound = bound
        self._patience = patience
        self._tickets: list[object] = []
        self._bells: dict[object, threading.Lock] = {}

    async def run(self, work: Callable[[], Awaitable[T]]) -> T:
        tickets, ticket = self._tickets, object()
        try:
            tickets.append(ticket)
            if len(tickets) > self._bound:
                self._wait(ticket)
            return await work()
        finally:
            tickets.remove(ticket)  # first, and not in a method: a signal can raise as a function starts
            if self._bells:
                self._bells.pop(ticket, None)
                self._wake()

    def _wait(self, ticket: object) -> None:
        bell = threading.Lock()
        bell.acquire()
        self._bells[ticket] = bell
        pause = min(SECONDS_BETWEEN_LOOKS, self._patience / 2)
        last, waited = None, 0.0  # not by the clock, which runs on while the whole process stands still
        while ticket not in (holders := self._tickets[: self._bound]):
            if holders != last:
                last, waited = holders, 0.0
            elif waited >= self._patience:
                raise StuckQueueError(
                    f"no connection has come free for {self._patience:g} seconds. A credential provider may "
                    "be stuck, or a signal handler may be using the cache in the middle of another call"
                )
            bell.acquire(timeout=pause)
            waited += pause

    def _wake(self) -> None:
        for ticket in self._tickets[: self._bound]:
            if (bell := self._bells.pop(ticket, None)) is not None:
                bell.release()
