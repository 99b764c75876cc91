"""Requests from the common and combined access logs of nginx and Apache."""

import re
from collections.abc import Hashable, Iterable, Iterator
from urllib.parse import unquote

from .._requests import Event, InputError, quoted
from .rows import Columns, Report, fold, parse_size, parse_time

_COLUMNS = ("host", "user", "time", "method", "path", "status", "size", "vhost")
_LINE = re.compile(
    r"""
    (?:(?P<vhost>[^\s,]+?)(?::\d+)?[ \t]++(?!-\s))?  # without its port: a site is one tenant on 80 and 443
    (?P<host>[^\s,]++(?:,\ ?[^\s,]++)*+)[ \t]++      # behind proxies, a list of addresses
    \S++[ \t]++
    (?P<user>.+?)[ \t]
    \[(?P<time>\d\d/\w+/\d{4}:[^\]]{8,30})\][ \t]++
    "(?P<request>(?:[^"\\]|\\.)*+)"[ \t]++
    (?P<status>\d{3}|-)[ \t]++
    (?P<size>\d++|-)(?!\S)                           # the referrer, the agent and all else go unread
    """,
    re.VERBOSE,
)
_REQUEST = re.compile(r"(?P<method>[A-Z][A-Z_-]*) ++(?P<path>.+?)(?: HTTP/[\d.]+)?")


def is_access_log(line: str) -> bool:
    return _LINE.match(line.strip()) is not None


def read_access_log(lines: Iterable[str], sample: str, columns: Columns, report: Report) -> Iterator[Event]:
    """`sample` is a line of the log, which shows whether it has virtual hosts."""
    names = _chosen_columns(sample, columns)
    tenant, key, time = names["tenant"], names["key"], names.get("time")
    size = None if columns.size is None else names.get("size", "size")
    for row, line in enumerate(lines, 1):
        if not (line := line.strip().strip("\x1a")) or line.startswith("#"):
            continue
        try:
            cells = _cells(line)
            if cells[tenant] in (None, "-", '""'):
                raise InputError(f"the request for {quoted(cells['path'])} has no {tenant}, so no tenant")
            event = Event(
                _unescaped(columns.decoded_tenant_in(cells[tenant]), is_from_url=tenant == "path"),
                cells[key],
                1 if size is None else parse_size("0" if cells[size] == "-" else cells[size]),
                0 if time is None else parse_time(cells[time]),
            )
        except InputError as error:
            report.bad_row(row, error)
        else:
            yield event


def _chosen_columns(sample: str, columns: Columns) -> dict[str, str]:
    match = _LINE.match(sample.strip())
    assert match is not None
    choices = [name for name in _COLUMNS if name != "vhost" or match["vhost"]]
    names = {role: fold(name) for role, name in columns.required().items()}
    if names["key"] == "key":
        names["key"] = "path"
    for role, name in names.items():
        if name not in choices:
            advice = f"choose the {role} with --{role}-column, from {', '.join(choices)}"
            if role == "tenant":
                advice += ". For a part of one, add a pattern such as --tenant-pattern '^/orgs/([^/?]+)'"
            raise InputError(f"an access log has no column {quoted(name)}: {advice}")
    return names


def _unescaped(tenant: Hashable, *, is_from_url: bool) -> Hashable:
    """The name as the service saw it, for a plan must match that. Logs write odd bytes as \\xHH."""
    if not isinstance(tenant, str):
        return tenant
    escaped = tenant if is_from_url else tenant.replace("%", "%25")
    try:
        return unquote(escaped.replace("\\x", "%"), errors="strict")
    except UnicodeError:
        return tenant


def _cells(line: str) -> dict[str, str | None]:
    match = _LINE.match(line)
    if not match:
        raise InputError(f"not a line of an access log: {quoted(line)}")
    request = _REQUEST.fullmatch(match["request"])
    if not request:
        raise InputError(f"the request {quoted(match['request'])} has no method and path")
    return match.groupdict() | request.groupdict() | {"user": match["user"].strip()}
