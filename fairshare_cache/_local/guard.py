# cython: binding=True
"""Keeping a cache's bookkeeping whole among threads, finalizers, interrupts and forks."""

import functools
import os
import weakref
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeAlias, TypeVar

from .._keys import unpinned
from .._stats import Cause
from .contents import Contents, is_intact
from .flights import Flights
from .lock import Lock
from .records import Entry

Listener: TypeAlias = Callable[[Any, Any, Cause], object]
G = TypeVar("G", bound="Guarded")
P = ParamSpec("P")
R = TypeVar("R")


class Guarded:
    def __init__(self, contents: Contents, listeners: list[Listener]) -> None:
        self.lock = Lock()
        self.busy = False  # whether the thread that holds the lock is in the middle of a change
        self.postponed: list[Callable[[], object]] = []
        self.contents = contents
        contents.reports_evictions = bool(listeners)
        self.listeners = listeners
        self.recorder: Any = None  # a `Recorder`, whose module is slow to import
        self.flights = Flights()
        _everything_guarded.add(self)

    def announce(self, removed: list[tuple[Entry, Cause]]) -> None:
        """Do what had to wait for the lock to be released."""
        for listener in self.listeners:
            for entry, cause in removed:
                try:
                    listener(unpinned(entry.key), entry.value, cause)
                except Exception:
                    _log_error("a removal callback failed")
        if (recorder := self.recorder) is not None:
            for entry, cause in removed:
                if cause is Cause.DELETED and is_intact(entry):
                    recorder.remove(unpinned(entry.owner.name), unpinned(entry.key))
        if self.postponed:
            with self.lock:
                if self.busy:
                    return
                postponed, self.postponed = self.postponed, []
            for change in postponed:
                try:
                    change()
                except Exception:
                    _log_error("a change that a finalizer made to the cache failed")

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
            if self.busy:
                self.postponed.append(functools.partial(run, self, *args, **kwargs))
                return None
            try:
                self.busy = True
                result = method(self, *args, **kwargs)
            except BaseException:
                self.contents.rebuild()
                raise
            finally:
                self.busy = False
            removed, self.contents.removed = self.contents.removed, []
        self.announce(removed)
        return result

    return run


def _log_error(message: str) -> None:
    import logging  # slow to import, and seldom needed

    logging.getLogger("fairshare_cache").exception(message)


_everything_guarded: weakref.WeakSet[Guarded] = weakref.WeakSet()


def _after_fork() -> None:
    """Only the forking thread lives on in the child, so the others' locks and loads would never end."""
    everything = list(_everything_guarded)
    for guarded in everything:
        guarded.lock = Lock()
    for guarded in everything:
        guarded.flights.retire_where(lambda flight: True)
        if guarded.busy:
            guarded.contents.rebuild()
            guarded.busy = False


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
