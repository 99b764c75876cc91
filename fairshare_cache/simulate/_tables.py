"""Results for the terminal. Tenant names go in as `Text`, which Rich never reads as markup."""

import shutil
import sys
from collections.abc import Collection

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ._advice import Recommendation, Trial
from ._planner import Plan
from ._requests import FOREVER
from ._simulation import POLICY_TITLES, Simulation
from ._tenants import printable, unique_labels

_MAX_NAME_LENGTH = 40
_MIN_WIDTH = 80
_UNLIMITED_WIDTH = 200


def print_simulation(simulation: Simulation, top: int, recorded_hit_ratio: float | None) -> None:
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
    console.print(_scope(len(workload), len(labels), simulation.maxsize, workload.has_sizes))
    _print_recorded(console, recorded_hit_ratio)
    if simulation.flood:
        console.print(
            f"Hit ratios during the {simulation.flood} flood, which starts after request {workload.warmup:,}:"
        )
    else:
        console.print("Hit ratios:")
    console.print(table)
    if workload.has_sizes or any(0 < ttl < FOREVER for ttl in workload.ttls):
        console.print("With sizes or lifetimes, Belady's rule is a yardstick and not the optimum.")
    if simulation.flood:
        console.print(_verdict(simulation))


def print_advice(advice: Recommendation, top: int, recorded_hit_ratio: float | None, *, sizes: bool) -> None:
    plan, console = advice.plan, _console()
    requests = sum(curve.requests for curve in plan.curves.values())
    console.print(_scope(requests, len(plan.curves), plan.maxsize, sizes))
    _print_recorded(console, recorded_hit_ratio)
    if advice.is_sampled:
        console.print("The replays use a sample of the keys. --all-keys is slower, and exact.")
    console.print("\nHow large should the cache be?", style="bold")
    _print_sizes(console, advice)
    console.print("\nDo you need fixed reserves?", style="bold")
    if not plan.reserves:
        console.print("No. No tenant asks for a key again soon enough for a reserve to help.")
    elif advice.trial is None:
        console.print("The trace is too short to tell.")
    else:
        _print_trial(console, advice.trial)
    console.print("\nWhich reserves, if you set them?", style="bold")
    _print_plan(console, plan, top)
    console.print()


def _print_recorded(console: Console, hit_ratio: float | None) -> None:
    if hit_ratio is not None:
        console.print(f"The cache that was recorded had a hit ratio of {hit_ratio:.1%}.")


def _print_sizes(console: Console, advice: Recommendation) -> None:
    if advice.suggested_maxsize is None:
        console.print("No size would help: no key is asked for again while it could be cached.")
        return
    enough = advice.suggested_maxsize
    share = advice.hit_ratios[enough] / advice.unlimited_hit_ratio
    console.print(f"A size of {enough:,} gets {share:.0%} of the hits of an unlimited cache.")
    table = _table("maxsize", "Hit ratio")
    for size, ratio in advice.hit_ratios.items():
        table.add_row(f"{size:,}", f"{ratio:.1%}", style="bold" if size == advice.plan.maxsize else None)
    table.add_row("unlimited", f"{advice.unlimited_hit_ratio:.1%}")
    console.print(table)


def _print_trial(console: Console, trial: Trial) -> None:
    if trial.plan_is_better:
        console.print("Yes, if a tenant may flood the cache: the plan then beats the default.")
    else:
        console.print("No. The plan is no better than the default, so set reserves only as a guarantee.")
    table = _table(f"Last {trial.requests:,} requests", "Default", "Planned")
    for kind, default in trial.default.items():
        name = "as they are" if kind == "calm" else f"with a {kind} flood"
        table.add_row(name, f"{default:.1%}", f"{trial.planned[kind]:.1%}")
    console.print(table)


def _print_plan(console: Console, plan: Plan, top: int) -> None:
    labels = unique_labels(plan.curves)
    tenants = sorted(
        plan.curves, key=lambda tenant: (-plan.reserves.get(tenant, 0), -plan.curves[tenant].requests)
    )
    table = _table("Tenant", "Requests", "Reserve", "Hit ratio in\nits reserve", "Hit ratio in\nwhole cache")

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

    console.print(table)
    console.print("A reserve is guaranteed room. The hit ratios are estimates: what the tenant")
    console.print("would get on this trace from an LRU cache of that size, all to itself.")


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
