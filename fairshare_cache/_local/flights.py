"""Loads in flight. The cache keeps them, so that any invalidation can beat them."""

from collections.abc import Callable, Hashable
from typing import Any

from .._core.backend import Ticket
from .scope import Scope


class Flight(Ticket):
    """A ticket in this process. The first to lead a load is also the lease of all who share that."""

    __slots__ = ("current", "old", "overdue_at", "scope", "takeovers", "tenant")

    tenant: Hashable
    scope: Scope
    old: Any  # the entry that it refreshes, if any
    # As a lease:
    current: bool  # whether it is listed, so that calls may wait for it and its result be stored
    takeovers: "list[Ticket] | None"  # its further runs
    overdue_at: float  # when a refresh may get one

    def has_run_besides(self, ticket: Ticket) -> bool:
        runs = [self, *(self.takeovers or ())]
        return any(run is not ticket and run.lease is self and run.call.tickets is not None for run in runs)


class Flights(dict[Hashable, Flight]):
    """The current flights by their pins. They are added and retired under the owner's lock."""

    def retire(self, flight: Flight) -> None:
        is_listed = self.get(flight.pin) is flight
        flight.current = False  # first, so that no interrupt leaves one that is current but cannot be found
        if is_listed:
            del self[flight.pin]

    def retire_where(self, matches: Callable[[Flight], bool]) -> None:
        for flight in list(self.values()):
            if matches(flight):
                self.retire(flight)
