"""Finds out what kind of trace each file holds, and streams their events as one."""

import logging
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, islice

from .._requests import Event, InputError, Request, quoted
from .access_log import read_access_log, recognise_log
from .delimited import missing_header, read_rows, splits_alike, table_from_header, table_from_numbers
from .json_lines import read_json_lines
from .rows import Columns, Report, RowError, checked_pattern
from .source import read_lines

MAX_TITLE_ROWS = 100
# A server stamps a request when it comes and logs it when it is done, so a log is only roughly in order.
_USUAL_DISORDER = 60
_JSON_OBJECT = re.compile(r'\s*\{\s*("|\}|$)')
_JSON_ARRAY = re.compile(r"\s*\[\s*(\{|$)")


@dataclass(frozen=True)
class Dialect:
    """What the user says of the files' form. The rest is detected."""

    encoding: str | None = None
    separator: str | None = None
    header: bool = True

    def __post_init__(self) -> None:
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise InputError(f"the separator must be one character, not {quoted(self.separator)}")


def read_trace(
    path: str | os.PathLike[str],
    *,
    tenant_column: str = "tenant",
    key_column: str = "key",
    size_column: str = "size",
    sizes: bool | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    header: bool = True,
    integer_tenants: bool = False,
    tenant_pattern: str | re.Pattern[str] | None = None,
    on_bad_row: Callable[[InputError], object] | None = None,
) -> Iterator[Request]:
    """Stream the requests of a table, a JSON Lines file, an access log or a recording. "-" is standard input.

    Sizes are read if the trace has them. `sizes=True` requires them, and `sizes=False` makes them all 1.
    A trace that is broken, ambiguous or empty raises `InputError` as it is read. With `on_bad_row`, the
    error for a single row is passed to that function instead, and the row is skipped.
    """
    columns = Columns(
        tenant_column,
        key_column,
        None if sizes is False else size_column,
        size_is_required=bool(sizes),
        tenant_pattern=None if tenant_pattern is None else checked_pattern(tenant_pattern),
        integer_tenants=integer_tenants,
    )
    report = Report(on_bad_row)
    for event in read_events([path], columns, Dialect(encoding, separator, header), report):
        if event.is_lookup or event.ttl:
            yield Request(event.tenant, event.key, event.size)
    if report.possible_comment:
        logging.getLogger("fairshare_cache").warning("%s", report.possible_comment)


def read_events(
    paths: Iterable[str | os.PathLike[str]], columns: Columns, dialect: Dialect, report: Report
) -> Iterator[Event]:
    """Time never runs backwards: a file that starts before the last one ends is moved to follow it."""
    now: float | None = None
    for path in paths:
        report.source = "standard input" if path == "-" else os.fsdecode(path)
        recorded_before, shift = report.recorded_lookups, None
        try:
            with closing(read_lines(path, dialect.encoding, report)) as lines:
                for event in _events(lines, columns, dialect, report):
                    if now is None:
                        now = event.time
                    if shift is None:
                        shift = max(0, now - event.time)
                        # Every recording counts from 0, so those cannot be out of order.
                        if shift > _USUAL_DISORDER and report.recorded_lookups == recorded_before:
                            report.misplaced_source = report.source
                    report.late_events += event.time + shift < now - _USUAL_DISORDER
                    now = max(now, event.time + shift)
                    yield event if event.time == now else event._replace(time=now)
        except InputError as error:
            raise report.in_source(error) from None
    if now is None:
        if report.first_skipped:
            raise InputError(f"every row was skipped. The first: {report.first_skipped}")
        raise report.in_source(InputError("it holds no requests"))


def _events(lines: Iterator[str], columns: Columns, dialect: Dialect, report: Report) -> Iterator[Event]:
    separator = dialect.separator
    top = list(islice(lines, MAX_TITLE_ROWS + 1))
    for above, line in enumerate(top):
        if not line.strip():
            continue
        if _JSON_ARRAY.match(line):
            raise RowError(
                above + 1, "a JSON array starts here: write one object a line, as jq -c '.[]' does"
            )
        if _JSON_OBJECT.match(line):
            # A damaged first record is not a title.
            above = next((row for row in range(above) if '":' in top[row]), above)
            return read_json_lines(chain(top[above:], lines), above, columns, report)
        if dialect.header and separator is None and (log := recognise_log(line)):
            return read_access_log(chain(top, lines), log, columns, report)
        if not dialect.header:
            plain = (row for row in range(above, len(top)) if top[row].strip()[:1] not in ("", "#"))
            model = next(plain, above)  # a comment does not show how the rows are split
            numbered = table_from_numbers(top[model], model + 1, columns, separator)
            return read_rows(chain(top[above:], lines), above, numbered, columns, report)
        table = table_from_header(line, above + 1, columns, separator)
        if table is None:
            continue
        # Split at spaces, a title such as "Hits by tenant and key" looks like a header too.
        following = next((later for later in top[above + 1 :] if later.strip()), line)
        if table.separator != " " or splits_alike(following, table):
            return read_rows(chain(top[above + 1 :], lines), above + 1, table, columns, report)
    if any(line.strip() for line in top):
        raise missing_header(top, columns, separator)
    if any(line.strip() for line in lines):
        raise RowError(len(top), f"there is no header in the first {len(top)} rows")
    return iter(())
