"""Requests from CSV, TSV and their relatives."""

import csv
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from ._requests import Columns, InputError, Request, RowError, fold, parse_size, quoted, require_decoded

_SEPARATORS = ",\t;| "


@dataclass(frozen=True)
class Layout:
    """How a table's rows are split, and which cells hold a request."""

    separator: str
    width: int
    tenant: int
    key: int
    size: int | None
    header: list[str] | None


def layout_from_header(line: str, row: int, columns: Columns, separator: str | None) -> Layout | None:
    """The layout that `line` announces, or None if it is not the header."""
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
        return Layout(candidate, len(names), tenant, key, None if size is None else names.index(size), names)
    return None


def layout_from_numbers(line: str, row: int, columns: Columns, separator: str | None) -> Layout:
    """The layout of a table with no header, whose columns are given by number."""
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
    return Layout(candidate, len(cells), positions["tenant"], positions["key"], positions.get("size"), None)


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


def splits_alike(line: str, layout: Layout) -> bool:
    return any(len(cells) == layout.width for _, cells in _splits(line, layout.separator))


def read_rows(lines: Iterable[str], rows_above: int, layout: Layout) -> Iterator[tuple[int, Request]]:
    if layout.separator == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=layout.separator, skipinitialspace=True, strict=True)
    last_row = rows_above
    try:
        for cells in reader:
            row, last_row = last_row + 1, rows_above + reader.line_num
            try:
                request = _request(cells, layout)
            except InputError as error:
                raise RowError(row, error) from None
            if request:
                yield row, request
    except csv.Error as error:
        raise RowError(last_row + 1, f"a quote is not closed, or text follows it ({error})") from None


def _request(cells: list[str], layout: Layout) -> Request | None:
    try:
        tenant, key = cells[layout.tenant].strip(), cells[layout.key].strip()
        size = None if layout.size is None else cells[layout.size]
    except IndexError:
        if _is_filler(cells):
            return None
        raise InputError(f"it has {len(cells)} of {layout.width} columns: {quoted(cells)}") from None
    if not tenant or not key:
        if _is_filler(cells):
            return None
        raise InputError(f"the {'key' if tenant else 'tenant'} is empty in {quoted(cells)}")
    if len(cells) > layout.width and any(cell.strip() for cell in cells[layout.width :]):
        if layout.separator == " " and cells[0].startswith("#"):
            return None
        raise InputError(
            f"it has {len(cells)} columns, not {layout.width}: quote values that hold {layout.separator!r}"
        )
    if _repeats_header(cells, key, layout):
        return None
    if not tenant.isascii():
        require_decoded(tenant)
    if size is None:
        return Request(tenant, key)
    return Request(tenant, key, parse_size(size, point_may_group=layout.separator == ";"))


def _is_filler(cells: list[str]) -> bool:
    """An empty row, a comment, or the end-of-file mark of DOS."""
    filled = [cell for cell in cells if cell.strip().strip("\x1a")]
    return not filled or (len(filled) == 1 and cells[0].startswith("#"))


def _repeats_header(cells: list[str], key: str, layout: Layout) -> bool:
    header = layout.header
    if header is None or key[0].casefold() != header[layout.key][:1]:  # cheap enough for every row
        return False
    return fold(key) == header[layout.key] and [fold(cell) for cell in cells] == header


def _splits(line: str, separator: str | None) -> Iterator[tuple[str, list[str]]]:
    for candidate in separator or _SEPARATORS:
        text = line.strip() if candidate == " " else line
        for cells in csv.reader([text], delimiter=candidate, skipinitialspace=True):
            yield candidate, cells
