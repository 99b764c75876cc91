"""Runs `simulate` and `plan`, with their progress and warnings on standard error."""

import json
import sys
from argparse import Namespace
from collections.abc import Hashable, Iterable, Iterator
from pathlib import Path
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from . import _tables
from ._advice import advise
from ._plan_file import plan_to_json, plan_to_python, read_plan
from ._reading.rows import Columns, Report, checked_pattern
from ._reading.trace import Dialect, read_events
from ._requests import Event, InputError, quoted
from ._simulation import simulate
from ._tenants import look_alikes, printable, tenant_text, unique_labels
from ._workload import Workload, load

_SKIPPED_ROWS_SHOWN = 3
_FAR_APART = 0.05
_MANY_LATE_EVENTS = 0.01

_UPDATE_EVERY = 10_000


def run(options: Namespace) -> None:
    options.sizes = options.sizes or options.size_column is not None
    if options.plot is not None:
        _check_plot_path(options)
    if options.command == "plan":
        _run_plan(options)
    else:
        _run_simulate(options)


def _run_plan(options: Namespace) -> None:
    workload, report = _read(options)
    with _ProgressDisplay() as progress:
        advice = advise(workload, options.maxsize, options.headroom, progress.show, all_keys=options.all_keys)
    plan, recorded = advice.plan, report.recorded_hit_ratio
    _warn_of_replay(report, advice.hit_ratios[plan.maxsize], advice.unlimited_hit_ratio)
    try:
        if options.json:
            print(
                json.dumps(plan_to_json(plan) | advice.to_json() | {"recorded_hit_ratio": recorded}, indent=2)
            )
        else:
            _tables.print_advice(advice, options.top, recorded, sizes=options.sizes)
            # Not through Rich, which would wrap a long name and break the code.
            print(plan_to_python(plan))
    finally:  # a pipe into head must not cost the plot
        if options.plot:
            from ._plots import plot_advice

            plot_advice(advice, options.plot, sizes=options.sizes)


def _run_simulate(options: Namespace) -> None:
    planned = {} if options.reserves is None else read_plan(options.reserves)
    workload, report = _read(options)
    reserves = _match_tenants("--reserve", options.reserve, planned, workload.tenants)
    limits = _match_tenants("--limit", options.limit, {}, workload.tenants)
    with _ProgressDisplay() as progress:
        simulation = simulate(
            workload,
            options.maxsize,
            reserves=reserves,
            default_reserve=options.default_reserve,
            limits=limits,
            flood=options.flood,
            seed=options.seed,
            track_holders=bool(options.plot),
            on_progress=progress.show,
        )
    calm = simulation.calm_lru if options.flood else simulation.outcomes["reserved"]
    _warn_of_replay(report, calm.whole.hit_ratio())
    present = set(simulation.workload.tenants)
    if absent := [tenant for tenant in reserves | limits if tenant not in present]:
        _warn(f"the trace has no requests from {len(absent)} named tenant(s): {quoted(absent, 200)}")
    try:
        if options.json:
            print(
                json.dumps(simulation.to_json() | {"recorded_hit_ratio": report.recorded_hit_ratio}, indent=2)
            )
        else:
            _tables.print_simulation(simulation, options.top, report.recorded_hit_ratio)
    finally:
        if options.plot:
            from ._plots import plot_simulation

            plot_simulation(simulation, options.plot)


def _read(options: Namespace) -> tuple[Workload, Report]:
    columns = Columns(
        options.tenant_column,
        options.key_column,
        (options.size_column or "size") if options.sizes else None,
        size_is_required=options.sizes,
        time=options.time_column or (None if options.ttl is None else "time"),
        tenant_pattern=None if options.tenant_pattern is None else checked_pattern(options.tenant_pattern),
        integer_tenants=options.integer_tenants,
    )
    dialect = Dialect(options.encoding, options.separator, header=not options.no_header)
    skipped = _SkippedRows()
    report = Report(skipped.add if options.skip_bad_rows else None)
    with _ProgressDisplay() as progress:
        events = progress.count(read_events(options.traces, columns, dialect, report))
        workload = load(events, sizes=options.sizes, ttl=options.ttl)
    skipped.warn()
    if not len(workload):
        raise InputError("the recording holds only stores and removals, and no lookups to count hits in")
    if options.time_column is not None and options.ttl is None:
        _warn("--time-column changes nothing without --ttl")
    _warn_of_reading(report, workload, options.ttl)
    return workload, report


