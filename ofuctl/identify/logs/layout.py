"""Where the table starts within a sheet, and which rows name its columns."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice, pairwise

from ofuctl.identify.logs.cells import (
    HEAD_ROWS,
    Row,
    Sheet,
    filled_width,
    is_comment,
    is_text,
    is_value,
)
from ofuctl.identify.logs.columns import TIME_NAME, bare, clean_name
from ofuctl.identify.logs.text import SEPARATORS, split_line
from protocol.errors import InputError

# Export details above a header can look like this many rows of data.
_DETAIL_ROWS = 3
_HEADER_ROWS = 4


@dataclass
class Layout:
    """The shape of a table, judged from its first rows."""

    first_line: int
    #: The usual number of cells in a row, and the columns that hold numbers or times.
    width: int
    value_columns: list[int]
    #: Rows above the data that have a cell for each column, from the top down.
    headers: list[Row]
    #: The first data rows.
    sample: list[Row]
    #: Why a row that reads like a header is not taken for one.
    misfit: str | None = None
    #: Where details of the capture may stand: above the data, and beside its first rows.
    preamble: list[Row] = field(default_factory=list)

    @property
    def needed(self) -> int:
        """How many cells a whole row has at the least."""
        return self.value_columns[-1] + 1

    def column(self, index: int) -> list[str]:
        return [row[index] if index < len(row) else "" for row in self.sample]

    def tally(self, row: Row) -> tuple[int, int]:
        """How many values and how many words `row` has where values belong."""
        cells = [row[i] for i in self.value_columns if i < len(row)]
        return sum(map(is_value, cells)), sum(map(is_text, cells))


def find_layout(sheet: Sheet) -> Layout:
    """Raises InputError if `sheet` holds no table of numbers."""
    head = [(line, row) for line, row in islice(sheet.rows(), HEAD_ROWS) if filled_width(row)]
    if not head:
        raise InputError(f"{sheet.name} is empty")
    if sheet.names:
        sample = [row for _, row in head if len(row) == len(sheet.names)][:200]
        width = len(sheet.names)
        return Layout(head[0][0], width, _value_columns(sample) or [0], [sheet.names], sample)
    numeric = [row for _, row in head if not is_comment(row) and sum(map(is_value, row)) >= 2]
    width = Counter(map(len, numeric)).most_common(1)[0][0] if numeric else 0
    usual = [row for row in numeric if len(row) == width][-100:]
    value_columns = _value_columns(usual)
    layout = Layout(0, width, value_columns, [], [])
    start = (
        _first_data_row(layout, [row for _, row in head]) if value_columns and head[1:] else None
    )
    if start is None:
        raise InputError(f"{sheet.name} has no data rows with two or more columns of numbers")
    layout.first_line = head[start][0]
    layout.sample = [row for _, row in head[start:][:200] if _is_data(layout, row)]
    beside = [row[: value_columns[0]] for row in layout.sample[:30]]
    layout.preamble = [row for _, row in head[:start]] + beside
    if sheet.separator == " ":
        layout.preamble = [[" ".join(row)] for row in layout.preamble]
    for line, row in head[:start][-_HEADER_ROWS:]:
        if names := _header_names(layout, sheet, line, row):
            layout.headers.append(names)
        elif sum(map(is_text, row)) >= 2:
            layout.misfit = (
                f"{sheet.at(line)}: the header has {filled_width(row)} names, "
                f"but line {layout.first_line} has {filled_width(layout.sample[0])} cells"
            )
    line, row = head[start - 1]
    if start and _may_be_damaged_data(layout, row):
        sheet.notes.append(f"line {line} holds numbers, but is taken for part of the header")
    above = filled_width(row)
    split_numbers = sheet.separator == "," and _could_be_decimal_commas(layout, above)
    if layout.misfit and not layout.headers and split_numbers:
        raise InputError(
            f"{layout.misfit}; if commas are both separator and decimal mark, "
            "save the file again with semicolons"
        )
    return layout


def stray_headers(layout: Layout, sheet: Sheet) -> Iterator[Row]:
    """Rows that could be the header, but that chatter or stale rows keep from its usual place."""
    for line, row in islice(sheet.rows(), HEAD_ROWS):
        if layout.tally(row)[1] and (names := _header_names(layout, sheet, line, row)):
            yield names


def _value_columns(rows: list[Row]) -> list[int]:
    columns = enumerate(zip(*rows, strict=True))
    return [i for i, cells in columns if sum(map(is_value, cells)) > sum(map(is_text, cells))]


def _is_data(layout: Layout, row: Row) -> bool:
    if len(row) < layout.needed or is_comment(row):
        return False
    values, words = layout.tally(row)
    return values >= max(words, 1) and not is_text(row[layout.value_columns[0]])


def _may_be_damaged_data(layout: Layout, row: Row) -> bool:
    fits = len(row) == layout.width and not is_comment(row) and layout.tally(row)[0] > 0
    return fits or sum(map(is_value, row)) >= max(1, sum(map(is_text, row)))


def _first_data_row(layout: Layout, rows: list[Row]) -> int | None:
    data = list(islice((i for i, row in enumerate(rows) if _is_data(layout, row)), 50))
    if not data:
        return None
    below_header = 0
    for index, row in enumerate(rows[: data[min(_DETAIL_ROWS, len(data) - 1)]]):
        names_all = layout.tally(row)[1] == len(layout.value_columns) and not is_comment(row)
        if names_all and row not in rows[:index]:
            below_header = index + 1
    start, *later = (index for index in data if index >= below_header)
    if later and not below_header and _is_numbered_header(rows[start], rows[later[0]]):
        return later[0]
    return start


def _is_numbered_header(row: Row, below: Row) -> bool:
    """pandas heads columns that have no names 0, 1, 2, and leaves its index unnamed."""
    cells = [cell.strip() for cell in row[: filled_width(row)]]
    names = cells[1:] if not cells[0] else cells
    if names != [str(index) for index in range(len(names))]:
        return False
    return not cells[0] or below[0].strip() == "0" or all(re.search("[.,]", c) for c in below)


def _header_names(layout: Layout, sheet: Sheet, line: int, row: Row) -> Row | None:
    """A name for each column, if this row above the data has as many."""
    splittings = _splittings(sheet, line, row) if sheet.head_lines else [row]
    options = [[clean_name(cell) for cell in cells] for cells in splittings]
    # Between spaces, surplus names would mean that a name was split, and the rest misplaced.
    most = max(map(filled_width, layout.sample)) if sheet.separator == " " else math.inf
    for names in options:
        if layout.needed <= len(names) <= most and any(names):
            return names
    for names in options:
        if len(names) == layout.needed - 1 and _has_unnamed_index(layout, sheet, names):
            return ["", *names]
    return None


def _splittings(sheet: Sheet, line: int, row: Row) -> Iterator[Row]:
    """Ways to split a header line: names may hold spaces, or be separated unlike the data."""
    text = sheet.head_lines[line - 1] if line <= len(sheet.head_lines) else ""
    text = re.sub(r"^\s*(?:#+|%+|//) *(?![,;\t])", "", text)
    if sheet.separator != " ":
        yield split_line(text, sheet.separator or "") if is_comment(row) else row
    yield from (split_line(text, mark) for mark in SEPARATORS[1:] if mark != sheet.separator)
    if sheet.separator == " " or is_comment(row):
        text = re.sub(r"(?i)^(\s*date)\s+(time)\b", r"\1_\2", text).strip()
        if '"' not in text:
            yield re.split(r"\s*\t\s*| {2,}", text)
            # A unit or a number belongs to the word before it.
            yield re.split(r"\s+(?![\s(\[\d])(?![^(\[]*[)\]])", text)
            yield re.split(r"(?<=[)\]])\s+", text)
        yield split_line(text, " ")


def _has_unnamed_index(layout: Layout, sheet: Sheet, names: Row) -> bool:
    """R and pandas' `to_string` write no header cell for their row numbers."""
    index = [cell.strip() for cell in layout.column(0)]
    if len(names) < 2 or not all(cell.isdecimal() for cell in index):
        return False
    if sheet.separator == "," and _could_be_decimal_commas(layout, len(names)):
        return False
    # Otherwise the row numbers are the time that the header names, and the last name is missing.
    if TIME_NAME.fullmatch(bare(names[0])) and not _never_falls(layout.column(1)):
        return False
    return all(int(b) > int(a) for a, b in pairwise(index))


def _never_falls(cells: list[str]) -> bool:
    """For numbers and stamps that are written alike, without reading them."""
    keys = [(len(re.split("[.,]", cell.strip())[0]), cell.strip()) for cell in cells]
    return keys == sorted(keys) and len(set(keys)) > len(keys) / 2


def _could_be_decimal_commas(layout: Layout, names: int) -> bool:
    cells = [row[i] for row in layout.sample for i in layout.value_columns[1:]]
    return names < layout.needed <= 2 * names and not any(re.search("[.,]", c) for c in cells)
