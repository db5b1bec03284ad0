"""The chosen cells of every data row, and what to do with rows that are not data."""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import dropwhile
from operator import itemgetter

from ofuctl.identify.logs.cells import (
    Row,
    Sheet,
    filled_width,
    is_comment,
    is_text,
    is_value,
    quoted,
)
from ofuctl.identify.logs.layout import Layout
from ofuctl.identify.samples import counted
from protocol.errors import InputError

_NUMBER_STARTS = frozenset("0123456789-+")
# Text that follows this share of the rows, such as "ok", belongs to them and shows no restart.
_ROUTINE_SHARE = 0.25
_SUMMARY = re.compile(r"(?i)\W*(?:totals?|sum|summe|mean|average|avg|median|min|max|std)\W*$")


@dataclass
class Complaints:
    """Refuses what cannot be read, or with `lenient` counts it for a note."""

    sheet: Sheet
    lenient: bool
    count: int = 0
    first: str = ""

    def add(self, line: int, cause: str) -> None:
        message = f"{self.sheet.at(line)}: {cause}"
        if not self.lenient:
            raise InputError(f"{message}; mend it, or give --skip-bad to treat such rows as gaps")
        self.count += 1
        self.first = self.first or message

    def notes(self) -> list[str]:
        if not self.count:
            return []
        return [f"skipped {counted(self.count, 'unreadable place')}, such as {self.first}"]


@dataclass
class Body:
    """`cells[column][k]` stands on line `lines[k]`. `breaks` are the rows after interruptions."""

    lines: list[int] = field(default_factory=list)
    cells: dict[int, list[str]] = field(default_factory=dict)
    breaks: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def read_body(
    sheet: Sheet, layout: Layout, columns: list[int], named: int, complaints: Complaints
) -> Body:
    """Gather `columns` (two or more) from a table whose header has `named` cells."""
    body = Body()
    lines, width, probe = body.lines, layout.width, layout.value_columns[0]
    last = layout.value_columns[-1]
    interruptions: dict[int, set[str]] = {}
    reach = max(columns) + 1
    usual = width if reach <= width else -1
    pick = itemgetter(*columns)
    picked: list[str] = []
    # Rows that are not data wait here: at the end of the file they are a footer, and harmless.
    waiting: list[tuple[int, Row]] = []
    for line, row in dropwhile(lambda entry: entry[0] < layout.first_line, sheet.rows()):
        # Nearly every row passes this one quick test.
        if (
            len(row) != usual
            or row[probe][:1] not in _NUMBER_STARTS
            or row[last][:1].isalpha()
            or (probe and _SUMMARY.match(row[0]))
        ):
            if not filled_width(row) or _is_remark(layout, row):
                continue
            if not _is_whole(layout, row, named):
                waiting.append((line, row))
                continue
            row += [""] * (reach - len(row))
        if waiting:
            interruptions[len(lines)] = _kinds(layout, waiting, complaints)
            waiting.clear()
        lines.append(line)
        picked += pick(row)
    body.cells = {column: picked[i :: len(columns)] for i, column in enumerate(columns)}
    seen = Counter(kind for kinds in interruptions.values() for kind in kinds)
    routine = {kind for kind in seen if kind and seen[kind] > max(3, _ROUTINE_SHARE * len(lines))}
    body.breaks = [row for row, kinds in interruptions.items() if kinds - routine]
    if body.breaks and not complaints.count:
        body.notes.append(
            f"text interrupts the data {counted(len(body.breaks), 'time')}, first above line "
            f"{lines[body.breaks[0]]}; nothing is learned across it"
        )
    _close(body, layout, waiting, complaints)
    return body


def _is_remark(layout: Layout, row: Row) -> bool:
    """A comment, perhaps with one value, but not a row that was commented out."""
    return is_comment(row) and not any(map(is_value, row[min(2, layout.needed - 1) :]))


def _is_whole(layout: Layout, row: Row, named: int) -> bool:
    if len(row) < layout.needed or is_comment(row) or _SUMMARY.match(row[0]):
        return False
    # A remark may follow the values, but one more number means that the cells have shifted.
    surplus = filled_width(row) > named and len(row) > layout.width
    if surplus and any(map(is_value, row[layout.needed : layout.needed + 1] or row[-1:])):
        return False
    opens_with_number = row[layout.value_columns[0]][:1] in _NUMBER_STARTS
    return (opens_with_number and layout.tally(row)[0] > 1) or not _is_message(layout, row)


def _is_message(layout: Layout, row: Row) -> bool:
    """A repeated header, a line of chatter or a row that was commented out."""
    values, words = layout.tally(row)
    return is_comment(row) or (any(map(is_text, row)) and words > values)


def _kinds(layout: Layout, waiting: list[tuple[int, Row]], complaints: Complaints) -> set[str]:
    """The opening words of each message between two rows, and "" for a broken row."""
    kinds = set()
    for line, row in waiting:
        if _is_message(layout, row) or is_text(row[0]) or _is_stamped_message(row):
            kinds.add(" ".join(re.findall(r"[^\W\d]+", " ".join(row))[:2]) or "...")
        else:
            kinds.add("")
            complaints.add(line, _wrong_width(layout, row))
    return kinds


def _is_stamped_message(row: Row) -> bool:
    return len(row) > 1 and not any(map(is_value, row[1:])) and any(map(is_text, row[1:]))


def _close(
    body: Body, layout: Layout, waiting: list[tuple[int, Row]], complaints: Complaints
) -> None:
    """The last row may have been cut short, and a footer may follow it."""
    broken = [entry for entry in waiting if is_value(entry[1][0])]
    for line, row in broken:
        if line != broken[-1][0] or len(row) > layout.width:
            complaints.add(line, _wrong_width(layout, row))
    if waiting:
        line, row = waiting[0]
        body.notes.append(
            f"left out {counted(len(waiting), 'line')} below the data, "
            f"from line {line}: {quoted(' '.join(row))}"
        )


def _wrong_width(layout: Layout, row: Row) -> str:
    return f"this row has {counted(len(row), 'cell')}, where the others have {layout.width}"
