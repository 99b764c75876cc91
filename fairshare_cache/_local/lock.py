"""The lock of a cache."""

import sys
import threading
from typing import TYPE_CHECKING, Final

from .records import COMPILED


class QuickLock:
    """An `RLock` with its methods bound in advance, since binding them is half the cost of a `with`."""

    __slots__ = ("__enter__", "__exit__", "_lock")

    if TYPE_CHECKING:

        def __enter__(self) -> bool: ...
        def __exit__(self, *error: object) -> None: ...

    def __init__(self) -> None:
        self._lock = lock = threading.RLock()
        self.__enter__, self.__exit__ = lock.__enter__, lock.__exit__  # type: ignore[assignment, method-assign]

    def is_free(self) -> bool:
        """Whether no thread holds it just now, not even this one."""
        if self._lock._is_owned():  # type: ignore[attr-defined]
            return False
        try:
            return self._lock.acquire(blocking=False)
        finally:
            try:  # without asking first, since a signal could come between the answer and the release
                self._lock.release()
            except RuntimeError:
                pass


class CarefulLock(QuickLock):
    """Python 3.14 runs signal handlers as an `__enter__` in C returns, when `with` does not yet guard it."""

    __slots__ = ()

    def __init__(self) -> None:
        self._lock = lock = threading.RLock()
        self.__exit__ = lock.__exit__  # type: ignore[assignment, method-assign]

    def __enter__(self) -> bool:
        try:
            return self._lock.acquire()
        except BaseException:
            try:
                self._lock.release()
            except RuntimeError:  # it was still waiting
                pass
            raise


# Compiled code runs no handlers, and so only compiled modules may take a `QuickLock` on Python 3.14.
Lock: Final = CarefulLock if sys.version_info >= (3, 14) and not COMPILED else QuickLock
