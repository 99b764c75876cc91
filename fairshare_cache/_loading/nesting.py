"""Which call runs within which, and what each sleeping call holds up, so that deadlocks can be seen.

Only waits between cached calls can be seen. A cycle through anything else ends with a takeover.
"""

import threading
from collections.abc import Hashable
from contextvars import ContextVar
from typing import Any

from .._core.backend import Ticket

innermost: ContextVar["Call | None"] = ContextVar("innermost", default=None)
"""The call within whose body this code runs. Tasks that a body starts inherit it, as does `to_thread`."""

# Compiled code would bind each anew at every call.
_get_innermost, _set_innermost, _reset_innermost = innermost.get, innermost.set, innermost.reset


class Call:
    """A call that the wrapper could not answer by itself."""

    __slots__ = (
        *("arguments", "first_read", "in_background", "loop", "marker", "outer", "queued"),
        *("request", "running", "signal", "steps", "thread", "tickets", "unanswered"),
    )

    unanswered: int  # set along with `signal`: how many of its keys have yet to make progress
    first_read: tuple[Any, int]  # of a local copy, in the run with that `marker`. Only Redis sets it

    def __init__(self, loop: Any) -> None:
        self.set_up(loop)

    def set_up(self, loop: Any) -> None:
        """Calling `__new__` and then this is quicker than calling the class."""
        # The wrapper sets this to None as it leaves, which no interrupt can prevent.
        self.tickets: list[Ticket] | None = None
        self.arguments: Any = None  # if its refreshes go to the background
        self.in_background = False
        self.steps: Any = None  # what the wrapper is to carry out next
        self.thread = threading.get_ident()  # looked up each time, since gevent may patch it at any time
        self.loop = loop  # None if the body is synchronous
        self.signal: Any = None  # while it sleeps
        self.running = False  # whether it is in the body, or is to enter it now
        self.outer: Call | None = None  # the call within whose body this one runs
        self.marker: Any = None
        self.request: Any = None  # for a slot, if its function has `max_loads`
        self.queued: Any = None  # the requests that hold it up: its own, or those made within its body

    def enter_body(self) -> None:
        self.running, self.arguments = True, None  # a task that the body starts may keep this call for ever
        self.outer = _get_innermost()
        self.marker = _set_innermost(self)

    def leave_body(self) -> None:
        marker, self.marker, self.running = self.marker, None, False
        # Finished calls are dropped, or a task that starts its own successor would keep them all.
        while self.outer is not None and not self.outer.running:
            self.outer = self.outer.outer
        if marker is not None:
            try:
                _reset_innermost(marker)
            except ValueError:  # an abandoned task is being collected, in some other context
                pass
        if self.request is not None:
            self.release_slot()

    def release_slot(self) -> None:
        self.request.release()
        self.request = None

    def holds_up(self) -> set[Hashable]:
        """What stops if it sleeps: the bodies that it is within, its thread's stack, and perhaps its loop."""
        held_up: set[Hashable] = {("stack", self.thread)}
        if self.loop is None:
            held_up.add(("loop", self.thread))
        outer = innermost.get()
        while outer is not None:
            held_up.add(outer)
            outer = outer.outer
        return held_up

    def needs(self) -> tuple[Hashable, ...]:
        """What must not be held up, if it is to go on."""
        return self, ("stack" if self.loop is None else "loop", self.thread)
