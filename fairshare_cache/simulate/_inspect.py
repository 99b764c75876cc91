"""`fairshare-cache inspect`: a Redis server's caches, or the tenants of one, once or as they change."""

import contextlib
import dataclasses
import json
import logging
import math
import re
import sys
import time
from collections.abc import Collection, Hashable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import unquote, urlsplit

from fairshare_cache import Stats
from fairshare_cache.simulate import InputError

try:
    import redis

    from fairshare_cache.redis import LayoutError, RedisReservedCache
except ImportError as error:
    raise InputError('inspect needs the redis extra. In a clone, run: pip install ".[cli,redis]"') from error

if TYPE_CHECKING:
    from rich.console import RenderableType

SECONDS_BETWEEN_READINGS = 1.0
_TIMEOUT = 5.0
_TIMEOUTS: dict[str, Any] = {"socket_timeout": _TIMEOUT, "socket_connect_timeout": _TIMEOUT}
_KEYS_SCANNED_AT_ONCE = 1_000
_FIRST_SHARD = re.compile(r"fairshare:\{([\w.~%-]+):0\}:", re.ASCII)
_LONGEST_NAME = 40
_LINES_AROUND_THE_ROWS = 9
# No message repeats a URL or a part of one, since it may hold a password.
_BAD_URL = (
    "the URL must look like redis://user:password@host:6379/0, rediss://... or unix:///path, with only "
    "redis-py's options, and with any of @ / ? # & in the password percent-encoded"
)


class _Reading(NamedTuple):
    total: Stats
    tenants: dict[Hashable, Stats]
    time: float


class _Choice(NamedTuple):
    """The tenants to show: the `top` largest and those `named`, or with neither all."""

    top: int | None
    named: Collection[str]

    def of(self, reading: _Reading) -> list[tuple[Hashable, Stats]]:
        """Largest first."""
        pairs = sorted(reading.tenants.items(), key=lambda pair: (-pair[1].size, str(pair[0])))
        top = self.top or (0 if self.named else len(pairs))
        return [pair for rank, pair in enumerate(pairs) if rank < top or str(pair[0]) in self.named]


class _Server:
    def __init__(self, url: str) -> None:
        self._url = url
        try:
            parts = urlsplit(url)
            if parts.scheme != "unix" and url.count("@") != parts.netloc.count("@"):
                raise ValueError("a part of the password would be taken for the host")
            self.client: Any = redis.Redis.from_url(url, **_TIMEOUTS)
            pool = self.client.connection_pool
            pool.connection_class(**pool.connection_kwargs)  # refuses unknown options, without connecting
        except (TypeError, ValueError, redis.RedisError):
            raise InputError(_BAD_URL) from None
        self._password = pool.connection_kwargs.get("password")

    def cluster(self) -> Any:
        return redis.RedisCluster.from_url(self._url, **_TIMEOUTS)

    @contextlib.contextmanager
    def explaining_faults(self) -> Iterator[None]:
        try:
            yield
        except (LookupError, LayoutError) as error:
            raise InputError(str(error)) from None
        except (redis.RedisError, redis.exceptions.RedisClusterException) as error:
            # A server may quote the command that it refuses.
            cause = str(error).replace(self._password, "***") if self._password else str(error)
            raise InputError(f"cannot read from Redis: {cause}") from None

    def cache_names(self) -> list[str]:
        """Every cache has a shard 0. SCAN looks for those a few keys at a time, so others are served."""
        with self.explaining_faults(), self.client:
            # A node scans only its own keys and never redirects, so it must be asked what it is.
            with self.cluster() if self._is_in_cluster() else self.client as client:
                keys = client.scan_iter("fairshare:{*:0}:*", count=_KEYS_SCANNED_AT_ONCE)
                matches = [_FIRST_SHARD.match(_text(key)) for key in keys]
        names = set()
        for match in filter(None, matches):
            with contextlib.suppress(UnicodeError):  # somebody else's key
                names.add(unquote(match[1], errors="surrogatepass"))
        return sorted(names)

    def _is_in_cluster(self) -> bool:
        """Unlike INFO, HELLO is open to every user."""
        reply = self.client.execute_command("HELLO")
        pairs = reply.items() if isinstance(reply, dict) else zip(reply[::2], reply[1::2], strict=True)
        return ("mode", "cluster") in [(_text(field), _text(value)) for field, value in pairs]


class _Source:
    def __init__(self, server: _Server, name: str) -> None:
        if not name:
            raise InputError("the cache's name is empty")
        self._server, self._name = server, name
        self._observer = RedisReservedCache.observe(server.client, name, timeout=_TIMEOUT)

    def read(self) -> _Reading:
        with self._server.explaining_faults():
            try:
                return self._read()
            except redis.ResponseError as error:
                if not isinstance(error, redis.exceptions.MovedError) and not str(error).startswith("MOVED"):
                    raise
            self._observer = RedisReservedCache.observe(self._server.cluster(), self._name)
            return self._read()

    def _read(self) -> _Reading:
        tenants = self._observer.tenant_stats()
        return _Reading(self._observer.stats(), tenants, time.monotonic())


def list_caches(url: str, *, as_json: bool) -> None:
    names = _Server(url).cache_names()
    if as_json:
        print(json.dumps({"caches": names}))
    elif names:
        print(*map(_printable, names), sep="\n")
    else:
        print("fairshare-cache: the server has no caches in this database", file=sys.stderr)


