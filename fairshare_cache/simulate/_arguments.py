"""The command line."""

import argparse
import re
from collections.abc import Sequence
from typing import NoReturn

from fairshare_cache import COMPILED, __version__

from ._planner import DEFAULT_HEADROOM
from ._requests import quoted
from ._tenants import printable
from ._workload import FLOOD_KINDS

_WHOLE_NUMBER = re.compile(r"[0-9]{1,18}|[0-9]{1,3}(_[0-9]{3}){1,5}")
_MOST_SECONDS = 2**63
_MAXSIZE_HELP = "the cache's size: entries, or with --sizes the trace's unit"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        message = re.sub(r"://.*", "://...", message, flags=re.DOTALL)  # a URL may hold a password
        self.exit(2, f"fairshare-cache: {printable(message)} (see {self.prog} --help)\n")


def parse_arguments(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = _build_parser()
    options = parser.parse_args(arguments)
    if options.command == "inspect" and options.name is None:
        if options.watch or options.top or options.tenant:
            parser.error(
                "--watch, --top and --tenant need a cache's NAME. Without them, inspect lists the names"
            )
    return options


def _build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="fairshare-cache", description="Try a cache on your own traffic, and choose its settings."
    )
    build = "compiled" if COMPILED else "pure Python"
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__} ({build})")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{simulate,plan,inspect}")

    summary = "Replay a trace through ReservedCache, a shared LRU, an LRU per tenant and Belady's optimum."
    simulate = commands.add_parser("simulate", help=summary, description=summary)
    simulate.add_argument("--maxsize", type=_positive, required=True, metavar="N", help=_MAXSIZE_HELP)
    _add_common_arguments(simulate)
    simulate.add_argument(
        "--reserve",
        action="append",
        default=[],
        type=_named_amount,
        metavar="TENANT=AMOUNT",
        help="a fixed reserve, such as acme=200 or acme=20%%; may be repeated",
    )
    simulate.add_argument("--reserves", metavar="FILE", help="fixed reserves from plan --json")
    simulate.add_argument(
        "--default-reserve", type=_amount, metavar="AMOUNT", help="for the other tenants (default: auto)"
    )
    simulate.add_argument(
        "--limit",
        action="append",
        default=[],
        type=_named_amount,
        metavar="TENANT=AMOUNT",
        help="the most that a tenant may hold; may be repeated",
    )
    simulate.add_argument(
        "--flood", choices=FLOOD_KINDS, help="add a tenant that floods the cache after a fifth of the trace"
    )
    simulate.add_argument("--seed", type=int, default=0, metavar="N", help="for random choices (default: 0)")

    summary = "Find out how large the cache should be, whether it needs fixed reserves, and which."
    plan = commands.add_parser("plan", help=summary, description=summary)
    plan.add_argument(
        "--maxsize", type=_positive, metavar="N", help=f"{_MAXSIZE_HELP} (default: as suggested)"
    )
    _add_common_arguments(plan)
    plan.add_argument(
        "--headroom",
        type=_percentage,
        default=DEFAULT_HEADROOM,
        metavar="PERCENT",
        help=f"the share of the cache to leave unreserved (default: {DEFAULT_HEADROOM:.0%}%)",
    )
    plan.add_argument(
        "--all-keys", action="store_true", help="replay a long trace whole, not a sample of its keys (slower)"
    )

    summary = "List the caches on a Redis server, or show each tenant's statistics for one."
    usage = "%(prog)s URL [NAME] [--top N] [--tenant TENANT]... [--json] [--watch]"
    inspect = commands.add_parser("inspect", help=summary, description=summary, usage=usage)
    inspect.add_argument(
        "url", metavar="URL", help="redis://, rediss:// or unix://, of a server or any node of a cluster"
    )
    # With nargs="?", Python 3.11 would refuse a name that follows an option.
    inspect.add_argument(
        "name", metavar="NAME", help="the cache's name; leave it out for a list"
    ).required = False
    inspect.add_argument("--top", type=_positive, metavar="N", help="show the N largest tenants")
    inspect.add_argument("--tenant", action="append", default=[], help="show this tenant; may be repeated")
    inspect.add_argument("--json", action="store_true", help="print JSON, with every statistic")
    inspect.add_argument("--watch", action="store_true", help="keep the table up to date, until Ctrl-C")
    return parser


