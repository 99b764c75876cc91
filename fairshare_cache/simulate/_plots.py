"""Plots of a simulation and of a plan."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from matplotlib import colormaps, rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.ticker import PercentFormatter, StrMethodFormatter

from ._advice import Recommendation
from ._planner import Plan
from ._requests import InputError, quoted
from ._simulation import POLICY_TITLES, Period, Simulation
from ._tenants import printable, unique_labels

PLOT_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".webp")
_POLICY_COLORS = {"reserved": "#0072b2", "lru": "#d55e00", "lru_per_tenant": "#009e73", "belady": "#777777"}
_FLOOD_COLOR = "#333333"
_OTHERS_COLOR = "#d0d0d0"
_TENANTS_DRAWN = 7
_MAX_NAME_LENGTH = 32
_STYLE: dict[Any, Any] = {
    "text.usetex": False,
    "text.parse_math": False,  # a tenant may have dollar signs in its name
    "axes.formatter.use_mathtext": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "legend.frameon": False,
}


@contextmanager
def saved_figure(path: str, width: float, height: float) -> Iterator[Figure]:
    with rc_context(_STYLE):
        figure = Figure(figsize=(width, height), dpi=130, layout="constrained")
        yield figure
        try:
            figure.savefig(path)
        except OSError as error:
            raise InputError(f"cannot write the plot {quoted(path, 200)}: {error.strerror}") from None


def plot_simulation(simulation: Simulation, path: str) -> None:
    with saved_figure(path, 10, 8.5) as figure:
        ratios, reserved, lru = figure.subplots(3, sharex=True, height_ratios=[3, 2, 2])
        draw_hit_ratios(ratios, simulation, POLICY_TITLES)
        ratios.set_title("Hit ratio of the trace's own tenants" if simulation.flood else "Hit ratio")
        ratios.legend(loc="upper left", bbox_to_anchor=(1, 1))
        holders = _largest_holders(simulation)
        for axes, policy, title in (reserved, "reserved", "ReservedCache"), (lru, "lru", "a shared LRU"):
            _draw_holders(axes, simulation, simulation.outcomes[policy].periods, holders)
            axes.set_title(f"Who holds {title}")
        lru.set_xlabel("Requests of the trace")


def draw_hit_ratios(axes: Axes, simulation: Simulation, titles: dict[str, str]) -> None:
    for depth, (policy, title) in enumerate(titles.items()):
        periods = simulation.outcomes[policy].periods
        ends, ratios = [period.end for period in periods], [period.hit_ratio for period in periods]
        width = 2 if policy in ("reserved", "lru") else 1
        axes.plot(ends, ratios, label=title, color=_POLICY_COLORS[policy], linewidth=width, zorder=9 - depth)
    if simulation.flood:
        start = simulation.workload.warmup
        axes.axvline(start, color=_FLOOD_COLOR, linestyle=":")
        axes.annotate(f"{simulation.flood} flood starts", (start, 0), (5, 6), textcoords="offset points")
    axes.set_ylim(0, 1.02)
    axes.set_xlim(0, ends[-1])
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    _count_along_x(axes)


def plot_advice(advice: Recommendation, path: str, *, sizes: bool) -> None:
    unit = "in the trace's unit of size" if sizes else "in entries"
    with saved_figure(path, 11, 4.5) as figure:
        by_size, by_tenant = figure.subplots(1, 2, width_ratios=[2, 3])
        _draw_sizes(by_size, advice)
        by_size.set_xlabel(f"maxsize, {unit}")
        _draw_curves(by_tenant, advice.plan)
        by_tenant.set_xlabel(f"Room, {unit}")
        for axes in by_size, by_tenant:
            axes.set_ylim(0, 1.02)
            axes.yaxis.set_major_formatter(PercentFormatter(1))
            _count_along_x(axes)


def _draw_sizes(axes: Axes, advice: Recommendation) -> None:
    sizes, ratios = zip(*advice.hit_ratios.items(), strict=True)
    axes.plot(sizes, ratios, "o-", color=_POLICY_COLORS["reserved"], label="default settings")
    axes.axhline(advice.unlimited_hit_ratio, color=_FLOOD_COLOR, linestyle=":", label="an unlimited cache")
    axes.set_xlim(left=0)
    axes.set_title("Hit ratio by the cache's size")
    axes.legend(loc="lower right")


def _draw_curves(axes: Axes, plan: Plan) -> None:
    labels = unique_labels(plan.curves)
    tenants = list(plan.reserves or plan.curves)[:10]
    lines: list[Artist] = []
    for position, tenant in enumerate(tenants):
        curve, color = plan.curves[tenant], colormaps["tab10"](position)
        steps = curve.steps()
        rooms = [room for room, _ in steps] + [plan.maxsize]
        ratios = [hits / curve.requests for _, hits in [*steps, steps[-1]]]
        lines += axes.step(rooms, ratios, where="post", color=color)
        if tenant in plan.reserves:
            axes.plot(plan.reserves[tenant], plan.hit_ratio(tenant), "o", color=color, clip_on=False)
    scope = f", {len(tenants)} of {len(plan.curves):,}" if len(plan.curves) > len(tenants) else ""
    axes.set_title(f"Each tenant in an LRU of its own{scope} (dots: reserves)")
    # A reserve is chosen near the knee, which the whole range would squeeze into a corner.
    axes.set_xlim(0, min(plan.maxsize, 3 * max(plan.reserves.values(), default=plan.maxsize)))
    _legend(axes, lines, [labels[tenant] for tenant in tenants])


def _largest_holders(simulation: Simulation) -> list[Hashable]:
    held: defaultdict[Hashable, float] = defaultdict(float)
    for policy in "reserved", "lru":
        for period in simulation.outcomes[policy].periods:
            for tenant, size in period.largest_holders.items():
                held[tenant] += size
    if simulation.flood:
        held.pop(simulation.workload.tenants[-1], None)
    return sorted(held, key=lambda tenant: -held[tenant])[:_TENANTS_DRAWN]


def _draw_holders(axes: Axes, simulation: Simulation, periods: list[Period], holders: list[Hashable]) -> None:
    labels = unique_labels(simulation.workload.tenants)
    flood = simulation.workload.tenants[-1:] if simulation.flood else []
    layers = [[period.largest_holders.get(tenant, 0) for period in periods] for tenant in holders + flood]
    names = [labels[tenant] for tenant in holders + flood]
    colors = [colormaps["tab10"](position) for position in range(len(holders))] + [_FLOOD_COLOR] * len(flood)
    if len(labels) > len(layers):
        rest = [period.size_held - sum(layer[at] for layer in layers) for at, period in enumerate(periods)]
        layers.insert(len(holders), rest)
        names.insert(len(holders), "(others)")
        colors.insert(len(holders), _OTHERS_COLOR)
    ends = [0] + [period.end for period in periods]
    areas = axes.stackplot(ends, [[0, *layer] for layer in layers], colors=colors, linewidth=0)
    axes.set_ylim(0, simulation.maxsize)
    axes.set_yticks([simulation.maxsize * quarter / 4 for quarter in range(5)])
    axes.yaxis.set_major_formatter(PercentFormatter(simulation.maxsize, decimals=0))
    _legend(axes, areas[::-1], names[::-1])


def _count_along_x(axes: Axes) -> None:
    axes.locator_params(axis="x", integer=True, nbins=6)
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))


def _legend(axes: Axes, handles: Sequence[Artist], names: list[str]) -> None:
    # The names go in afterwards, because Matplotlib may drop one that starts with an underscore.
    legend = axes.legend(
        handles, ["-"] * len(names), loc="upper left", bbox_to_anchor=(1, 1), fontsize="small"
    )
    glyphs = get_font(findfont(FontProperties())).get_charmap()
    for text, name in zip(legend.get_texts(), names, strict=True):
        # A character that the font lacks would be an empty box, the same for every tenant.
        drawable = "".join(char if ord(char) in glyphs else ascii(char)[1:-1] for char in name)
        text.set_text(printable(drawable, _MAX_NAME_LENGTH))
