"""Telling values from words, which is how the table is found within a file."""

import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

Row = list[str]

#: Enough rows to get past any instrument's preamble and to see what the table looks like.
HEAD_ROWS = 1000

UNIT = (
    r"%|°[CFK]?|deg ?[CF]?|[CFK]|[mμuk]?[VAW]|[mμun]?s|sec|min|h|k?Hz|rpm|[mck]?m|m/s|rad|rad/s"
    r"|[hkM]?Pa|m?bar|psi|Nm?|k?g|L/min"
)
DATE = (
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[- ][A-Za-z]{3,9}[- ]\d{2,4}"
    r"|[A-Za-z]{3,9} \d{1,2},? \d{4}"
)
CLOCK = r"\d+:\d\d(?::\d\d)?(?:[.,]\d+)?"
STAMP = re.compile(
    rf"(?:(?P<date>{DATE}|\d+ days?)(?:T|_|,? +))?(?P<clock>{CLOCK})"
    r" ?(?P<half>[AaPp][Mm])? ?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?"
)
TRUTH_VALUES = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}

_DIGITS = r"(?:(?:\d{1,3}(?:[ ',.]\d{3})+|\d+)(?:[.,]\d*)?|[.,]\d+)(?:[eEdD][-+]?\d+)?"
_VALUE = re.compile(rf"(?:[-+]?{_DIGITS}|{_DIGITS}-|\({_DIGITS}\))(?: ?(?:{UNIT}))?|{DATE}")
_MISSING = re.compile(
    r"-*|\?|[-+]?(?:nan(?:\(ind\))?|inf|infinity|∞|ovf)|n/?a|<na>|nat|null|none|nil"
    r"|#(?:n/a|nv|[a-z/0]+[!?])",
    re.IGNORECASE,
)
_TYPOGRAPHY = str.maketrans("−–’", "--'")


@dataclass
class Sheet:
    """A text file or a worksheet. `rows` yields each row with its line number, from 1."""

    name: str
    rows: Callable[[], Iterator[tuple[int, Row]]]
    #: None for a worksheet, " " for runs of white space.
    separator: str | None = None
    #: The first lines of a text file, unsplit.
    head_lines: list[str] = field(default_factory=list)
    #: The header, where the form settles it. Then `rows` holds none.
    names: Row = field(default_factory=list)
    from_pairs: bool = False
    #: Whether stamps say when a line reached the computer, which is some time after its sample.
    on_arrival: bool = False
    #: What to add to the user's column numbers.
    shift: int = 0
    #: The line and the cause of each cell that was left empty for being unreadable.
    faults: list[tuple[int, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def at(self, line: int) -> str:
        return f"{self.name}, {'row' if self.separator is None else 'line'} {line}"


def plain(cell: str) -> str:
    """`cell` without padding, and with ASCII for typographic signs and full-width digits."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY)
    return cell.strip()


def is_value(cell: str) -> bool:
    """Whether `cell` is a number or a time, however it is spelled."""
    cell = plain(cell)
    return bool(_VALUE.fullmatch(cell) or STAMP.fullmatch(cell)) or cell.lower() in TRUTH_VALUES


def is_missing(cell: str) -> bool:
    """Whether `cell` is empty or says that there is no reading."""
    return bool(_MISSING.fullmatch(plain(cell)))


def is_text(cell: str) -> bool:
    return not (is_value(cell) or is_missing(cell))


def is_comment(row: Row) -> bool:
    return bool(row) and row[0].lstrip().startswith(("#", "%", "//")) and not is_missing(row[0])


def filled_width(row: Row) -> int:
    """The number of cells up to the last one that holds anything."""
    return next((i for i in range(len(row), 0, -1) if row[i - 1].strip()), 0)


def quoted(cell: str) -> str:
    """A short quotation of a cell, safe for a terminal."""
    return repr(cell.strip()[:40])