def _add_common_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "traces",
        nargs="+",
        metavar="TRACE",
        help="a recording, access log, CSV, TSV or JSON Lines file, or - for stdin; several are read as one",
    )
    parser.add_argument("--ttl", type=_seconds, metavar="SECONDS", help="how long entries live")
    parser.add_argument("--sizes", action="store_true", help="weigh entries by the size column")
    parser.add_argument("--json", action="store_true", help="print JSON, with every tenant")
    parser.add_argument("--plot", metavar="FILE", help="also draw a plot, such as plot.png or plot.svg")
    parser.add_argument(
        "--top", type=_positive, default=20, metavar="N", help="tenants to list in the table (default: 20)"
    )

    trace = parser.add_argument_group("reading the trace")
    trace.add_argument("--tenant-column", default="tenant", metavar="NAME", help="default: tenant")
    # These meant --tenant-column before --tenant-pattern made them ambiguous.
    abbreviations = ["--tenant-"[:length] for length in range(4, 10)]
    trace.add_argument(
        *abbreviations, dest="tenant_column", default=argparse.SUPPRESS, help=argparse.SUPPRESS
    )
    trace.add_argument(
        "--tenant-pattern",
        metavar="REGEX",
        help="the tenant is the first group of a match in the tenant column, as in '^/orgs/([^/?]+)'",
    )
    trace.add_argument(
        "--key-column", default="key", metavar="NAME", help="default: key, or an access log's path"
    )
    trace.add_argument("--time-column", metavar="NAME", help="for --ttl (default: time)")
    trace.add_argument("--size-column", metavar="NAME", help="default: size; implies --sizes")
    trace.add_argument("--no-header", action="store_true", help="columns are given by number, from 1")
    trace.add_argument("--separator", type=_separator, metavar="CHAR", help="default: as in the header")
    trace.add_argument("--encoding", metavar="NAME", help="needed for a code page, such as cp1252")
    trace.add_argument("--integer-tenants", action="store_true", help="read the tenant 42 as an int")
    trace.add_argument(
        "--skip-bad-rows", action="store_true", help="skip rows that cannot be read or have no tenant"
    )


def _positive(text: str) -> int:
    if not _WHOLE_NUMBER.fullmatch(text) or not int(text):
        raise argparse.ArgumentTypeError(f"{quoted(text)} is not a whole number above 0, such as 1000")
    return int(text)


def _seconds(text: str) -> float:
    seconds = _amount(text)
    if isinstance(seconds, str) or not 0 < seconds < _MOST_SECONDS:
        raise argparse.ArgumentTypeError(f"{quoted(text)} is not a number of seconds above 0, such as 300")
    return seconds


def _percentage(text: str) -> float:
    if not re.fullmatch(r"[0-9]{1,2}(\.[0-9]+)?%|0", text):
        raise argparse.ArgumentTypeError(f"{quoted(text)} is not a percentage below 100, such as 10%")
    return float(text.removesuffix("%")) / 100


def _amount(text: str) -> float | str:
    """Percentages and mistakes stay text, for the cache to judge."""
    for number in int, float:
        try:
            return number(text)
        except ValueError:
            pass
    return text.strip()


def _named_amount(text: str) -> tuple[str, float | str]:
    tenant, equals, amount = text.rpartition("=")
    if not equals or not amount:
        raise argparse.ArgumentTypeError(f"{quoted(text)} is not TENANT=AMOUNT, such as acme=200")
    return tenant, _amount(amount)


def _separator(text: str) -> str:
    return "\t" if text in ("tab", r"\t") else text
