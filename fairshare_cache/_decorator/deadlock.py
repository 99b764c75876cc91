"""Who waits for which load, so that no caller joins one that is waiting for it.

Only waits between cached calls can be seen. A cycle through anything else ends with a takeover.
"""

from collections import Counter
from collections.abc import Hashable
from contextvars import ContextVar

from .._backend import Call

innermost: ContextVar[Call | None] = ContextVar("innermost", default=None)
"""The call within whose body this code runs. Tasks that a body starts inherit it, as does `to_thread`."""


def enter_body(call: Call) -> None:
    call.running = True
    call.outer = innermost.get()
    call.marker = innermost.set(call)


def leave_body(call: Call) -> None:
    marker, call.marker, call.running = call.marker, None, False
    # Finished calls are dropped, or a task that starts its own successor would keep them all.
    while call.outer is not None and not call.outer.running:
        call.outer = call.outer.outer
    try:
        innermost.reset(marker)
    except ValueError:  # an abandoned task is being collected, in some other context
        pass


def held_up_by(call: Call) -> set[Hashable]:
    """What stops if a call waits: the bodies that it is within, its thread's stack, and perhaps its loop."""
    held_up: set[Hashable] = {("stack", call.thread)}
    if call.loop is None:
        held_up.add(("loop", call.thread))
    outer = innermost.get()
    while outer is not None:
        held_up.add(outer)
        outer = outer.outer
    return held_up


class Waits:
    """The leaders that are being waited for, listed under everything that each wait holds up."""

    def __init__(self) -> None:
        self.leaders: dict[Hashable, Counter[Call]] = {}

    def add(self, held_up: set[Hashable], leader: Call) -> None:
        for each in held_up:
            self.leaders.setdefault(each, Counter())[leader] += 1

    def remove(self, held_up: set[Hashable], leader: Call) -> None:
        for each in held_up:
            leaders = self.leaders.get(each, Counter())
            leaders[leader] -= 1
            if leaders[leader] <= 0:
                del leaders[leader]
            if not leaders:
                self.leaders.pop(each, None)

    def would_deadlock(self, held_up: set[Hashable], first: Call) -> bool:
        pending, seen = [first], {first}
        while pending:
            for run in pending.pop().crowd.runs:
                for needed in run, ("stack" if run.loop is None else "loop", run.thread):
                    if needed in held_up:
                        return True
                    unseen = set(self.leaders.get(needed, ())) - seen
                    seen |= unseen
                    pending += unseen
        return False
