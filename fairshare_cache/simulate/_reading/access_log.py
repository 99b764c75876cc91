"""Requests from access logs: those of nginx and Apache, W3C logs such as IIS's and CloudFront's, and S3's."""

import re
from collections.abc import Collection, Hashable, Iterable, Iterator
from urllib.parse import unquote

from .._requests import Event, InputError, quoted
from .rows import Columns, Report, fold, parse_size, parse_time

_Cells = dict[str, str | None]
"""By folded name."""

_COMMON_LINE = re.compile(
    r"""
    (?:(?P<vhost>[^\s,]+?)(?::\d+)?[ \t]++(?!-\s))?  # without its port: a site is one tenant on 80 and 443
    (?P<host>[^\s,]++(?:,\ ?[^\s,]++)*+)[ \t]++      # behind proxies, a list of addresses
    (?:-\ |\S++[ \t]++(?P<user>.+?))[ \t]            # with escape=json, nginx writes no dash for no user
    \[(?P<time>\d\d/\w+/\d{4}:[^\]]{8,30})\][ \t]++
    "(?P<request>(?:[^"\\]|\\.)*+)"[ \t]++
    (?P<status>\d{3}|-)[ \t]++
    (?P<size>\d++|-)(?!\S)                           # the referrer, the agent and all else go unread
    """,
    re.VERBOSE,
)
_S3_LINE = re.compile(
    r"""
    (?P<owner>\S++)\s++(?P<bucket>\S++)\s++
    \[(?P<time>\d\d/\w+/\d{4}:[^\]]{8,30})\]\s++
    (?P<host>\S++)\s++(?P<requester>\S++)\s++\S++\s++
    (?P<operation>[A-Z][A-Z0-9]*+\.\S++)\s++(?P<key>\S++)\s++
    (?:"(?P<request>.*?)"|-)\s++                     # S3's own work, such as an expiry, has no request
    (?P<status>\d{3}|-)\s++\S++\s++
    (?P<sent>\d++|-)\s++(?P<size>\d++|-)(?!\S)
    """,
    re.VERBOSE,
)
_REQUEST = re.compile(r"(?P<method>[A-Z][A-Z_-]*) ++(?P<path>.+?)(?: HTTP/[\d.]+)?")
_BACKSLASH_ESCAPE = re.compile(r'((?:\\x[0-9a-fA-F]{2})+)|\\u(00[0-7][0-9a-fA-F])|\\([\\"bfnrtv])')
_CONTROL_CHARACTERS = dict(zip("bfnrtv", "\b\f\n\r\t\v", strict=True))
_W3C_DIRECTIVE = re.compile(r"#\s*(fields|date)\s*:(.*)", re.IGNORECASE)
_W3C_CELL = re.compile(r'"(?:[^"]|"")*+"(?!\S)|\S+')
_PARTS_OF_URLS = {"path", "key", "cs uri", "cs uri stem", "cs uri query"}


class Log:
    """One format, as a line of a file has shown it to be."""

    names: Collection[str]
    """The columns that can be chosen."""

    def cells(self, line: str) -> _Cells:
        raise NotImplementedError

    def note(self, comment: str) -> None:
        """Take in a line that starts with #."""

    def unescaped(self, cell: str) -> str:
        """Undo what the server did to a cell to write it down."""
        return cell

    def default_key(self, cells: _Cells, tenant_column: str) -> str | None:
        return cells.get("key" if "key" in cells else "path")


def recognise_log(line: str) -> Log | None:
    line = line.strip()
    if (directive := _W3C_DIRECTIVE.match(line)) and directive[1].lower() == "fields":
        return _W3cLog(directive[2].split())
    if match := _COMMON_LINE.match(line):
        return _CommonLog(has_vhost=bool(match["vhost"]))
    return _S3Log() if _S3_LINE.match(line) else None


def read_access_log(lines: Iterable[str], log: Log, columns: Columns, report: Report) -> Iterator[Event]:
    _check_columns(log, columns)
    for row, line in enumerate(lines, 1):
        line = line.strip().strip("\x1a")
        if line.startswith("#"):
            log.note(line)
        elif line:
            try:
                event = _event(log.cells(line), log, columns)
            except InputError as error:
                report.bad_row(row, error)
            else:
                yield event


def _check_columns(log: Log, columns: Columns) -> None:
    known = {fold(name) for name in log.names}
    for role, name in columns.required().items():
        if fold(name) not in known and not (role == fold(name) == "key" and "path" in known):
            advice = f"choose the {role} with --{role}-column, from {', '.join(log.names)}"
            if role == "tenant":
                advice += ". For a part of one, add a pattern such as --tenant-pattern '^/orgs/([^/?]+)'"
            raise InputError(f"an access log has no column {quoted(name)}: {advice}")


