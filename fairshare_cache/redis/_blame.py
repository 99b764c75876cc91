"""Whose an exception is, when it comes out of redis-py. Its type does not say, but its traceback does."""

from traceback import walk_tb
from typing import Final

import redis

from .._core.errors import is_from_signal_handler

_PROVIDERS_METHODS: Final = ("get_credentials", "get_credentials_async")
_GREENLET_LIBRARIES: Final = ("gevent", "greenlet", "eventlet")


def interrupt_behind(error: BaseException, callers_own: BaseException | None) -> BaseException | None:
    """What a signal handler raised. redis-py takes a handler's `TimeoutError` for the socket's."""
    link: BaseException | None = error
    while link is not None and link is not callers_own:
        if is_from_signal_handler(link):
            return link
        link = link.__context__
    return None


def providers_fault(error: BaseException) -> redis.RedisError | None:
    """The fault to report, if the error is a credential provider's."""
    names = (frame.f_code.co_name for frame, _ in walk_tb(error.__traceback__))
    if not isinstance(error, Exception) or not any(name in _PROVIDERS_METHODS for name in names):
        return None
    fault = redis.AuthenticationError(f"the credential provider raised {type(error).__name__}: {error}")
    fault.__cause__ = error
    return fault


def may_leave_a_reply(error: BaseException) -> bool:
    """redis-py cleans up after its own errors, and wherever it waits, which is where greenlets stop."""
    library = type(error).__module__.partition(".")[0]
    return library != "redis" and library not in _GREENLET_LIBRARIES
