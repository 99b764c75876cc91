"""The loads in flight in this process: who runs each, who waits for it, and who takes it over.

Every caller asks the back end first, and only then joins a flight, which is listed under the lease that
the back end named. So a call made after an invalidation never joins a load from before it.

A load that must queue for a slot gives its lease up, and is listed under its key meanwhile. It has read
nothing yet, so anybody may join it.

It must stay uncompiled: its loops wait for other threads, and compiled code never lets one have the GIL.
"""

import enum
import itertools
import math
from collections.abc import Hashable, Iterator
from time import monotonic
from types import TracebackType
from typing import Any, Final, NamedTuple

from .._core.backend import LEAD, NEW, RELEASE, WAIT, Entries, Steps, Ticket
from .._core.process import after_fork, bare_lock
from .nesting import Call
from .slots import holders, holding, lend_to
from .steps import UNKNOWN_LOOP, has_stopped, signal_for

FIRST_POLL_SECONDS: Final = 0.002
LONGEST_POLL_SECONDS: Final = 0.05
GRACE_SECONDS: Final = 1.0  # the others act for the longest waiter if it is this late, as on a blocked loop
# A waiter looks up this often, in case a run has ended without a word. It does so less often as time goes
# on, unless the run is on another thread's loop, which may stop, or the waiter has a slot to lend.
CHECK_SECONDS: Final = 0.1
LONGEST_CHECK_SECONDS: Final = 5.0


class Result(NamedTuple):
    value: Any
    error: BaseException | None = None
    traceback: TracebackType | None = None


class Advice(enum.Enum):
    """What a waiter that gets no result should do."""

    RETRY = "claim again, and lead the next load if nobody does"
    TAKE_OVER = "run the body as one more run of this load"
    GO_ALONE = "run the body, and neither store nor share the result"


class Flight:
    """The tickets in this process that share one load."""

    def __init__(self, name: Hashable) -> None:
        self.name = name
        self.runs: list[Ticket] = []
        self.waiters: dict[Ticket, None] = {}  # the longest first
        self.elsewhere = True  # whether the body may be running where only the back end can see it
        self.is_queued = False
        self.takeover_at: float | None = None
        self.poll_at = -math.inf
        self.poll_seconds = FIRST_POLL_SECONDS

    def end(self, news: Result | Advice) -> None:
        """It is unlisted first, or a waiter that calls again at once could be handed the same news."""
        found = listed.get(self.name)
        if found is self or (isinstance(found, Ticket) and found.flight is self):
            listed.pop(self.name, None)
        tell = _note_progress if isinstance(news, Result) and news.error is None else _wake
        for ticket in list(self.waiters):
            ticket.news, ticket.flight = news, None
            tell(ticket)
            self.waiters.pop(ticket, None)
        for ticket in self.runs:
            ticket.listed = ticket.flight = None
        self.runs = []

    def review(self, news: Result | Advice) -> None:
        """After a run or a waiter has left: end with `news` if nothing remains to wait for."""
        if not self.runs and not (self.elsewhere and self.waiters):
            self.end(news)
        elif (asker := self.asker()) is not None:
            _wake(asker)

    def asker(self) -> Ticket | None:
        """The longest waiter that is not busy with other keys has the next question to ask."""
        return next((ticket for ticket in self.waiters if ticket.call.signal is not None), None)

    def seconds_to_question(self, ticket: Ticket, now: float, patience: float) -> float:
        if self.is_queued:
            return math.inf
        if self.takeover_at is None:
            self.takeover_at, self.poll_at = now + patience, now + FIRST_POLL_SECONDS
        due = self.poll_at if self.elsewhere else self.takeover_at
        return due + (0 if self.asker() is ticket else GRACE_SECONDS) - now if patience else 0

    def start_question(self, now: float, patience: float) -> bool:
        """Put the next question off, so that nobody else asks too. Return whether a takeover is due."""
        assert self.takeover_at is not None
        self.poll_at = now + self.poll_seconds
        self.poll_seconds = min(2 * self.poll_seconds, LONGEST_POLL_SECONDS)
        overdue = now >= self.takeover_at or not patience
        if overdue:
            self.takeover_at = now + patience
        return overdue


listed: Final[dict[Hashable, Ticket | Flight]] = {}
"""By lease. A load that nobody joins takes no lock and no flight, since the loader lists just its ticket."""

_sleepers: Final[dict[Hashable, set[Call]]] = {}  # under everything that each holds up
_lock = bare_lock()


def add_run(ticket: Ticket) -> None:
    """Make a ticket one more run of the load that is listed under its lease."""
    with _lock:
        ticket.listed, ticket.flight = ticket.lease, _flight_named(ticket.lease)
        ticket.takes_over = ticket.refreshes and bool(ticket.flight.runs)
        if not ticket.flight.runs:
            ticket.flight.elsewhere = False
        ticket.flight.runs.append(ticket)