def _event(cells: _Cells, log: Log, columns: Columns) -> Event:
    tenant_column, key_column = fold(columns.tenant), fold(columns.key)
    key = log.default_key(cells, tenant_column) if key_column == "key" else cells.get(key_column)
    if key is None:
        raise InputError(f"the request has no {columns.key}")
    cell = cells.get(tenant_column)
    if not cell or cell in ("-", '""'):
        raise InputError(f"the request for {quoted(key)} has no {columns.tenant}, so no tenant")
    tenant: Hashable = columns.decoded_tenant_in(log.unescaped(cell))
    if isinstance(tenant, str) and tenant_column in _PARTS_OF_URLS:
        tenant = _percent_decoded(tenant)  # the name as the service saw it, for a plan must match that
    size = None if columns.size is None else cells.get(fold(columns.size))
    if size is None and columns.size_is_required:
        raise InputError(f"the request for {quoted(key)} has no {columns.size}")
    return Event(
        tenant,
        key,
        1 if size is None else parse_size("0" if size == "-" else size),
        0 if columns.time is None else parse_time(cells.get(fold(columns.time)) or "-"),
    )


class _CommonLog(Log):
    """The common and combined formats of nginx and Apache."""

    def __init__(self, *, has_vhost: bool) -> None:
        self.names = ["host", "user", "time", "method", "path", "status", "size", *["vhost"] * has_vhost]

    def cells(self, line: str) -> _Cells:
        match = _COMMON_LINE.match(line)
        if not match:
            raise InputError(f"not a line of an access log: {quoted(line)}")
        request = _REQUEST.fullmatch(match["request"])
        if not request:
            raise InputError(f"the request {quoted(match['request'])} has no method and path")
        return match.groupdict() | request.groupdict() | {"user": (match["user"] or "-").strip()}

    def unescaped(self, cell: str) -> str:
        """Apache's escapes and nginx's two kinds never clash, so there is no need to know which it is."""
        return _BACKSLASH_ESCAPE.sub(_escaped_text, cell)


class _S3Log(Log):
    def __init__(self) -> None:
        self.names = "owner bucket time host requester operation key method path status size".split()

    def cells(self, line: str) -> _Cells:
        match = _S3_LINE.match(line)
        if not match:
            raise InputError(f"not a line of an S3 access log: {quoted(line)}")
        request = _REQUEST.fullmatch(match["request"] or "")
        size = match["sent"] if match["size"] == "-" else match["size"]
        return match.groupdict() | (request.groupdict() if request else {}) | {"size": size}

    def default_key(self, cells: _Cells, tenant_column: str) -> str | None:
        """A listing has no key, so its path stands in. Two buckets' objects are never one entry."""
        key = cells.get("path") if cells["key"] == "-" else cells["key"]
        return key if key is None or tenant_column == "bucket" else f"{cells['bucket']}/{key}"


class _W3cLog(Log):
    """Its fields can change at any line, as they do when IIS is given other settings."""

    def __init__(self, fields: list[str]) -> None:
        self._fields: list[str] = []
        self._date = ""
        sample = self._with_usual_names(dict.fromkeys(map(fold, fields), ""))
        self.names = [*fields, *(name for name in sample if name not in map(fold, fields))]
        self._is_cloudfront = any(name.startswith("x edge") for name in sample)

    def note(self, comment: str) -> None:
        if directive := _W3C_DIRECTIVE.match(comment):
            words = directive[2].split()
            if directive[1].lower() == "fields":
                self._fields = list(map(fold, words))
            elif words:
                self._date = words[0]

    def cells(self, line: str) -> _Cells:
        if not self._fields:
            raise InputError(f"no #Fields: line comes before {quoted(line)}")
        values = line.split("\t")
        if len(values) != len(self._fields):
            values = _W3C_CELL.findall(line)
        if len(values) != len(self._fields):
            raise InputError(f"it has {len(values)} fields, not {len(self._fields)}: {quoted(line)}")
        if '"' in line:
            values = list(map(_without_quotes, values))
        return self._with_usual_names(dict(zip(self._fields, map(str.strip, values), strict=True)))

    def unescaped(self, cell: str) -> str:
        return _percent_decoded(cell) if self._is_cloudfront else cell

    def _with_usual_names(self, cells: _Cells) -> _Cells:
        path, query = cells.get("cs uri stem"), cells.get("cs uri query")
        if path is None:
            path = cells.get("cs uri")
        elif query and query != "-":
            path = f"{path}?{query}"
        for name, value in ("path", path), ("size", cells.get("sc bytes")):
            if value is not None:
                cells.setdefault(name, value)
        if "time" in cells and (date := cells.get("date", self._date)):
            cells["time"] = f"{date} {cells['time']}"
        return cells


def _without_quotes(cell: str) -> str:
    return cell[1:-1].replace('""', '"') if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell


def _escaped_text(escape: re.Match[str]) -> str:
    raw_bytes, code, character = escape.groups()
    if not raw_bytes:
        return chr(int(code, 16)) if code else _CONTROL_CHARACTERS.get(character, character)
    try:
        return bytes.fromhex(raw_bytes.replace("\\x", "")).decode()
    except UnicodeError:
        return raw_bytes


def _percent_decoded(text: str) -> str:
    try:
        return unquote(text, errors="strict")
    except UnicodeError:
        return text
