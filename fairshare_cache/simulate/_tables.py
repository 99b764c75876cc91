"""Results for the terminal. Tenant names go in as `Text`, which Rich never reads as markup."""

import shutil
import sys
from collections.abc import Collection

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ._planner import Plan
from ._simulation import POLICY_TITLES, Simulation
from ._tenants import printable, unique_labels

_MAX_NAME_LENGTH = 40
_MIN_WIDTH = 80
_UNLIMITED_WIDTH = 200


def warn(message: str) -> None:
    print(f"fairshare-cache: warning: {printable(message)}", file=sys.stderr)


def print_simulation(simulation: Simulation, top: int) -> None:
    workload, flood_owner = simulation.workload, simulation.flood_owner
    tallies = [
        outcome.after_warmup if simulation.flood else outcome.whole
        for outcome in simulation.outcomes.values()
    ]
    requests = tallies[0].requests
    labels = list(unique_labels(workload.tenants).values())
    table = _table(
        "Tenant",
        "Requests",
        "Last\nreserve",
        *(_two_lines(POLICY_TITLES[name]) for name in simulation.outcomes),
    )

    def add_row(name: str, owners: Collection[int], style: str | None = None) -> None:
        count = sum(requests[owner] for owner in owners)
        reserve = sum(simulation.final_reserves.get(workload.tenants[owner], 0) for owner in owners)
        ratios = (f"{sum(tally.hits[owner] for owner in owners) / count:.1%}" for tally in tallies)
        table.add_row(_name(name), f"{count:,}", f"{reserve:,.0f}", *ratios, style=style)

    own = [owner for owner, _ in requests.most_common() if owner != flood_owner]
    for owner in own[:top]:
        add_row(labels[owner], [owner])
    if own[top:]:
        add_row(f"({len(own) - top:,} more)", own[top:], "dim")
    table.add_section()
    add_row("All" if flood_owner is None else "All but flood", own, "bold")
    if flood_owner is not None:
        add_row(labels[flood_owner], [flood_owner])

    console = _console()
    console.print(_scope(len(workload), len(labels), simulation.maxsize, workload.sizes is not None))
    if simulation.flood:
        console.print(
            f"Hit ratios during the {simulation.flood} flood, which starts after request {workload.warmup:,}:"
        )
    else:
        console.print("Hit ratios:")
    console.print(table)
    if workload.sizes is not None:
        console.print("With sizes, Belady's rule is a yardstick and not the optimum.")
    if simulation.flood:
        console.print(_verdict(simulation))


def print_plan(plan: Plan, top: int, *, sizes: bool) -> None:
    labels = unique_labels(plan.curves)
    tenants = sorted(
        plan.curves, key=lambda tenant: (-plan.reserves.get(tenant, 0), -plan.curves[tenant].requests)
    )
    table = _table("Tenant", "Requests", "Assured\nreserve", "Hit ratio\nin reserve", "Hit ratio\nin maxsize")

    def add_row(name: str, group: slice, style: str | None = None) -> None:
        curves = {tenant: plan.curves[tenant] for tenant in tenants[group]}
        count = sum(curve.requests for curve in curves.values())
        reserve = sum(plan.reserves.get(tenant, 0) for tenant in curves)
        assured = sum(plan.hit_ratio(tenant) * curve.requests for tenant, curve in curves.items())
        alone = sum(curve.hit_ratio(plan.maxsize) * curve.requests for curve in curves.values())
        cells = f"{count:,}", f"{reserve:,}", f"{assured / count:.1%}", f"{alone / count:.1%}"
        table.add_row(_name(name), *cells, style=style)

    for position, tenant in enumerate(tenants[:top]):
        add_row(labels[tenant], slice(position, position + 1))
    if tenants[top:]:
        add_row(f"({len(tenants) - top:,} more)", slice(top, None), "dim")
    table.add_section()
    add_row("All", slice(None), "bold")

    console = _console()
    console.print(
        _scope(sum(curve.requests for curve in plan.curves.values()), len(tenants), plan.maxsize, sizes)
    )
    console.print(table)
    console.print("A reserve is guaranteed room. The hit ratios are estimates: what the tenant")
    console.print("would get on this trace from an LRU cache of that size, all to itself.")
    if not plan.reserves:
        console.print("No tenant asks for a key again soon enough for a reserve to help.")
    console.print()


def _verdict(simulation: Simulation) -> str:
    recovery = simulation.recovery("reserved")
    if recovery is None:
        return "The flood takes no hits from LRU, so there is nothing to recover."
    return (
        f"The flood takes LRU from {simulation.calm_lru.after_warmup.hit_ratio():.1%} to "
        f"{simulation.own_hit_ratio('lru'):.1%}. ReservedCache recovers {recovery:.0%} of that."
    )


def _scope(requests: int, tenants: int, maxsize: int, sizes: bool) -> str:
    unit = "in the trace's unit of size" if sizes else "entries"
    return f"Requests: {requests:,}. Tenants: {tenants:,}. Cache: {maxsize:,} {unit}."


def _console() -> Console:
    # A pipe has no width to squeeze names into, and a narrow terminal would leave them none.
    width = max(_MIN_WIDTH, shutil.get_terminal_size().columns) if sys.stdout.isatty() else _UNLIMITED_WIDTH
    return Console(markup=False, emoji=False, highlight=False, width=width)


def _table(name_heading: str, *number_headings: str) -> Table:
    table = Table(box=box.HORIZONTALS, pad_edge=False, show_edge=False)
    table.add_column(name_heading, overflow="fold")
    for heading in number_headings:
        table.add_column(heading, justify="right", no_wrap=True)
    return table


def _name(label: str) -> Text:
    return Text(printable(label, _MAX_NAME_LENGTH))


def _two_lines(title: str) -> str:
    return "\n".join(title.rsplit(" ", 1))
