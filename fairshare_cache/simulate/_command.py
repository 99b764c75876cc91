"""Runs `simulate` and `plan`."""

import json
from argparse import Namespace
from collections.abc import Hashable
from pathlib import Path

from . import _tables
from ._advice import advise
from ._plan_file import plan_to_json, plan_to_python, read_plan
from ._progress import ProgressDisplay
from ._reading.columns import Columns, checked_pattern
from ._reading.report import Report
from ._reading.trace import Dialect, read_events
from ._requests import InputError, quoted
from ._simulation import simulate
from ._tenants import tenant_text, unique_labels
from ._warnings import SkippedRows, warn, warn_of_reading, warn_of_replay
from ._workload import Workload, load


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
    with ProgressDisplay() as progress:
        advice = advise(workload, options.maxsize, options.headroom, progress.show)
    plan, recorded = advice.plan, report.recorded_hit_ratio
    warn_of_replay(report, advice.hit_ratios[plan.maxsize], advice.unlimited_hit_ratio)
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
    with ProgressDisplay() as progress:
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
    warn_of_replay(report, calm.whole.hit_ratio())
    present = set(simulation.workload.tenants)
    if absent := [tenant for tenant in reserves | limits if tenant not in present]:
        warn(f"the trace has no requests from {len(absent)} named tenant(s): {quoted(absent, 200)}")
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
    skipped = SkippedRows()
    report = Report(skipped.add if options.skip_bad_rows else None)
    with ProgressDisplay() as progress:
        events = progress.count(read_events(options.traces, columns, dialect, report))
        workload = load(events, sizes=options.sizes, ttl=options.ttl)
    skipped.warn()
    if not len(workload):
        raise InputError("the recording holds only stores and removals, and no lookups to count hits in")
    if options.time_column is not None and options.ttl is None:
        warn("--time-column changes nothing without --ttl")
    warn_of_reading(report, workload, options.ttl)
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
