"""Which columns the user means."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ofuctl.identify.logs.cells import UNIT, Row, filled_width, quoted
from protocol.errors import InputError
from protocol.validation import unknown_name

#: These match a name as `bare` leaves it.
TIME_NAME = re.compile(
    r"t|ts|.*time|time.*|date|datum|.*zeit|zeit.*|temps|tiempo|tempo|tijd|tid|czas|время|时间|時間|時刻"
    r"|elapsed.*|epoch|clock|(?:milli|micro|nano)?(?:s|secs?|seconds?)|[mμun]s|minutes|hours"
)
COUNTER_NAME = re.compile(r"|unnamed:\d+|index|idx|row|#|k|n|i|no|nr|samples?|step|tick|count")

_UNIT_ALONE = re.compile(
    rf"|-+|1|[(\[].*[)\]]|{UNIT}|(?:milli)?seconds?|volts?|amps?|percent|celsius|kelvin|pwm|counts",
    re.IGNORECASE,
)
_WRITTEN_UNIT = re.compile(r"\s*(?:[(\[{].*[)\]}]|[/,].*|\sin\s.*)$")
_SUFFIXED_UNIT = re.compile(rf"[\s_-]+(?:{UNIT}|pct|percent)$", re.IGNORECASE)


def clean_name(cell: str) -> str:
    """A header cell without quotes, padding, line breaks or a leading comment sign."""
    cell = unicodedata.normalize("NFKC", cell)
    return " ".join(re.sub(r"^\s*(?:#+|//)\s*(?=\S)", "", cell).strip().strip("\"'").split())


def folded(name: str) -> str:
    """`name` without regard to letter case, or to how its words are joined."""
    return re.sub(r"[\s_.-]+", "", unicodedata.normalize("NFKC", name).casefold())


def without_unit(name: str) -> str:
    return _WRITTEN_UNIT.sub("", name) or name


def bare(name: str) -> str:
    """`name` folded, and without its unit."""
    return folded(_SUFFIXED_UNIT.sub("", without_unit(name)))


# From strict to loose; the first that matches any column decides.
_COMPARISONS: tuple[Callable[[str, str], bool], ...] = (
    lambda name, wanted: name == wanted,
    lambda name, wanted: without_unit(name) == wanted,
    lambda name, wanted: folded(name) == folded(wanted),
    lambda name, wanted: folded(without_unit(name)) == folded(wanted),
    lambda name, wanted: bare(name) == folded(wanted),
)


@dataclass
class Header:
    """The names of the columns, each with the unit from a row of units; empty if it has none."""

    names: Row
    width: int

    @classmethod
    def choose(cls, rows: list[Row], wanted: Sequence[str], width: int) -> "Header":
        """Of the rows above the data, the one with most of the names wanted, else the lowest."""
        options = []
        for index, row in enumerate(rows):
            below = [lower for lower in rows[index + 1 :] if _holds_units(lower)]
            names = [_with_unit(name, i, below) for i, name in enumerate(row)]
            header = cls(names, max(width, filled_width(row)))
            found = sum(bool(header._matches(name)) for name in wanted if not name.isdecimal())
            # A title that a spreadsheet has padded with separators names nothing.
            if found or sum(map(bool, row)) > 1:
                options.append(((found, not _holds_units(row), index), header))
        return max(options, key=lambda option: option[0])[1] if options else cls([], width)

    def name(self, index: int) -> str:
        return self.names[index] if index < len(self.names) else ""

    def label(self, index: int) -> str:
        name = self.name(index)
        return name if name and not name.isdecimal() else f"column {index + 1}"

    def find(self, wanted: str) -> int:
        """The index of the column with this name, or this number from 1."""
        if wanted.isdecimal():
            if not 1 <= int(wanted) <= self.width:
                raise InputError(f"there is no column {wanted}; they run from 1 to {self.width}")
            return int(wanted) - 1
        matches = self._matches(wanted)
        if len(matches) > 1:
            numbers = " and ".join(str(index + 1) for index in matches)
            raise InputError(f"{quoted(wanted)} names columns {numbers}; give the number instead")
        if matches:
            return matches[0]
        names = [name for name in self.names if name]
        if not names:
            raise InputError(
                f"there is no header to find {quoted(wanted)} in; "
                f"give the columns by number, 1 to {self.width}"
            )
        listing = ", ".join(f"{i} {quoted(name)}" for i, name in enumerate(self.names, 1) if name)
        suggestion = unknown_name("column", wanted, names).partition("; choose from")[0]
        raise InputError(f"{suggestion} (the columns are {listing})")

    def _matches(self, wanted: str) -> list[int]:
        wanted = clean_name(wanted)
        for same in _COMPARISONS:
            if found := [i for i, name in enumerate(self.names) if name and same(name, wanted)]:
                return found
        # The user wrote a unit that the header lacks.
        return [i for i, name in enumerate(self.names) if name and folded(name) == bare(wanted)]


def _holds_units(row: Row) -> bool:
    units = [bool(_UNIT_ALONE.fullmatch(c)) for c in row if c]
    return sum(units) > len(units) / 2


def _with_unit(name: str, index: int, unit_rows: list[Row]) -> str:
    unit = unit_rows[0][index].strip("()[]- ") if unit_rows and index < len(unit_rows[0]) else ""
    return f"{name} ({unit})" if name and unit else name
