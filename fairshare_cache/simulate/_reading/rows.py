"""What every format shares: which cells make a request, how they are spelled, and what a bad row does."""

import math
import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache

from .._requests import InputError, quoted
from .._tenants import printable, tenant_text

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,99}")


_PLAIN_NUMBER = re.compile(r"\+?(\d+([.,]\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_THOUSANDS_OR_DECIMALS = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
_MAX_NUMBER = 2**63
_LOG_TIME = re.compile(r"\[?(\d\d)/([A-Za-z]{3})/(\d{4}):(\d\d:\d\d:[\d.]+)(?: ([+-]\d\d:?\d\d))?\]?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# As seconds since 1970 this is the year 5138, and as milliseconds it is 1973.
_MOST_SECONDS = 1e11


@dataclass(frozen=True)
class Columns:
    """With no `size` every request has size 1, and with no `time` they all come at once."""

    tenant: str
    key: str
    size: str | None
    size_is_required: bool
    time: str | None = None
    tenant_pattern: re.Pattern[str] | None = None
    integer_tenants: bool = False

    def required(self) -> dict[str, str]:
        """Column names by role."""
        names = {"tenant": self.tenant, "key": self.key}
        if self.size is not None and self.size_is_required:
            names["size"] = self.size
        if self.time is not None:
            names["time"] = self.time
        return names

    def tenant_in(self, value: Hashable) -> Hashable:
        """The tenant that a value of the tenant column stands for."""
        if self.tenant_pattern is not None:
            match = self.tenant_pattern.search(tenant_text(value))
            if not match or not match[1]:
                raise InputError(f"--tenant-pattern finds no tenant in {quoted(value)}")
            value = match[1]
        if not self.integer_tenants:
            return value
        if isinstance(value, int) or (isinstance(value, str) and _INTEGER.fullmatch(value)):
            return int(value)
        raise InputError(f"the tenant {quoted(value)} is not a plain integer, as --integer-tenants requires")

    def decoded_tenant_in(self, value: Hashable) -> Hashable:
        """Bytes that do not decode do no harm in a key, but a tenant's name would be wrong."""
        tenant = self.tenant_in(value)
        if isinstance(tenant, str) and not tenant.isascii() and has_undecoded_bytes(tenant):
            shown = quoted(tenant).replace(r"\udc", r"\x")
            raise InputError(
                f"the tenant {shown} does not decode: name the file's encoding, such as --encoding cp1252"
            )
        return tenant


def checked_pattern(pattern: str | re.Pattern[str]) -> re.Pattern[str]:
    try:
        compiled = re.compile(pattern)
    except (re.error, OverflowError, RecursionError) as error:
        raise InputError(f"--tenant-pattern {quoted(pattern)} is not a regular expression: {error}") from None
    if not compiled.groups:
        raise InputError("--tenant-pattern needs parentheses around the tenant, as in '^/orgs/([^/?]+)'")
    return compiled


@lru_cache(maxsize=256)
def fold(name: str) -> str:
    """A column's name without the differences that a person would not notice."""
    return " ".join(name.replace("\ufeff", "").replace("_", " ").replace("-", " ").casefold().split())


class RowError(InputError):
    def __init__(self, row: int, cause: object) -> None:
        super().__init__(row, str(cause))

    def __str__(self) -> str:
        return "row {}: {}".format(*self.args)


@dataclass
class Report:
    on_bad_row: Callable[[InputError], object] | None = None
    """Is told of each bad row, which is then skipped. Without it, a bad row is an error."""
    source: str = ""
    """The name of the file that is being read."""
    first_skipped: InputError | None = None
    possible_comment: InputError | None = None
    """The first row that was read as a request, though it looks like a comment."""
    late_events: int = 0
    """Events that came over a minute after one with a later time."""
    misplaced_source: str | None = None
    """A file that starts well before the one given before it ends."""
    recorded_lookups: int = 0
    recorded_hits: int = 0
    has_untimed_recording: bool = False

    @property
    def recorded_hit_ratio(self) -> float | None:
        return self.recorded_hits / self.recorded_lookups if self.recorded_lookups else None

    def bad_row(self, row: int, cause: object) -> None:
        if self.on_bad_row is None:
            raise RowError(row, f"{cause} (--skip-bad-rows skips such rows)") from None
        error = self.in_source(RowError(row, cause))
        self.first_skipped = self.first_skipped or error
        self.on_bad_row(error)

    def in_source(self, error: InputError) -> InputError:
        return InputError(printable(f"{self.source}: {error}"))


def parse_size(value: object, *, point_may_group: bool = False) -> float:
    size = _number("size", value, point_may_group)
    if size is None:
        raise InputError(
            f"the size {quoted(value)} is not a plain number from 0 to 2**63, such as 1500 or 0.5"
        )
    return size


def parse_time(value: object, *, point_may_group: bool = False) -> float:
    """Seconds, from a number, an ISO 8601 date or an access log's date."""
    seconds = _number("time", value, point_may_group)
    if seconds is None and isinstance(value, str):
        seconds = _date(value.strip())
    if seconds is None:
        raise InputError(
            f"the time {quoted(value)} is neither a number of seconds nor a date such as 2025-03-01T14:30:00Z"
        )
    while seconds > _MOST_SECONDS:
        seconds /= 1_000
    return seconds


def has_undecoded_bytes(text: str) -> bool:
    return _ESCAPED_BYTE.search(text) is not None


def _number(role: str, value: object, point_may_group: bool) -> float | None:
    if isinstance(value, str):
        text = value.strip()
        if text.isdecimal() and len(text) < 19:
            return int(text)
        doubt = _THOUSANDS_OR_DECIMALS.fullmatch(text)
        if doubt and (doubt[1] == "," or point_may_group):
            raise InputError(
                f"the {role} {text!r} is ambiguous: write {text.replace(doubt[1], '')}, "
                f"or {text.replace(',', '.')}0 for the fraction"
            )
        value = float(text.replace(",", ".")) if _PLAIN_NUMBER.fullmatch(text) else math.nan
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < _MAX_NUMBER:
        return None
    return int(value) if value == int(value) else value


@lru_cache(maxsize=64)
def _date(text: str) -> float | None:
    try:
        # Not `strptime`, whose names of months follow the locale.
        if match := _LOG_TIME.fullmatch(text):
            day, month, year, clock, zone = match.groups("")
            text = f"{year}-{_MONTHS.index(month.lower()) + 1:02}-{day}T{clock}{zone}"
        moment = datetime.fromisoformat(text.upper().removesuffix(" UTC").replace("/", "-"))
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