def join(ticket: Ticket) -> None:
    with _lock:
        ticket.flight = _flight_named(ticket.lease)
        ticket.flight.waiters[ticket] = None


def is_queued(owner: object, ticket: Ticket) -> bool:
    """Whether one of the owner's loads of this key is waiting for a slot."""
    return (owner, ticket.key) in listed


def join_queued(owner: object, ticket: Ticket) -> bool:
    """Return whether there was such a load to join."""
    with _lock:
        flight: Any = listed.get((owner, ticket.key))
        if flight is not None:
            ticket.status, ticket.flight = WAIT, flight
            flight.waiters[ticket] = None
        return flight is not None


def queue(owner: object, ticket: Ticket) -> bool:
    """List a run under its key, unless another is there. Its waiters retry, and so find either."""
    with _lock:
        leave(ticket, Advice.RETRY)
        if is_queued(owner, ticket):
            return False
        flight = Flight((owner, ticket.pin))
        flight.runs, flight.elsewhere, flight.is_queued = [ticket], False, True
        ticket.listed, ticket.flight = flight.name, flight
        listed[flight.name] = flight
        return True


def unqueue(ticket: Ticket, leads: bool) -> None:
    """A queued load has claimed again. If it leads, its waiters follow it, and their patience starts now."""
    with _lock:
        if (queued := ticket.flight) is None:
            return
        if leads and queued.waiters:
            add_run(ticket)
            for waiter in list(queued.waiters):
                waiter.lease, waiter.flight = ticket.lease, ticket.flight
                ticket.flight.waiters[waiter] = None
                _note_progress(waiter)
            queued.runs, queued.waiters = [], {}
        queued.end(Advice.RETRY)


def leave(ticket: Ticket, news: Result | Advice, is_final: bool = False) -> None:
    """End a run or a wait. A run's news reaches the waiters if it is final, or no other run is alive."""
    with _lock:
        if ticket.listed is not None and listed.get(ticket.listed) is ticket:
            listed[ticket.listed] = _flight_named(ticket.listed)
        flight = ticket.flight
        if flight is None:
            pass
        elif is_final:
            flight.end(news)
        elif ticket in flight.runs:
            flight.elsewhere = ticket.runs_elsewhere
            flight.runs.remove(ticket)
            flight.review(news)
        else:
            flight.waiters.pop(ticket, None)
            flight.review(Advice.RETRY)
        ticket.listed = ticket.flight = None


def leave_all(tickets: list[Ticket]) -> None:
    """Their waiters hear of all at once, and so load them in one run."""
    with _lock:
        for ticket in tickets:
            leave(ticket, Advice.RETRY)


def wait(call: Call, tickets: list[Ticket], entries: Entries) -> Steps[None]:
    """Sleep until one of the tickets has news. If that is a value, it may sleep on until all have."""
    patience, held_up, lenders = entries.takeover_after, call.holds_up(), holders(holding.get())
    now, slept = monotonic(), 0.0
    try:
        with _lock:
            call.unanswered, call.signal = len(tickets), signal_for(call.loop)
            for each in held_up:
                _sleepers.setdefault(each, set()).add(call)
        while True:
            runs = _live_runs(tickets, entries)
            with _lock:
                _end_deserted_flights(tickets)
                if patience:
                    _avoid_deadlocks(call, tickets, held_up)
                if _have_news(tickets):
                    return
                call.unanswered = len(tickets)
                delays = [ticket.flight.seconds_to_question(ticket, now, patience) for ticket in tickets]
                due = list(itertools.compress(tickets, [seconds <= 0 for seconds in delays]))
                overdue = [ticket.flight.start_question(now, patience) for ticket in due]
                awaited = [each for run in runs for each in _awaited_by(run)] if lenders else []
            lend_to([request for each in awaited for request in list(each.queued or ())], lenders)
            if due:
                yield from _ask(due, overdue, entries)
            else:
                is_watching = bool(lenders) or any(run.loop is not call.loop for run in runs)
                check = CHECK_SECONDS if is_watching else min(CHECK_SECONDS + slept, LONGEST_CHECK_SECONDS)
                call.signal.timeout = seconds = min(check, *delays)
                if (yield call.signal):  # a test may have frozen the clock, and must not wait for ever
                    now, slept = now + seconds, slept + seconds
            now = max(monotonic(), now)
    finally:
        with _lock:
            call.signal = None
            _forget_sleeper(call, held_up)


def _end_deserted_flights(tickets: list[Ticket]) -> None:
    """An interrupt may have kept the last run from ending its flight."""
    for ticket in tickets:
        if ticket.flight is not None and not (ticket.flight.runs or ticket.flight.elsewhere):
            ticket.flight.end(Advice.RETRY)


