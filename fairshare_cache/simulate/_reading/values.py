"""Sizes and times, as files spell them. Nothing doubtful is guessed."""

import math
import re
from datetime import UTC, datetime
from functools import lru_cache

from .._requests import InputError, quoted

_PLAIN_NUMBER = re.compile(r"\+?(\d+([.,]\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_THOUSANDS_OR_DECIMALS = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
_MAX_NUMBER = 2**63
_LOG_TIME = re.compile(r"\[?(\d\d)/([A-Za-z]{3})/(\d{4}):(\d\d:\d\d:[\d.]+)(?: ([+-]\d\d:?\d\d))?\]?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# As seconds since 1970 this is the year 5138, and as milliseconds it is 1973.
_MOST_SECONDS = 1e11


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
