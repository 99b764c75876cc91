"""Finds out what kind of trace a file holds, and streams its requests."""

import os
import re
from collections.abc import Hashable, Iterator
from itertools import chain, islice

from ._delimited import layout_from_header, layout_from_numbers, missing_header, read_rows, splits_alike
from ._json_lines import read_json_lines
from ._requests import Columns, InputError, Request, RowError, quoted
from ._source import read_lines
from ._tenants import printable

MAX_TITLE_ROWS = 100
_JSON_OBJECT = re.compile(r'\s*\{\s*("|\}|$)')
_JSON_ARRAY = re.compile(r"\s*\[\s*(\{|$)")
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,99}")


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
) -> Iterator[Request]:
    """Stream the requests of a CSV, TSV or JSON Lines file, or of standard input if `path` is "-".

    Sizes are read if the trace has them. `sizes=True` requires them, and `sizes=False` makes them all 1.
    A trace that is broken, ambiguous or empty raises `InputError` as it is read.
    """
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise InputError(f"the separator must be one character, not {quoted(separator)}")
    columns = Columns(tenant_column, key_column, None if sizes is False else size_column, bool(sizes))
    lines = read_lines(path, encoding)
    try:
        row = 0
        for row, request in _numbered_requests(lines, columns, separator, header):
            yield request._replace(tenant=_integer(request.tenant, row)) if integer_tenants else request
        if not row:
            raise InputError("it holds no requests")
    except InputError as error:
        name = "standard input" if path == "-" else os.fsdecode(path)
        raise InputError(printable(f"{name}: {error}")) from None
    finally:
        lines.close()


def _numbered_requests(
    lines: Iterator[str], columns: Columns, separator: str | None, header: bool
) -> Iterator[tuple[int, Request]]:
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
            return read_json_lines(chain(top[above:], lines), above, columns)
        if not header:
            numbered = layout_from_numbers(line, above + 1, columns, separator)
            return read_rows(chain(top[above:], lines), above, numbered)
        layout = layout_from_header(line, above + 1, columns, separator)
        if layout is None:
            continue
        # Split at spaces, a title such as "Hits by tenant and key" looks like a header too.
        following = next((later for later in top[above + 1 :] if later.strip()), line)
        if layout.separator != " " or splits_alike(following, layout):
            return read_rows(chain(top[above + 1 :], lines), above + 1, layout)
    if any(line.strip() for line in top):
        raise missing_header(top, columns, separator)
    if any(line.strip() for line in lines):
        raise RowError(len(top), f"there is no header in the first {len(top)} rows")
    return iter(())


def _integer(tenant: Hashable, row: int) -> int:
    if isinstance(tenant, int) or (isinstance(tenant, str) and _INTEGER.fullmatch(tenant)):
        return int(tenant)
    raise RowError(row, f"the tenant {quoted(tenant)} is not a plain integer, as --integer-tenants requires")