def _have_news(tickets: list[Ticket]) -> bool:
    return any(ticket.news is not None for ticket in tickets)


def _forget_sleeper(call: Call, held_up: set[Hashable]) -> None:
    for each in held_up:
        _sleepers.get(each, set()).discard(call)
        if not _sleepers.get(each):
            _sleepers.pop(each, None)


def _ask(tickets: list[Ticket], overdue: list[bool], entries: Entries) -> Steps[None]:
    yield from entries.poll(tickets, overdue)
    with _lock:
        too_late = _act_on_answers(tickets, entries)
    yield from entries.finish(too_late)


def _act_on_answers(tickets: list[Ticket], entries: Entries) -> list[Ticket]:
    """Return the tickets that were given a run after their flight had ended."""
    too_late = []
    for ticket in tickets:
        flight, status, ticket.status = ticket.flight, ticket.status, WAIT
        if flight is None:
            too_late += [ticket] if status is LEAD else []
        elif status is NEW and all(run.call.running for run in flight.runs):  # or else news is near
            flight.end(Advice.RETRY)
        elif status is LEAD:
            ticket.listed, ticket.news, ticket.status = flight.name, Advice.TAKE_OVER, LEAD
            ticket.takes_over = True
            flight.runs.append(ticket)
            del flight.waiters[ticket]
            flight.review(Advice.RETRY)
        else:
            flight.elsewhere = True
            if not entries.takeover_after:
                _go_alone(ticket)
    return too_late


def _flight_named(name: Hashable) -> Flight:
    while not isinstance(found := listed.setdefault(name, Flight(name)), Flight):
        flight: Flight | None = found.flight
        if flight is None:
            flight = Flight(name)
            flight.runs, flight.elsewhere = [found], False
            found.flight = flight
        # The loader unlists a ticket before it looks for a flight, so one of us sees the other.
        if listed.get(name) is found:
            return flight
    return found


def _wake(ticket: Ticket) -> None:
    if (signal := ticket.call.signal) is not None:
        signal.set()


def _note_progress(ticket: Ticket) -> None:
    """A call looks at all its keys whenever it wakes, so a big batch must not be woken for each."""
    if (call := ticket.call).signal is not None:
        call.unanswered -= 1
        if call.unanswered <= 0:
            _wake(ticket)


def _go_alone(ticket: Ticket) -> None:
    ticket.news = Advice.GO_ALONE
    leave(ticket, Advice.RETRY)


def _live_runs(tickets: list[Ticket], entries: Entries) -> set[Call]:
    """Drop the runs whose loop has stopped, or that an interrupt kept from leaving."""
    runs = [run for ticket in tickets if (flight := ticket.flight) is not None for run in list(flight.runs)]
    dead = {run: None for run in runs if run.call.tickets is None or has_stopped(run.call.loop)}
    if dead:
        for run in dead:
            run.outcome = RELEASE
        steps: Any = entries.finish(list(dead))
        for run in dead:
            leave(run, Advice.RETRY)
        if steps and entries.driver is not None:
            entries.driver.run_in_background(steps)
    return {run.call for run in runs if run not in dead}


def _avoid_deadlocks(call: Call, tickets: list[Ticket], held_up: set[Hashable]) -> None:
    verdicts: dict[Call, bool] = {}

    def would_deadlock(runner: Call) -> bool:
        if runner not in verdicts:
            is_inner_loop = runner.loop is not call.loop and runner.thread == call.thread
            verdicts[runner] = is_inner_loop or any(
                need in held_up for each in _awaited_by(runner) for need in each.needs()
            )
        return verdicts[runner]

    for ticket in tickets:
        if ticket.status is WAIT and (flight := ticket.flight) is not None:
            if call.loop is UNKNOWN_LOOP or any(would_deadlock(run.call) for run in flight.runs):
                _go_alone(ticket)


def _awaited_by(first: Call) -> Iterator[Call]:
    """A call, and those whose runs must end before it can."""
    pending, seen = [first], {first}
    while pending:
        yield (call := pending.pop())
        for sleeper in [sleeper for need in call.needs() for sleeper in _sleepers.get(need, ())]:
            tickets = sleeper.tickets or ()
            if any(ticket.news is Advice.TAKE_OVER for ticket in tickets):
                continue  # it is about to run, and looks for a deadlock itself before it sleeps again
            flights = [ticket.flight for ticket in tickets if ticket.flight is not None]
            unseen = {run.call for flight in flights for run in flight.runs} - seen
            seen |= unseen
            pending += unseen


@after_fork
def _start_afresh() -> None:
    """Only the forking thread lives on in the child, so the others' loads would never end."""
    global _lock
    _lock = bare_lock()
    listed.clear()
    _sleepers.clear()
