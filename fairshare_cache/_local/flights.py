"""Loads in flight. The cache keeps them, so that any invalidation can beat them."""

from collections.abc import Callable, Hashable
from typing import Any

from .scope import Scope


class Flight:
    """One run of a function's body, which other callers with the same key wait for."""

    __slots__ = ("current", "done", "key", "loop", "scope", "thread", "waiters")

    def __init__(self, key: tuple[Hashable, ...], scope: Scope, thread: int, loop: Any) -> None:
        self.key = key  # the tenant comes first
        self.scope = scope
        self.thread = thread
        self.loop = loop  # None if the body is synchronous
        self.current = True  # whether calls may still join it, and its result be stored
        self.done = False
        self.waiters: dict[Any, None] = {}


class Flights(dict[Hashable, Flight]):
    """The current flights by key. They are added with `setdefault`, and retired under the owner's lock."""

    def retire(self, flight: Flight) -> None:
        # One that is not current may still be listed, if an interrupt or a fork cut this short.
        was_current, flight.current = flight.current, False
        try:
            listed = self.get(flight.key) is flight
        except Exception:  # the body changed an argument so that it no longer hashes
            listed = False
        if listed:
            self.pop(flight.key, None)
        elif was_current and flight in list(self.values()):
            while self:  # its hash has changed, so it cannot be removed alone
                self.popitem()[1].current = False

    def retire_where(self, matches: Callable[[Flight], bool]) -> None:
        for flight in list(self.values()):
            if matches(flight):
                self.retire(flight)
