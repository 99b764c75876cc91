"""Tells the user, on standard error, why a result may not be what it seems."""

import sys

from ._reading.report import Report
from ._requests import InputError, quoted
from ._tenants import look_alikes, printable
from ._workload import Workload

_SKIPPED_ROWS_SHOWN = 3
_FAR_APART = 0.05
_MANY_LATE_EVENTS = 0.01


def warn(message: str) -> None:
    print(f"fairshare-cache: warning: {printable(message)}", file=sys.stderr)


class SkippedRows:
    def __init__(self) -> None:
        self._count = 0
        self._first: list[InputError] = []

    def add(self, error: InputError) -> None:
        self._count += 1
        if self._count <= _SKIPPED_ROWS_SHOWN:
            self._first.append(error)

    def warn(self) -> None:
        if self._count:
            rows = "1 bad row" if self._count == 1 else f"{self._count:,} bad rows"
            warn(f"skipped {rows}{', starting with' if self._count > len(self._first) else ''}:")
            for error in self._first:
                print(f"  {error}", file=sys.stderr)


def warn_of_reading(report: Report, workload: Workload, ttl: float | None) -> None:
    if pair := look_alikes(workload.tenants):
        warn(f"{quoted(pair[0])} and {quoted(pair[1])} look alike, but count as two tenants")
    if report.misplaced_source is not None:
        warn(f"{report.misplaced_source} is older than the file before it: give the oldest file first")
    if ttl is not None and workload.times and (span := workload.times[-1] - workload.times[0]) < ttl:
        warn(f"the trace's times, read as seconds, span only {span:,.1f}, so no entry reaches its --ttl")
    if report.late_events > _MANY_LATE_EVENTS * len(workload):
        warn(
            f"{report.late_events:,} rows are over a minute older than a row above them, "
            "so entries expire too late: sort the trace by time"
        )


def warn_of_replay(report: Report, replayed: float, unlimited: float = 1) -> None:
    """Compare a recording's own hit ratio with that of its replay, and with that of an unlimited cache."""
    recorded = report.recorded_hit_ratio
    if recorded is None:
        return
    if recorded - unlimited > _FAR_APART:
        warn(
            f"the recorded cache had a hit ratio of {recorded:.1%}, but no replay gets over {unlimited:.1%}. "
            "A replay starts with an empty cache, so record for longer"
        )
    elif report.has_untimed_recording and abs(recorded - replayed) > _FAR_APART:
        warn(
            f"the recorded cache had a hit ratio of {recorded:.1%}, but the replay has {replayed:.1%}. "
            "A version 1 recording lacks lifetimes and invalidations, so unless you have changed the "
            "cache's size or reserves, make a new recording"
        )