def _match_tenants(
    flag: str,
    given: list[tuple[str, float | str]],
    planned: dict[Hashable, float | str],
    tenants: list[Hashable],
) -> dict[Hashable, float | str]:
    """Key the amounts by the trace's own tenants: "42" on the command line can mean the integer."""
    labels = unique_labels(tenants)
    by_label = {label: tenant for tenant, label in labels.items()}

    def match(name: Hashable) -> Hashable:
        twin = by_label.get(tenant_text(name), name)
        return name if name in labels or twin in planned else twin

    amounts = {match(name): amount for name, amount in planned.items()}
    seen = set()
    for name, amount in given:
        if name in seen:
            raise InputError(f"{flag} names {quoted(name)} twice")
        seen.add(name)
        amounts[by_label.get(name, name)] = amount
    return amounts


def _check_plot_path(options: Namespace) -> None:
    """Fail before the long work, not after it."""
    from ._plots import PLOT_SUFFIXES

    path = Path(options.plot)
    if path.suffix.lower() not in PLOT_SUFFIXES:
        raise InputError(f"--plot {quoted(options.plot)} must end in one of {', '.join(PLOT_SUFFIXES)}")
    if not path.parent.is_dir():
        raise InputError(f"--plot: there is no folder {quoted(str(path.parent), 200)}")
    for source in *options.traces, getattr(options, "reserves", None):
        if source and path.exists() and Path(source).exists() and path.samefile(source):
            raise InputError(f"--plot would overwrite the input {quoted(source)}")


def _warn(message: str) -> None:
    print(f"fairshare-cache: warning: {printable(message)}", file=sys.stderr)


class _SkippedRows:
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
            _warn(f"skipped {rows}{', starting with' if self._count > len(self._first) else ''}:")
            for error in self._first:
                print(f"  {error}", file=sys.stderr)


def _warn_of_reading(report: Report, workload: Workload, ttl: float | None) -> None:
    if pair := look_alikes(workload.tenants):
        _warn(f"{quoted(pair[0])} and {quoted(pair[1])} look alike, but count as two tenants")
    if report.possible_comment:
        _warn(str(report.possible_comment))
    if report.misplaced_source is not None:
        _warn(f"{report.misplaced_source} is older than the file before it: give the oldest file first")
    if ttl is not None and workload.times and (span := workload.times[-1] - workload.times[0]) < ttl:
        _warn(f"the trace's times, read as seconds, span only {span:,.1f}, so no entry reaches its --ttl")
    if report.late_events > _MANY_LATE_EVENTS * len(workload):
        _warn(
            f"{report.late_events:,} rows are over a minute older than a row above them, "
            "so entries expire too late: sort the trace by time"
        )


def _warn_of_replay(report: Report, replayed: float, unlimited: float = 1) -> None:
    """Compare a recording's own hit ratio with that of its replay, and with that of an unlimited cache."""
    recorded = report.recorded_hit_ratio
    if recorded is None:
        return
    if recorded - unlimited > _FAR_APART:
        _warn(
            f"the recorded cache had a hit ratio of {recorded:.1%}, but no replay gets over {unlimited:.1%}. "
            "A replay starts with an empty cache, so record for longer"
        )
    elif report.has_untimed_recording and abs(recorded - replayed) > _FAR_APART:
        _warn(
            f"the recorded cache had a hit ratio of {recorded:.1%}, but the replay has {replayed:.1%}. "
            "A version 1 recording lacks lifetimes and invalidations, so unless you have changed the "
            "cache's size or reserves, make a new recording"
        )


class _ProgressDisplay:
    def __init__(self) -> None:
        self._progress = Progress(
            TextColumn("{task.description:<16}"),
            BarColumn(),
            TextColumn("{task.completed:,.0f} requests"),
            TimeElapsedColumn(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        )
        self._task = self._progress.add_task("Reading", total=None)

    def __enter__(self) -> Self:
        if sys.stderr.isatty():
            self._progress.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._progress.live.is_started:
            self._progress.stop()

    def count(self, events: Iterable[Event]) -> Iterator[Event]:
        for position, event in enumerate(events):
            if position % _UPDATE_EVERY == 0:
                self._progress.update(self._task, completed=position)
            yield event

    def show(self, title: str, done: int, total: int) -> None:
        # Rich stops the clock of a task that reaches its total, and more policies are to come.
        self._progress.update(self._task, description=title, completed=done, total=total + 1)
