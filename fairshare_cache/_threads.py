"""Starting the threads that no exit waits for."""

import sys
import threading
from collections.abc import Callable


def start_daemon(name: str, target: Callable[..., object], *args: object) -> threading.Thread | None:
    """Return None if no more threads can be had, or the interpreter is ending."""
    if sys.is_finalizing():  # on Python 3.11, `start` would wait for ever
        return None
    thread = threading.Thread(target=target, args=args, name=name, daemon=True)
    try:
        thread.start()
    except RuntimeError:
        return None
    return thread