def run(
    url: str, name: str, *, as_json: bool, watch: bool, top: int | None = None, tenants: Collection[str] = ()
) -> None:
    logging.getLogger("fairshare_cache").addHandler(logging.NullHandler())  # faults are shown, not logged
    source, choice = _Source(_Server(url), name), _Choice(top, set(tenants))
    first = source.read()
    for absent in sorted(set(tenants) - set(map(str, first.tenants))):
        print(f"fairshare-cache: warning: the cache has no tenant {absent!r}", file=sys.stderr)
    if as_json:
        _print_json(name, choice, _readings(source, first) if watch else iter([first]))
    elif watch:
        _show_live(name, choice, _readings(source, first))
    else:
        _console().print(_report(name, choice, first))


def _readings(source: _Source, first: _Reading) -> Iterator[_Reading | InputError]:
    """A watch outlasts an outage, which is when one is watching."""
    yield first
    while True:
        _pause()
        try:
            yield source.read()
        except InputError as error:
            yield error


def _pause() -> None:
    time.sleep(SECONDS_BETWEEN_READINGS)


def _print_json(name: str, choice: _Choice, readings: Iterator[_Reading | InputError]) -> None:
    def fields(stats: Stats) -> dict[str, object]:
        limit = None if stats.limit == math.inf else stats.limit
        return dataclasses.asdict(stats) | {"limit": limit, "hit_ratio": stats.hit_ratio}

    for reading in readings:
        document: dict[str, object] = {"name": name}
        if isinstance(reading, InputError):
            document["error"] = str(reading)
        else:
            document["total"] = fields(reading.total)
            document["tenants"] = [
                {"tenant": tenant if type(tenant) in (str, int) else str(tenant), **fields(stats)}
                for tenant, stats in choice.of(reading)
            ]
        print(json.dumps(document), flush=True)


def _show_live(name: str, choice: _Choice, readings: Iterator[_Reading | InputError]) -> None:
    from rich.console import Group
    from rich.live import Live
    from rich.text import Text

    console, last, report = _console(), None, Group()
    with contextlib.ExitStack() as stack:
        live = stack.enter_context(Live(console=console, auto_refresh=False)) if console.is_terminal else None
        for reading in readings:
            if isinstance(reading, InputError):
                status = Text(f"Not up to date: {_printable(str(reading))}", "bold red")
            else:
                rows = max(1, console.height - _LINES_AROUND_THE_ROWS) if live else None
                report, last = Group(_report(name, choice, reading, last or reading, rows)), reading
                status = Text(f"Read at {time.strftime('%H:%M:%S')}. Ctrl-C stops.", "dim")
            if live:
                live.update(Group(report, status), refresh=True)
            else:
                console.print(report, status, "")


def _report(
    name: str, choice: _Choice, now: _Reading, before: _Reading | None = None, rows: int | None = None
) -> "RenderableType":
    """With an earlier reading, it shows the traffic since then, and the busiest tenants first."""
    from rich import box
    from rich.console import Group
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.HORIZONTALS, pad_edge=False, show_edge=False, collapse_padding=True)
    table.add_column("Tenant", overflow="fold", min_width=6)
    traffic = ("Hits", "Misses", "Hit\nratio") if before is None else ("Lookups\na second", "Hit ratio\nnow")
    for heading in "Size", "Reserve", "Limit", *traffic, "Evicted\nby others":
        table.add_column(heading, justify="right", overflow="fold")

    def add_row(title: str, stats: Stats, recent: Stats, style: str | None = None) -> None:
        lookups = recent.hits + recent.misses
        if before is None:
            traffic = [f"{stats.hits:,}", f"{stats.misses:,}"]
        else:
            traffic = [f"{lookups / (now.time - before.time):,.0f}" if now is not before else "-"]
        ratio = f"{recent.hit_ratio:.1%}" if lookups else "-"
        amounts = map(_amount, (stats.size, stats.reserve, stats.limit))
        table.add_row(Text(title), *amounts, *traffic, ratio, f"{stats.evicted_by_others:,}", style=style)

    earlier = before or _Reading(Stats(), {}, 0)
    tenants = [
        (tenant, stats, _since(earlier.tenants.get(tenant, Stats()), stats))
        for tenant, stats in choice.of(now)
    ]
    if before is not None:
        tenants.sort(key=lambda row: -row[2].hits - row[2].misses)
    for tenant, stats, recent in tenants[:rows]:
        add_row(_printable(str(tenant), _LONGEST_NAME), stats, recent)
    if hidden := len(now.tenants) - len(tenants[:rows]):
        table.add_row(f"({hidden:,} more)", style="dim")
    table.add_section()
    add_row("All", now.total, _since(earlier.total, now.total), "bold")
    title = f"Cache: {_printable(name)}. Entries: {now.total.entries:,}. Tenants: {len(now.tenants):,}."
    return Group(Text(title), table)


def _console() -> Any:
    from rich.console import Console

    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 200  # a pipe has no width to squeeze names into
    return console


def _text(reply: object) -> str:
    return reply.decode(errors="replace") if isinstance(reply, bytes) else str(reply)


def _since(before: Stats, now: Stats) -> Stats:
    return Stats(hits=max(0, now.hits - before.hits), misses=max(0, now.misses - before.misses))


def _amount(amount: float | None) -> str:
    return "-" if amount is None or amount == math.inf else f"{amount:,.0f}"


def _printable(text: str, length: int | None = None) -> str:
    """A name must not be able to send commands to the terminal."""
    text = text if text.isprintable() else repr(text)
    return text if length is None or len(text) <= length else f"{text[: length - 15]}...{text[-12:]}"
