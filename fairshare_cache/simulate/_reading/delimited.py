"""Requests from CSV, TSV and their relatives."""

import csv
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from .._requests import Event, InputError, quoted
from .rows import Columns, Report, RowError, fold, parse_size, parse_time

_SEPARATORS = ",\t;| "


@dataclass(frozen=True)
class Table:
    """How a table's rows are split, and which cells hold a request."""

    separator: str
    width: int
    tenant: int
    key: int
    size: int | None
    time: int | None
    header: list[str] | None


def table_from_header(line: str, row: int, columns: Columns, separator: str | None) -> Table | None:
    """The table that `line` announces, or None if it is not the header."""
    wanted = {fold(name) for name in columns.required().values()}
    for candidate, cells in _splits(line, separator):
        names = [fold(cell) for cell in cells]
        if not wanted <= set(names):
            continue
        size = fold(columns.size) if columns.size is not None and fold(columns.size) in names else None
        for name in (*wanted, size):
            if name is not None and names.count(name) > 1:
                raise RowError(row, f"more than one column is named {quoted(name)}: rename one")
        tenant, key = names.index(fold(columns.tenant)), names.index(fold(columns.key))
        time = None if columns.time is None else names.index(fold(columns.time))
        return Table(
            candidate, len(names), tenant, key, None if size is None else names.index(size), time, names
        )
    return None


def table_from_numbers(line: str, row: int, columns: Columns, separator: str | None) -> Table:
    """A table with no header, whose columns are given by number."""
    positions = {}
    for role, number in columns.required().items():
        if not number.isdecimal() or int(number) < 1:
            raise InputError(f"with no header, give the {role} column's number, such as --{role}-column 1")
        positions[role] = int(number) - 1
    fitting = [split for split in _splits(line, separator) if len(split[1]) > max(positions.values())]
    if not fitting:
        raise RowError(row, f"there is no column {max(positions.values()) + 1}")
    if len([candidate for candidate, _ in fitting if candidate != " "]) > 1:
        raise RowError(row, f"the separator may be {fitting[0][0]!r} or {fitting[1][0]!r}: give --separator")
    candidate, cells = fitting[0]
    size, time = positions.get("size"), positions.get("time")
    return Table(candidate, len(cells), positions["tenant"], positions["key"], size, time, None)


def missing_header(lines: list[str], columns: Columns, separator: str | None) -> InputError:
    """Explain why none of `lines` is the header, by the one that comes closest."""

    def absent(cells: list[str]) -> list[tuple[str, str]]:
        names = {fold(cell) for cell in cells}
        return [(role, name) for role, name in columns.required().items() if fold(name) not in names]

    row, _, cells = max(
        ((row, *split) for row, line in enumerate(lines, 1) for split in _splits(line, separator)),
        key=lambda found: (-len(absent(found[2])), found[1] != " " and len(found[2]) > 1, -found[0]),
        default=(1, "", []),
    )
    role, name = (absent(cells) or [("tenant", columns.tenant)])[0]
    return RowError(
        row,
        f"no column is named {quoted(name)} among {quoted(cells, 200)}: "
        f"name the right one with --{role}-column, or give --no-header",
    )


def splits_alike(line: str, table: Table) -> bool:
    return any(len(cells) == table.width for _, cells in _splits(line, table.separator))


def read_rows(
    lines: Iterable[str], rows_above: int, table: Table, columns: Columns, report: Report
) -> Iterator[Event]:
    if table.separator == " ":
        lines = (line.strip() for line in lines)
    for row, cells in _rows(iter(lines), rows_above + 1, table.separator, report):
        try:
            event = _event(cells, table, columns)
        except InputError as error:
            if not _may_be_comment(cells):
                report.bad_row(row, error)
            continue
        if event:
            if _may_be_comment(cells) and not report.possible_comment:
                cause = f"{quoted(cells)} is read as a request. If it is a comment, remove it"
                report.possible_comment = report.in_source(RowError(row, cause))
            yield event


def _rows(lines: Iterator[str], row: int, separator: str, report: Report) -> Iterator[tuple[int, list[str]]]:
    """A stray quote swallows the lines after it, so those are read again when its row is skipped."""
    taken: list[str] = []
    returned: deque[str] = deque()

    def take() -> Iterator[str]:
        while (line := returned.popleft() if returned else next(lines, None)) is not None:
            taken.append(line)
            yield line

    while True:
        try:
            for cells in csv.reader(take(), delimiter=separator, skipinitialspace=True, strict=True):
                yield row, cells
                row += len(taken)
                taken.clear()
            return
        except csv.Error as error:
            report.bad_row(row, f"a quote is not closed, or text follows it ({error})")
            row += 1
            returned.extendleft(reversed(taken[1:]))
            taken.clear()


def _event(cells: list[str], table: Table, columns: Columns) -> Event | None:
    try:
        tenant, key = cells[table.tenant].strip(), cells[table.key].strip()
        size = None if table.size is None else cells[table.size]
        time = None if table.time is None else cells[table.time]
    except IndexError:
        if _is_filler(cells):
            return None
        raise InputError(f"it has {len(cells)} of {table.width} columns: {quoted(cells)}") from None
    if not tenant or not key:
        if _is_filler(cells):
            return None
        raise InputError(f"the {'key' if tenant else 'tenant'} is empty in {quoted(cells)}")
    if len(cells) > table.width and any(cell.strip() for cell in cells[table.width :]):
        if table.separator == " " and cells[0].startswith("#"):
            return None
        raise InputError(
            f"it has {len(cells)} columns, not {table.width}: quote values that hold {table.separator!r}"
        )
    if _repeats_header(cells, key, table):
        return None
    point_may_group = table.separator == ";"
    return Event(
        columns.decoded_tenant_in(tenant),
        key,
        1 if size is None else parse_size(size, point_may_group=point_may_group),
        0 if time is None else parse_time(time, point_may_group=point_may_group),
    )


def _is_filler(cells: list[str]) -> bool:
    """An empty row, a comment, or the end-of-file mark of DOS."""
    filled = [cell for cell in cells if cell.strip().strip("\x1a")]
    return not filled or (len(filled) == 1 and cells[0].startswith("#"))


def _may_be_comment(cells: list[str]) -> bool:
    """Whether it starts with # and words. A name such as #general does not."""
    return cells[0].startswith("#") and (cells[0] == "#" or " " in cells[0].rstrip())


def _repeats_header(cells: list[str], key: str, table: Table) -> bool:
    header = table.header
    if header is None or key[0].casefold() != header[table.key][:1]:  # cheap enough for every row
        return False
    return fold(key) == header[table.key] and [fold(cell) for cell in cells] == header


def _splits(line: str, separator: str | None) -> Iterator[tuple[str, list[str]]]:
    for candidate in separator or _SEPARATORS:
        text = line.strip() if candidate == " " else line
        for cells in csv.reader([text], delimiter=candidate, skipinitialspace=True):
            yield candidate, cells
