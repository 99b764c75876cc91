"""Loads in flight. The cache keeps them, so that any invalidation can beat them."""

from collections.abc import Callable, Hashable
from typing import Any

from .._backend import Call
from .scope import Scope


class Flight(Call):
    """What the store knows of a call that may lead a load."""

    __slots__ = ("current", "pin", "scope", "tenant")

    pin: Any  # what it is listed under
    tenant: Hashable
    scope: Scope
    current: bool  # whether it is listed, so that calls may join it and its result be stored


class Flights(dict[Hashable, Flight]):
    """The current flights by their pins. They are added and retired under the owner's lock."""

    def retire(self, flight: Flight) -> None:
        # One that is not current may still be listed, if an interrupt or a fork cut this short.
        flight.current = False
        if self.get(flight.pin) is flight:
            self.pop(flight.pin, None)

    def retire_where(self, matches: Callable[[Flight], bool]) -> None:
        for flight in list(self.values()):
            if matches(flight):
                self.retire(flight)
