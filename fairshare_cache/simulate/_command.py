"""Runs `simulate` and `plan`."""

import json
from argparse import Namespace
from collections.abc import Hashable, Iterable, Iterator
from pathlib import Path

from . import _tables
from ._plan_file import plan_to_json, plan_to_python, read_plan
from ._planner import make_plan
from ._progress import ProgressDisplay
from ._requests import InputError, Request, quoted
from ._simulation import simulate
from ._tenants import look_alikes, tenant_text, unique_labels
from ._trace import read_trace
from ._workload import load


def run(options: Namespace) -> None:
    options.sizes = options.sizes or options.size_column is not None
    if options.plot is not None:
        _check_plot_path(options)
    if options.command == "plan":
        _run_plan(options)
    else:
        _run_simulate(options)


def _run_plan(options: Namespace) -> None:
    with ProgressDisplay() as progress:
        plan = make_plan(progress.count(_requests(options)), options.maxsize, options.headroom)
    _warn_of_look_alikes(plan.curves)
    try:
        if options.json:
            print(json.dumps(plan_to_json(plan), indent=2))
        else:
            _tables.print_plan(plan, options.top, sizes=options.sizes)
            # Not through Rich, which would wrap a long name and break the code.
            print(plan_to_python(plan))
    finally:  # a pipe into head must not cost the plot
        if options.plot:
            from ._plots import plot_plan

            plot_plan(plan, options.plot, sizes=options.sizes)


def _run_simulate(options: Namespace) -> None:
    planned = {} if options.reserves is None else read_plan(options.reserves)
    with ProgressDisplay() as progress:
        workload = load(progress.count(_requests(options)), sizes=options.sizes)
        reserves = _match_tenants(planned, options.reserve, workload.tenants)
        simulation = simulate(
            workload,
            options.maxsize,
            reserves=reserves,
            default_reserve=options.default_reserve,
            flood=options.flood,
            seed=options.seed,
            track_holders=bool(options.plot),
            on_progress=progress.show,
        )
    _warn_of_look_alikes(workload.tenants)
    present = set(simulation.workload.tenants)
    if absent := [tenant for tenant in reserves if tenant not in present]:
        _tables.warn(f"the trace has no requests from {len(absent)} named tenant(s): {quoted(absent, 200)}")
    try:
        if options.json:
            print(json.dumps(simulation.to_json(), indent=2))
        else:
            _tables.print_simulation(simulation, options.top)
    finally:
        if options.plot:
            from ._plots import plot_simulation

            plot_simulation(simulation, options.plot)


def _requests(options: Namespace) -> Iterator[Request]:
    return read_trace(
        options.trace,
        tenant_column=options.tenant_column,
        key_column=options.key_column,
        size_column=options.size_column or "size",
        sizes=options.sizes,
        encoding=options.encoding,
        separator=options.separator,
        header=not options.no_header,
        integer_tenants=options.integer_tenants,
    )


def _warn_of_look_alikes(tenants: Iterable[Hashable]) -> None:
    if pair := look_alikes(tenants):
        _tables.warn(f"{quoted(pair[0])} and {quoted(pair[1])} look alike, but count as two tenants")


def _match_tenants(
    planned: dict[Hashable, float | str], given: list[tuple[str, float | str]], tenants: list[Hashable]
) -> dict[Hashable, float | str]:
    """Key the reserves by the trace's own tenants: "42" on the command line can mean the integer."""
    labels = unique_labels(tenants)
    by_label = {label: tenant for tenant, label in labels.items()}

    def match(name: Hashable) -> Hashable:
        twin = by_label.get(tenant_text(name), name)
        return name if name in labels or twin in planned else twin

    reserves = {match(name): amount for name, amount in planned.items()}
    seen = set()
    for name, amount in given:
        if name in seen:
            raise InputError(f"--reserve names {quoted(name)} twice")
        seen.add(name)
        reserves[by_label.get(name, name)] = amount
    return reserves


def _check_plot_path(options: Namespace) -> None:
    """Fail before the long work, not after it."""
    from ._plots import PLOT_SUFFIXES

    path = Path(options.plot)
    if path.suffix.lower() not in PLOT_SUFFIXES:
        raise InputError(f"--plot {quoted(options.plot)} must end in one of {', '.join(PLOT_SUFFIXES)}")
    if not path.parent.is_dir():
        raise InputError(f"--plot: there is no folder {quoted(str(path.parent), 200)}")
    for source in options.trace, getattr(options, "reserves", None):
        if source and path.exists() and Path(source).exists() and path.samefile(source):
            raise InputError(f"--plot would overwrite the input {quoted(source)}")
