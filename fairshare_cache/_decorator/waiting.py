"""Waiting for another caller's load, and taking it over if that lasts too long.

It must stay uncompiled: its loops wait for other threads, and compiled code never lets one have the GIL.
"""

import enum
import math
import os
import threading
from time import monotonic
from types import TracebackType
from typing import Any, Final, NamedTuple

from .._backend import Call, Driver, Steps, Turn
from .deadlock import Waits, held_up_by
from .signals import UNKNOWN_LOOP, Signal, has_stopped, signal_for

LOOP_CHECK_SECONDS: Final = 0.1  # how often a waiter looks whether another thread's loop has stopped
FIRST_POLL_SECONDS: Final = 0.002
LONGEST_POLL_SECONDS: Final = 0.05
GRACE_SECONDS: Final = 1.0  # the others act for the longest waiter if it is this late, as on a blocked loop

_lock = threading.RLock()  # for every crowd, and for `_waits`
_waits = Waits()


class Result(NamedTuple):
    value: Any
    error: BaseException | None = None
    traceback: TracebackType | None = None


class Advice(enum.Enum):
    """What a waiter that gets no result should do."""

    RETRY = "claim again, and lead the next load if nobody does"
    TAKE_OVER = "run the body as one more run of this load"
    GO_ALONE = "run the body, and neither store nor share the result"


class Waiter:
    __slots__ = ("outcome", "signal")

    def __init__(self, signal: Signal) -> None:
        self.signal = signal
        self.outcome: Result | Advice | None = None


class Crowd:
    """The calls in this process that share one load. A load that nobody joins has none."""

    def __init__(self, leader: Call) -> None:
        self.elsewhere = leader.is_elsewhere()  # whether another process is known to be running the body
        self.runs = [] if self.elsewhere else [leader]
        self.waiters: dict[Waiter, None] = {}  # the longest first
        self.over = False
        self.takeover_at: float | None = None
        self.poll_at = -math.inf
        self.poll_seconds = FIRST_POLL_SECONDS

    def end(self, outcome: Result | Advice) -> None:
        """The crowd itself keeps no result."""
        self.over, self.runs = True, []
        for waiter in list(self.waiters):
            waiter.outcome = outcome
            waiter.signal.set()
            self.waiters.pop(waiter, None)  # its loop may be closed, so that it never leaves by itself

    def review(self, outcome: Result | Advice) -> None:
        """After a run or a waiter has left: end with `outcome` if nothing remains to wait for."""
        if not self.runs and not (self.elsewhere and self.waiters):
            self.end(outcome)
        elif self.waiters:
            next(iter(self.waiters)).signal.set()  # the longest waiter has the next question to ask

    def seconds_to_question(self, waiter: Waiter, now: float) -> float:
        assert self.takeover_at is not None
        is_longest = next(iter(self.waiters)) is waiter
        return (
            (self.poll_at if self.elsewhere else self.takeover_at)
            + (0 if is_longest else GRACE_SECONDS)
            - now
        )

    def start_question(self, now: float, patience: float) -> bool:
        """Put the next question off, so that nobody else asks too. Return whether a takeover is due."""
        assert self.takeover_at is not None
        self.poll_at = now + self.poll_seconds
        self.poll_seconds = min(2 * self.poll_seconds, LONGEST_POLL_SECONDS)
        overdue = now >= self.takeover_at or not patience
        if overdue:
            self.takeover_at = now + patience
        return overdue


def waiters_of(leader: Call) -> int:
    return len(leader.crowd.waiters)


def add_run(call: Call) -> bool:
    """Make a call one more run of its leader's load, unless that is over."""
    assert call.leader is not None
    with _lock:
        crowd = _crowd_of(call.leader)
        if not crowd.over:
            crowd.runs.append(call)
        return not crowd.over


def end_run(
    call: Call, outcome: Result | Advice | None, value: Any = None, elsewhere: bool | None = None
) -> None:
    """With no `outcome` the run has returned `value`, which serves all who wait.

    Any other outcome reaches them only if no other run is alive.
    """
    leader = call.end()
    if leader is not None:
        end_shared_run(call, leader, outcome, value, elsewhere)


