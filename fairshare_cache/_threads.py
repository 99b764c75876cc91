"""Starting the threads that no exit waits for."""

import sys
import threading
from collections.abc import Callable


def start_daemon(name: str, target: Callable[..., object], *args: object) -> threading.Thread | None:
    """Return None if no more threads can be had, or the interpreter is ending."""
    if sys.is_finalizing():  # on Python 3.11, `start` would wait for ever
        return None
    thread = threading.Thread(target=target, args=args, name=name, daemon=True)
    callers_own = sys.exception()
    try:
        thread.start()
    except RuntimeError as error:
        # An interrupt in the wait for the thread can make `threading` fail over its own lock.
        if error.__context__ is not None and error.__context__ is not callers_own:
            raise error.__context__ from None
        return None
    return thread
