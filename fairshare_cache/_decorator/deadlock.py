"""Who waits for which load, so that no caller joins one that is waiting for it."""

import contextlib
import os
import threading
from collections import Counter
from collections.abc import Hashable, Iterator
from contextvars import ContextVar, Token

from .._local.flights import Flight

leading: ContextVar[tuple[Flight, ...]] = ContextVar("leading", default=())
"""The loads that this code runs within. Tasks that a body starts inherit it, as does `to_thread`."""

_lock = threading.RLock()
# A wait is listed under everything that it holds up: those loads, and a thread's stack or event loop.
_waits: dict[Hashable, Counter[Flight]] = {}


def start_leading(flight: Flight) -> Token[tuple[Flight, ...]]:
    # Finished loads are dropped, or a task that starts its own successor would keep them all.
    return leading.set((*[each for each in leading.get() if not each.done], flight))


def stop_leading(token: Token[tuple[Flight, ...]]) -> None:
    try:
        leading.reset(token)
    except ValueError:  # an abandoned task is being collected, in some other context
        pass


@contextlib.contextmanager
def waiting_for(flight: Flight, *, blocking: bool) -> Iterator[bool]:
    """Yield whether it is safe to wait for a load. `blocking` says that the wait stops the whole thread."""
    thread = threading.get_ident()
    held_up: set[Hashable] = {("stack", thread), *leading.get()}
    if blocking:
        held_up.add(("loop", thread))
    with _lock:
        waits = _waits
        safe = not _depends_on(flight, held_up)
        if safe:
            for each in held_up:
                waits.setdefault(each, Counter())[flight] += 1
    try:
        yield safe
    finally:
        if safe:
            with _lock:
                for each in held_up:
                    targets = waits[each]
                    targets[flight] -= 1
                    if not targets[flight]:
                        del targets[flight]
                    if not targets:
                        del waits[each]


def _depends_on(first: Flight, held_up: set[Hashable]) -> bool:
    pending, seen = [first], {first}
    while pending:
        flight = pending.pop()
        if flight.done:
            continue
        for needed in flight, ("stack" if flight.loop is None else "loop", flight.thread):
            if needed in held_up:
                return True
            unseen = set(_waits.get(needed, ())) - seen
            seen |= unseen
            pending += unseen
    return False


def _after_fork() -> None:
    global _lock, _waits
    _lock, _waits = threading.RLock(), {}


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
