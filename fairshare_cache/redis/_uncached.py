"""Loads that have no lease on the server, as in an outage. Callers in this process still share them."""

import math
import weakref
from collections.abc import Hashable
from time import monotonic

from .._core.backend import LEAD, WAIT, Ticket
from .._core.process import after_fork


class UncachedLoads:
    """The ticket that leads one stands for its lease. Only this process's invalidations can void that."""

    def __init__(self) -> None:
        # By id, each function's leader and when that began. Versions of a function have the same ids.
        self._leaders: dict[bytes, dict[Hashable, tuple[Ticket, float]]] = {}

    def claim(
        self, function: Hashable, entry_id: bytes, ticket: Ticket, begun_since: float = -math.inf
    ) -> None:
        """While the server is up, others' invalidations count too, so a call shares no earlier load."""
        leaders, mine = self._leaders.setdefault(entry_id, {}), (ticket, monotonic())
        ticket.lease, ticket.refreshes = ticket, False
        leader, began = leaders.setdefault(function, mine)
        if leader is ticket or leader.call.tickets is None or began < begun_since:
            leaders[function], ticket.status = mine, LEAD
        else:
            ticket.lease, ticket.status = leader, WAIT

    def finish(self, function: Hashable, entry_id: bytes, ticket: Ticket) -> None:
        leaders = self._leaders.get(entry_id, {})
        if leaders.get(function, (None,))[0] is ticket:
            leaders.pop(function, None)
            if not leaders:
                self._leaders.pop(entry_id, None)
        ticket.lease = None

    def void(self, entry_id: bytes | None = None) -> None:
        """Let no later call join the loads of one entry, or of any."""
        if entry_id is None:
            self._leaders.clear()
        else:
            self._leaders.pop(entry_id, None)


_by_name: weakref.WeakValueDictionary[str, UncachedLoads] = weakref.WeakValueDictionary()


def uncached_loads(name: str) -> UncachedLoads:
    """Every cache of a name shares them, so that an invalidation may go through any."""
    return _by_name.setdefault(name, UncachedLoads())


@after_fork
def _start_afresh() -> None:
    for loads in list(_by_name.values()):
        loads.void()