def end_shared_run(
    call: Call, leader: Call, outcome: Result | Advice | None, value: Any, elsewhere: bool | None = None
) -> None:
    crowd = leader.crowd
    with _lock:
        if outcome is None:
            crowd.runs, crowd.elsewhere = [], False
        elif call not in crowd.runs:
            return
        else:
            crowd.runs.remove(call)
            crowd.elsewhere = crowd.elsewhere if elsewhere is None else elsewhere
        if crowd.runs or (crowd.elsewhere and crowd.waiters):
            crowd.review(Advice.RETRY)
            return
        crowd.over = True
    # Unlisted first, or a waiter that calls again at once could be handed the same outcome.
    try:
        leader.unlist()
    finally:
        with _lock:
            crowd.end(Result(value) if outcome is None else outcome)


def wait(call: Call, patience: float, driver: Driver | None) -> Steps[Result | Advice]:
    """Wait for the load of the call's leader. The steps are signals, and questions to the back end."""
    leader = call.leader
    assert leader is not None
    held_up, waits = held_up_by(call), _waits
    with _lock:
        crowd = _crowd_of(leader)
    _drop_stopped_runs(crowd, driver)
    waiter = Waiter(Signal() if call.loop is UNKNOWN_LOOP else signal_for(call.loop))
    try:
        with _lock:
            waits.add(held_up, leader)
            if crowd.over:
                return Advice.RETRY
            if patience and (_cannot_sleep(call, crowd) or waits.would_deadlock(held_up, leader)):
                return Advice.GO_ALONE
            crowd.waiters[waiter] = None
        return (yield from _waiting(call, crowd, waiter, patience, driver))
    finally:
        with _lock:
            waits.remove(held_up, leader)
            was_longest = next(iter(crowd.waiters), waiter) is waiter
            crowd.waiters.pop(waiter, None)
            if was_longest and not crowd.over:
                crowd.review(Advice.RETRY)
        if crowd.over:
            leader.unlist()


def _waiting(
    call: Call, crowd: Crowd, waiter: Waiter, patience: float, driver: Driver | None
) -> Steps[Result | Advice]:
    now = monotonic()
    if crowd.takeover_at is None:
        crowd.takeover_at, crowd.poll_at = now + patience, now + FIRST_POLL_SECONDS
    while True:
        with _lock:
            if waiter.outcome is not None:
                return waiter.outcome
            seconds = crowd.seconds_to_question(waiter, now) if patience else 0
            overdue = seconds <= 0 and crowd.start_question(now, patience)
            watches_a_loop = any(run.loop is not call.loop for run in crowd.runs)
        if seconds > 0:
            waiter.signal.timeout = seconds = min(seconds, LOOP_CHECK_SECONDS) if watches_a_loop else seconds
            timed_out = yield waiter.signal
            # A test may have frozen the clock, and must not wait for ever because of it.
            now = max(monotonic(), now + seconds if timed_out else now)
            _drop_stopped_runs(crowd, driver)
            continue
        turn = yield call.ask_turn(overdue)
        with _lock:
            if waiter.outcome is None and not crowd.over:
                if turn is Turn.RUN:
                    crowd.runs.append(call)
                    return Advice.TAKE_OVER
                crowd.elsewhere = True
                if turn is Turn.OVER:
                    crowd.end(Advice.RETRY)
        if turn is Turn.RUN:
            yield call.release()
        elif not patience:
            return waiter.outcome or Advice.GO_ALONE
        now = max(monotonic(), now)


def _crowd_of(leader: Call) -> Crowd:
    if leader.crowd is None:
        leader.crowd = Crowd(leader)
        if leader.ended:
            leader.crowd.end(Advice.RETRY)
    crowd: Crowd = leader.crowd
    return crowd


def _cannot_sleep(call: Call, crowd: Crowd) -> bool:
    """Whether the call is under an unknown scheduler, or on a loop that runs inside the leader's."""
    return call.loop is UNKNOWN_LOOP or any(
        run.loop is not call.loop and run.thread == call.thread for run in crowd.runs
    )


def _drop_stopped_runs(crowd: Crowd, driver: Driver | None) -> None:
    for run in list(crowd.runs):
        if has_stopped(run.loop):
            steps = run.abandon()
            end_run(run, Advice.RETRY)
            if steps is not None and driver is not None:
                driver.run_in_background(steps)


def _after_fork() -> None:
    global _lock, _waits
    _lock, _waits = threading.RLock(), Waits()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
