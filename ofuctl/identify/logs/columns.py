"""Which columns the user means."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ofuctl.identify.logs.cells import UNIT, Row, filled_width, is_value, quoted
from ofuctl.identify.logs.units import KNOWN_UNIT, with_unit
from protocol.errors import InputError
from protocol.validation import unknown_name

#: These match a name as `bare` leaves it.
TIME_NAME = re.compile(
    r"t|ts|.*time|time.*|date|datum|.*zeit|zeit.*|temps|tiempo|tempo|tijd|tid|czas|время|时间|時間|時刻"
    r"|elapsed.*|epoch|clock|(?:milli|micro|nano)?(?:s|secs?|seconds?)|[mμun]s|minutes|hours|xaxis|xvalue"
)
COUNTER_NAME = re.compile(r"|unnamed:\d+|index|idx|row|#|k|n|i|no|nr|samples?|step|tick|count")

_UNIT_ALONE = re.compile(rf"-+|1|[(\[].*[)\]]|{KNOWN_UNIT.pattern}|pwm|value", re.IGNORECASE)
#: How `ofuctl export` heads a signal that has a name or a unit.
EXPORTED_COPY = re.compile(r"^([xu]\d+): ?(.*?)(?: ?\[([^\[\]]*)\])?$")
_CHANNEL = re.compile(r"(?:ch|chan|channel)?(\d+)v?")
_WRITTEN_UNIT = re.compile(r"\s*(?:[(\[{].*[)\]}]|[/,].*|\sin\s.*)$")
_SUFFIXED_UNIT = re.compile(rf"[\s_-]+(?:{UNIT}|pct|percent)$", re.IGNORECASE)


def clean_name(cell: str) -> str:
    """A header cell without quotes, padding, line breaks or a leading comment sign."""
    cell = unicodedata.normalize("NFKC", cell)
    return " ".join(re.sub(r"^\s*(?:#+|//)\s*(?=\S)", "", cell).strip().strip("\"'").split())


def folded(name: str) -> str:
    """`name` without regard to letter case, or to how its words are joined."""
    return re.sub(r"[\s_.:-]+", "", unicodedata.normalize("NFKC", name).casefold())


def without_unit(name: str) -> str:
    return _WRITTEN_UNIT.sub("", name) or name


def bare(name: str) -> str:
    """`name` folded, and without its unit."""
    return folded(_SUFFIXED_UNIT.sub("", without_unit(name)))


def is_time_name(name: str) -> bool:
    """Beyond doubt, which a capital T is not."""
    return bool(TIME_NAME.fullmatch(bare(name))) and without_unit(name) != "T"


def _same_channel(name: str, wanted: str) -> bool:
    """Oscilloscopes head a channel 1, CH1, CH1V or Channel 1."""
    one, other = (_CHANNEL.fullmatch(folded(without_unit(each))) for each in (name, wanted))
    return bool(one and other and one[1] == other[1])


def _ends_with(name: str, wanted: str) -> bool:
    words = re.split(r"[ .]", without_unit(name))
    return any(folded("".join(words[k:])) == folded(wanted) for k in range(1, len(words)))


# From strict to loose; the first that matches any column decides.
_COMPARISONS: tuple[Callable[[str, str], bool], ...] = (
    lambda name, wanted: name == wanted,
    lambda name, wanted: without_unit(name) == wanted,
    lambda name, wanted: folded(name) == folded(wanted),
    lambda name, wanted: folded(without_unit(name)) == folded(wanted),
    lambda name, wanted: bare(name) == folded(wanted),
    # The user wrote a unit that the header lacks.
    lambda name, wanted: folded(name) == bare(wanted),
    _same_channel,
    lambda name, wanted: folded(EXPORTED_COPY.sub(r"\2", name)) == folded(wanted),
)


@dataclass
class Header:
    """The names of the columns, each with the unit from a row of units; empty if it has none."""

    names: Row
    width: int
    #: What to add to the user's column numbers.
    shift: int = 0
    #: For names that were cut out of running text, and may have kept some of it.
    by_last_words: bool = False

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
        return name if name and not name.isdecimal() else f"column {index + 1 - self.shift}"

    def has(self, wanted: Sequence[str]) -> bool:
        return all(name.isdecimal() or self._matches(name) for name in wanted)

    def numbers_channels(self, number: str, index: int) -> bool:
        """Whether `number`, which chose column `index`, also is the name of another."""
        names = [without_unit(name) for name in self.names]
        return number in names and names.index(number) != index and "0" not in names

    def find_all(self, source: str, wanted: Sequence[str]) -> list[int]:
        """The index of each column, by its name or its number from 1."""
        try:
            return [self._find(column) for column in wanted]
        except InputError as error:
            raise InputError(f"{source}: {error}") from None

    def _find(self, wanted: str) -> int:
        if wanted.isdecimal():
            if not 1 <= int(wanted) <= (last := self.width - self.shift):
                raise InputError(f"there is no column {wanted}; they run from 1 to {last}")
            return max(int(wanted) - 1 + self.shift, 0)
        matches = self._matches(wanted)
        if len(matches) > 1:
            if len(differing := {self.names[index] for index in matches}) == len(matches):
                listing = " or ".join(map(quoted, sorted(differing)))
                raise InputError(f"{quoted(wanted)} may be {listing}; say which")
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
        for same in _COMPARISONS + (_ends_with,) * self.by_last_words:
            if found := [i for i, name in enumerate(self.names) if name and same(name, wanted)]:
                return found
        return []


def _holds_units(row: Row) -> bool:
    """An oscilloscope may put details, each with a number, beside the units."""
    units = [bool(_UNIT_ALONE.fullmatch(c)) for c in row if c == "1" or (c and not is_value(c))]
    return sum(units) > len(units) / 2


def _with_unit(name: str, index: int, unit_rows: list[Row]) -> str:
    unit = unit_rows[0][index].strip("()[]- ") if unit_rows and index < len(unit_rows[0]) else ""
    return with_unit(name, "" if unit == "Value" else unit)
