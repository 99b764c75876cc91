"""The errors that the package raises besides the built-in ones, and where its warnings point."""

import sys
from collections.abc import Callable, Hashable
from typing import Any


class NoRoomError(ValueError):
    """A value cannot fit: it is larger than its tenant's limit, or than the room outside others' reserves."""


class TenantError(Exception):
    """The tenant is missing or wrong.

    It is neither a `ValueError` nor a `KeyError`, because cachetools' decorators swallow those.
    """


class BusyError(Exception):
    """A tenant got no slot: too many of its callers were waiting already, or this one waited too long."""

    def __init__(self, message: str = "", tenant: Hashable = None) -> None:
        super().__init__(message)
        self.tenant = tenant


class UnhashableTenantError(TenantError, TypeError):
    """Also a `TypeError`, which is what any mapping raises for a key that holds such a tenant."""


def raise_unless_it_recurs(error: Exception, action: Callable[..., object], *arguments: object) -> None:
    """Call this before swallowing an error. A signal's handler, such as Celery's, may have raised it."""
    try:
        action(*arguments)
    except Exception as second:
        if type(second) is type(error):
            return
    raise error


def is_from_signal_handler(error: BaseException) -> bool:
    """A handler is called with the frame that it interrupts."""
    outer = error.__traceback__
    while outer is not None and (inner := outer.tb_next) is not None:
        for value in list(inner.tb_frame.f_locals.values()):
            if value is outer.tb_frame or (type(value) is tuple and value and value[-1] is outer.tb_frame):
                return True
        outer = inner
    return False


def logger() -> Any:
    import logging  # slow to import, and seldom needed

    return logging.getLogger("fairshare_cache")


def level_of_caller() -> int:
    """The `stacklevel` at which a warning points to the nearest frame outside this package."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("fairshare_cache."):
        level, frame = level + 1, frame.f_back
    return level
