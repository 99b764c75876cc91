"""Living in a process: locks that no signal can leave held, threads that no exit waits for, and forks.

From Python 3.13, a signal in a loop that has a condition can skip the exit of the `with` around it. So under
a lock, such a loop goes in a function of its own.
"""

import _thread
import os
import sys
import threading
from collections.abc import Callable
from contextvars import Context
from typing import TYPE_CHECKING, Any, Final


class QuickLock:
    """An `RLock` with its methods bound in advance, since binding them is half the cost of a `with`."""

    __slots__ = ("__enter__", "__exit__", "_lock")

    if TYPE_CHECKING:

        def __enter__(self) -> bool: ...
        def __exit__(self, *error: object) -> None: ...

    def __init__(self, lock: Any) -> None:
        self._lock = lock
        self.__enter__, self.__exit__ = lock.__enter__, lock.__exit__  # type: ignore[method-assign]

    def is_free(self) -> bool:
        """Whether no thread holds it just now, not even this one."""
        if self._lock._is_owned():
            return False
        try:
            return self._lock.acquire(blocking=False)  # type: ignore[no-any-return]
        finally:
            try:  # without asking first, since a signal could come between the answer and the release
                self._lock.release()
            except RuntimeError:
                pass


class CarefulLock(QuickLock):
    """Python 3.14 runs signal handlers as an `__enter__` in C returns, when `with` does not yet guard it."""

    __slots__ = ()

    def __init__(self, lock: Any) -> None:
        self._lock = lock
        self.__exit__ = lock.__exit__  # type: ignore[method-assign]

    def __enter__(self) -> bool:
        try:
            return self._lock.acquire()  # type: ignore[no-any-return]
        except BaseException:
            try:
                self._lock.release()
            except RuntimeError:  # it was still waiting
                pass
            raise


# Compiled code runs no handlers, and so only compiled modules may take a `QuickLock` on Python 3.14.
Lock: Final = CarefulLock if sys.version_info >= (3, 14) else QuickLock


def bare_lock() -> QuickLock:
    """For code that never waits under it. gevent's own lock is written in Python, so a signal can leak it."""
    return Lock(_thread.RLock())


def start_daemon(name: str, target: Callable[..., object], *args: object) -> threading.Thread | None:
    """Return None if no more threads can be had, or the interpreter is ending."""
    if sys.is_finalizing():  # on Python 3.11, `start` would wait for ever
        return None
    # It may outlive the request that starts it, so it must not inherit that request's context.
    options: dict[str, Any] = {"context": Context()} if sys.version_info >= (3, 14) else {}
    thread = threading.Thread(target=target, args=args, name=name, daemon=True, **options)
    callers_own = sys.exception()
    try:
        thread.start()
    except RuntimeError as error:
        # An interrupt in the wait for the thread can make `threading` fail over its own lock.
        if error.__context__ is not None and error.__context__ is not callers_own:
            raise error.__context__ from None
        return None
    return thread


_after_fork: list[Callable[[], object]] = []


def after_fork(function: Callable[[], object]) -> Callable[[], object]:
    """Have it called in each child, where only the forking thread lives on."""
    _after_fork.append(function)
    return function


def _in_child() -> None:
    for function in _after_fork:
        function()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_in_child)
