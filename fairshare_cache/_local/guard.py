# cython: binding=True
"""Keeping a cache's bookkeeping whole among threads, finalizers, interrupts and forks.

A signal can cut a change short anywhere, and so can a fork by another thread. The change then only sets
`damaged`, which takes no call and so cannot itself be interrupted. Whoever takes the lock next repairs the
cache from its table and its settings, which are right at every moment. See `Contents`.
"""

import functools
import threading
import weakref
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeAlias, TypeVar

from .._core.errors import logger, raise_unless_it_recurs
from .._core.keys import unpinned
from .._core.process import Lock, QuickLock, after_fork
from .._core.stats import Cause
from .contents import Contents, is_intact
from .flights import Flights
from .records import COMPILED, Entry

Listener: TypeAlias = Callable[[Any, Any, Cause], object]
G = TypeVar("G", bound="Guarded")
P = ParamSpec("P")
R = TypeVar("R")


class Guarded:
    def __init__(self, contents: Contents, listeners: list[Listener]) -> None:
        self.lock = _new_lock()
        self.busy = False  # whether a change has begun and not ended
        self.damaged = False  # whether that change was cut short, and so never will end
        self.postponed: list[Callable[[], object]] = []
        self.contents = contents
        contents.reports_evictions = bool(listeners)
        self.listeners = listeners
        self.recorder: Any = None  # a `Recorder`, whose module is slow to import
        self.flights = Flights()
        _everything_guarded.add(self)

    def repair(self) -> bool:
        """Call this on taking the lock. Return whether there was a change that had been cut short."""
        if not self.damaged:
            return False
        try:
            self.damaged = False  # still busy, which holds off finalizers
            self.contents.rebuild()
            self.busy = False
        except BaseException:
            self.damaged = True
            raise
        return True

    def locked(self, action: Callable[[], R]) -> R:
        """Run under the lock, with the bookkeeping whole, something that does not change it."""
        with self.lock:
            self.repair()
            return action()

    def announce(self, removed: list[tuple[Entry, Cause]]) -> None:
        """Do what had to wait for the lock to be released."""
        for listener in self.listeners:
            for entry, cause in removed:
                key = unpinned(entry.key)
                try:
                    listener(key, entry.value, cause)
                except Exception:
                    logger().exception("a removal callback failed")
        if (recorder := self.recorder) is not None:
            for entry, cause in removed:
                if cause is Cause.DELETED and is_intact(entry):
                    recorder.remove(unpinned(entry.owner.name), unpinned(entry.key))
        if self.postponed:
            self._make_postponed_changes()

    def _make_postponed_changes(self) -> None:
        changes: list[Callable[[], object]] = []
        made = 0
        try:
            with self.lock:
                if self.busy and not self.repair():
                    return
                changes, self.postponed = self.postponed, []
            for change in changes:
                try:
                    change()
                except Exception as error:
                    made += 1
                    raise_unless_it_recurs(error, change)
                    logger().exception("a change that a finalizer made to the cache failed")
                else:
                    made += 1
        finally:
            self.postponed[:0] = changes[made:]  # what an interrupt left undone

    def run_without_blocking(self, change: Callable[[], object]) -> None:
        """Make a change from a finalizer now if that is safe, and otherwise along with the next one.

        A finalizer's thread may hold any lock: this one, another cache's, or one that a listener takes.
        """
        self.postponed.append(change)
        if not self.listeners and self.lock.is_free():
            self.announce([])


def exclusive(method: Callable[Concatenate[G, P], R]) -> Callable[Concatenate[G, P], R | None]:
    """Run a method that changes the bookkeeping under the lock, and then the callbacks outside it.

    The garbage collector can run a finalizer in the middle of such a change. If the finalizer uses
    the cache, its own change returns None and is put off until this one is complete.
    """

    @functools.wraps(method)
    def run(self: G, /, *args: P.args, **kwargs: P.kwargs) -> R | None:
        with self.lock:
            if self.busy and not self.repair():
                self.postponed.append(functools.partial(run, self, *args, **kwargs))
                return None
            try:
                self.busy = True
                result = method(self, *args, **kwargs)
            except BaseException:
                self.damaged = True
                raise
            self.busy = False
            removed, self.contents.removed = self.contents.removed, []
        self.announce(removed)
        return result

    return run


def _new_lock() -> QuickLock:
    return (QuickLock if COMPILED else Lock)(threading.RLock())


_everything_guarded: weakref.WeakSet[Guarded] = weakref.WeakSet()


@after_fork
def _start_afresh() -> None:
    """Only the forking thread lives on in the child, so the others' locks and loads would never end."""
    everything = list(_everything_guarded)
    for guarded in everything:
        guarded.lock, guarded.damaged = _new_lock(), guarded.busy
    for guarded in everything:
        guarded.flights.retire_where(lambda flight: True)
