"""This process's side of the leases in leases.lua, and what stands in for them when the server gives none."""

import asyncio
import contextlib
import contextvars
import math
import threading
import time
import weakref
from collections.abc import Hashable
from time import monotonic
from typing import Any, Final

from redis import RedisError

from .._core.backend import LEAD, WAIT, Driver, Steps, Ticket
from .._core.process import after_fork, start_daemon
from .._loading.steps import run
from ._layout import Address, LayoutError, by_request, place_of
from ._server import Server

RENEWALS_PER_LEASE: Final = 3  # so that one may fail
LONGEST_SLEEP: Final = 0.1  # and so how long the thread outlives the last load
_GIVEN_UP_KEPT: Final = 1024


class RedisTicket(Ticket):
    """Its `lease` is `(entries, id, epoch)`. If it runs uncached, that is the ticket that leads instead."""

    __slots__ = ("address", "is_uncached", "renew_at", "token", "waits")

    address: Address
    token: bytes | None  # with the id, it names its run, for as long as the server may have one
    renew_at: float
    waits: tuple[float, ...]  # when it began to wait, for each load
    is_uncached: bool  # whether `health` has counted it so


Run = tuple[Address, bytes, bytes]
"""A run's key, its token, and its ending as `script.release` takes that."""


class Leases:
    """A cache's runs are renewed for as long as they last. Most end first, and then nothing is sent.

    One thread, or one timer on the event loop, serves them all, and there is none while there are none.
    """

    def __init__(self, server: Server, driver: Driver, seconds: float) -> None:
        self.seconds = seconds
        self._server = server
        self._driver = driver
        self._period = seconds / RENEWALS_PER_LEASE
        self._sleep = min(self._period / 4, LONGEST_SLEEP)
        # Runs that the server may not have heard the end of. This process does not wait for them.
        self._given_up: dict[bytes, None] = {}
        self.start_afresh()
        _all_leases.add(self)

    def start_afresh(self) -> None:
        self._running: dict[RedisTicket, bytes] = {}  # with their tokens
        self._thread_exists = threading.Lock()
        self._timers_loop: asyncio.AbstractEventLoop | None = None

    def start(self, tickets: list[Any]) -> None:
        if self._driver.is_async:
            self._see_to_timer()
        renew_at = monotonic() + self._period
        for ticket in tickets:
            ticket.renew_at = renew_at
            self._running[ticket] = ticket.token
        if not self._driver.is_async:
            self._see_to_thread()

    def stop(self, ticket: RedisTicket) -> None:
        """It may be called from any thread, and for a run that was never started."""
        self._running.pop(ticket, None)
        ticket.token = None

    def give_up(self, ticket: RedisTicket) -> bytes | None:
        """Stop a run that the server may still have, and return its token."""
        if (token := ticket.token) is not None:
            self._given_up[token + ticket.address.id] = None
            self.stop(ticket)
            if len(self._given_up) > 2 * _GIVEN_UP_KEPT:
                for old in list(self._given_up)[:-_GIVEN_UP_KEPT]:
                    self._given_up.pop(old, None)
        return token

    def has_given_up(self, address: Address, token: bytes) -> bool:
        return token + address.id in self._given_up

    def renew(self, runs: list[tuple[Address, bytes, bytes]]) -> Steps[Any]:
        """One request's runs, each with the digests of any tags that its result will carry."""
        items = [(address.id, token, tags) for address, token, tags in runs]
        return self._server.call_each("renew", runs[0][0], [b"%r" % self.seconds], items)

    def release(self, runs: list[Run], pause: float = 0) -> Steps[set[bytes]]:
        """Return the ids that another run has alive. If a request is lost, its leases run out."""
        others: set[bytes] = set()
        for some in by_request(runs, lambda run: place_of(run[0])):
            items = [(address.id, address.tenant, token, ending) for address, token, ending in some]
            with contextlib.suppress(RedisError, LayoutError):
                replies = yield from self._server.call_each("release", some[0][0], [b"%r" % pause], items)
                others.update(item[0] for item, is_alive in zip(items, replies, strict=True) if is_alive)
        return others

    def _renewals(self) -> Steps[None] | None:
        """The steps for those that are due, if any are."""
        now = monotonic()
        alive: list[Run] = []
        ended: list[Run] = []  # as when a call was interrupted before it could finish
        for ticket, token in self._running.copy().items():
            if ticket.renew_at <= now:
                ticket.renew_at = now + self._period
                has_ended = ticket.call.tickets is None
                (ended if has_ended else alive).append((ticket.address, token, b""))
                if has_ended:
                    self.give_up(ticket)
                    self.stop(ticket)
        return self._renewing(alive, ended) if alive or ended else None

    def _renewing(self, alive: list[Run], ended: list[Run]) -> Steps[None]:
        for some in by_request(alive, lambda run: (run[0].shard, 0)):
            with contextlib.suppress(RedisError, LayoutError):
                yield from self.renew(some)
        yield from self.release(ended)

    def _see_to_timer(self) -> None:
        if (loop := asyncio.get_running_loop()) is not self._timers_loop:
            self._running.clear()  # any are of a loop that has stopped
            loop.call_later(self._sleep, self._on_timer, loop, context=contextvars.Context())
            self._timers_loop = loop

    def _on_timer(self, loop: asyncio.AbstractEventLoop) -> None:
        if loop is self._timers_loop and not self._running:
            self._timers_loop = None
        elif loop is self._timers_loop:
            loop.call_later(self._sleep, self._on_timer, loop)
            if steps := self._renewals():
                self._driver.run_in_background(steps)

    def _see_to_thread(self) -> None:
        # Only the thread takes the lock, since no signal interrupts it. If none can be had, leases run out.
        if not self._thread_exists.locked():
            start_daemon("fairshare-cache leases", self._work)

    def _work(self) -> None:
        if not self._thread_exists.acquire(blocking=False):
            return
        try:
            while True:
                time.sleep(self._sleep)
                if not self._running:
                    break
                if steps := self._renewals():
                    run(steps, self._driver, optional=True)
        finally:
            self._thread_exists.release()
        if self._running:  # a load that started just now found this thread still there
            self._see_to_thread()


class UncachedLoads:
    """Loads that have no lease on the server, as in an outage. Callers in this process still share them.

    The ticket that leads one stands for its lease. Only this process's invalidations can void that.
    """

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


_all_leases: Final["weakref.WeakSet[Leases]"] = weakref.WeakSet()
_by_name: weakref.WeakValueDictionary[str, UncachedLoads] = weakref.WeakValueDictionary()


def uncached_loads(name: str) -> UncachedLoads:
    """Every cache of a name shares them, so that an invalidation may go through any."""
    return _by_name.setdefault(name, UncachedLoads())


@after_fork
def _start_afresh() -> None:
    """The parent's loads are not the child's."""
    for leases in _all_leases:
        leases.start_afresh()
    for loads in list(_by_name.values()):
        loads.void()
