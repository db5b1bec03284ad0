"""The time column: which it is, its unit, the sample time and the gaps."""

import re
from dataclasses import dataclass

import numpy as np

from ofuctl.identify.logs.body import Body, Complaints
from ofuctl.identify.logs.cells import DATE, STAMP, plain
from ofuctl.identify.logs.columns import (
    COUNTER_NAME,
    TIME_NAME,
    Header,
    bare,
    is_time_name,
)
from ofuctl.identify.logs.layout import Layout
from ofuctl.identify.logs.numbers import NumberReader
from ofuctl.identify.logs.pairs import LEADING
from ofuctl.identify.logs.stamps import DAY, stamp_seconds
from ofuctl.identify.logs.table import Table
from ofuctl.identify.samples import Mask
from protocol.arrays import Array
from protocol.errors import InputError

TIME_UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": DAY}

_SPELLINGS = {
    "ns": r"ns|nsecs?|nanos|nanoseconds?",
    "us": r"[uμ]s|[uμ]secs?|micros|microsecs?|microseconds?",
    "ms": r"ms|msecs?|millis|millisecs?|milliseconds?|millisekunden",
    "s": r"s|secs?|seconds?|sek|sekunden",
    "min": r"mins?|minutes?|minuten",
    "h": r"h|hrs?|hours?",
    "d": r"d|days?",
}
# A step further than this share from the sample time is a gap, not jitter.
_JITTER = 0.5
# A computer takes lines from a serial port in batches, up to about this many seconds apart.
_BATCH_TIME = 0.1


@dataclass
class TimeColumn:
    index: int
    label: str
    #: "stamps", "numbers", or "counter" for row numbers, which show gaps but no sample time.
    kind: str
    #: The column with the date, where that stands apart from the time of day.
    date_index: int | None = None
    guessed: bool = False

    @property
    def indices(self) -> list[int]:
        return [self.index] if self.date_index is None else [self.index, self.date_index]


def time_column(
    table: Table, numbers: NumberReader, given: int | None, taken: list[int]
) -> TimeColumn | None:
    """The column `given`, else the likeliest of those that are not `taken` as states or inputs."""
    layout, header = table.layout, table.header
    free = [index for index in layout.value_columns if index not in taken]
    stamps = [index for index in free if _mostly(STAMP, layout.column(index))]
    rising = [i for i in free if i not in stamps and _advances(layout.column(i), numbers)]
    named = [index for index in rising if TIME_NAME.fullmatch(bare(header.name(index)))]
    counters = [index for index in rising if _is_counter(layout, header, index, rising)]
    # Without a telling name, only the first column after any row numbers can be the time.
    first = [i for i in layout.value_columns if i not in counters][:1]
    unnamed = [index for index in first if index in rising]
    if table.sheet.from_pairs:
        # Every value has a name there, so its place says nothing.
        named = [index for index in named if is_time_name(header.name(index))]
        unnamed = [index for index in rising if header.name(index) == LEADING]
    # Stamps are often coarser than a column of elapsed time beside them.
    with_unit = [index for index in named if _unit_in(header.name(index))]
    order = [*with_unit, *stamps, *named, *unnamed, *counters] if given is None else [given]
    if not order:
        return None
    index = order[0]
    column = TimeColumn(index, header.label(index), "numbers")
    if _mostly(STAMP, layout.column(index)):
        column.kind = "stamps"
        if not re.search(DATE, "".join(layout.column(index)[:1])):
            dates = (i for i in free if _mostly(re.compile(DATE), layout.column(i)))
            column.date_index = next(dates, None)
    elif given is None and index not in named:
        column.kind = "counter" if index in counters else "numbers"
        column.guessed = True
    return column


def read_seconds(
    column: TimeColumn, body: Body, numbers: NumberReader, unit: str | None, notes: list[str]
) -> Array:
    """The time of each row: seconds, or for a counter its own numbers."""
    cells = body.cells[column.index]
    if column.kind == "stamps":
        if column.date_index is not None:
            dates = body.cells[column.date_index]
            cells = [
                f"{date.strip()} {clock.strip()}" if date and clock else ""
                for date, clock in zip(dates, cells, strict=True)
            ]
        return stamp_seconds(column.label, cells, body.lines, numbers.complaints)
    times = numbers.column(column.label, cells, body.lines)
    if column.kind == "counter":
        return times
    unit = unit or _unit_in(column.label) or _unit_in(plain(cells[0]).rpartition(".")[2][1:])
    if unit is None:
        unit = _unit_by_size(times)
        taken = "the time, in" if column.guessed else "a time in"
        whole = unit == "s" and not np.nansum(times % 1) and (cadence(times)[0] or 0) > 1
        remedy = "--time-unit ms for milliseconds," if whole else "--time-unit"
        notes.append(
            f"{column.label!r} names no unit and is taken as {taken} {unit}; "
            f"if it is not, give {remedy} or --time"
        )
    return times * TIME_UNITS[unit]


def cadence(times: Array, on_arrival: bool = False) -> tuple[float | None, Mask]:
    """The sample time, and per row whether it comes one sample after the row before it."""
    steps = np.diff(times)
    forward = steps[steps > 0]
    if not len(forward):
        return None, np.zeros(len(times), bool)
    usual = float(np.quantile(forward, 0.5, method="lower"))
    regular = np.abs(steps - usual) <= _JITTER * usual
    if on_arrival and usual < _BATCH_TIME:
        # Single steps show the batches, and only their mean the sample time.
        longest = min(np.quantile(forward, 0.9) * (1 + _JITTER), usual + _BATCH_TIME)
        regular = (steps >= 0) & (steps <= longest)
    elif np.count_nonzero(steps == 0) > 0.2 * len(steps):
        return _coarse_cadence(steps, regular, usual)
    return float(steps[regular].mean()), np.concatenate([[False], regular])


def _coarse_cadence(steps: Array, ticks: Mask, resolution: float) -> tuple[float, Mask]:
    """Several rows share a stamp, so the sample time comes from counting rows between stamps."""
    follows = np.concatenate([[False], ticks | (steps == 0)])
    changes = np.flatnonzero(steps != 0)
    whole = ticks[changes[:-1]] & ticks[changes[1:]]
    if not whole.any():
        return resolution * len(changes) / len(steps), follows
    rows = np.diff(changes)
    usual = float(np.median(rows[whole]))
    # Rows are missing somewhere within a stamp that has too few.
    short = whole & (rows < usual - 1)
    for start, count in zip(changes[:-1][short], rows[short], strict=True):
        follows[start + 1 : start + count + 2] = False
    return resolution / float(rows[whole & ~short].mean()), follows


def check_no_signal_is_time(
    table: Table, numbers: NumberReader, chosen: list[int], clock: TimeColumn | None
) -> None:
    """Miscounting the columns, say past a pandas index, would otherwise give a wrong model."""
    layout, header = table.layout, table.header
    for index in chosen:
        name, cells, number = header.name(index), layout.column(index), index + 1 - header.shift
        if is_time_name(name) and _advances(cells, numbers):
            remedy = "--time none if it really is one"
            if header.numbers_channels(str(number), index):
                remedy = f"CH{number} for the channel of that name"
            raise InputError(
                f"{table.sheet.name}: column {number}, {name!r}, is the time, "
                "not a state or an input (columns count from 1, with any index column); "
                f"give {remedy}"
            )
        if clock is None and index == layout.value_columns[0]:
            steps = np.diff(_sample_values(cells, numbers))
            if len(steps) and (np.abs(steps - steps.mean()) < _JITTER * steps.mean()).all():
                table.sheet.notes.append(
                    f"{header.label(index)!r} rises as evenly as a time does; check the columns"
                )


def counts(layout: Layout, index: int) -> bool:
    """Whether a column holds row numbers, whatever its name."""
    cells = [cell.strip() for cell in layout.column(index)]
    if len(cells) < 2 or not all(re.fullmatch(r"-?\d+", cell) for cell in cells):
        return False
    return bool(np.median(np.diff([float(cell) for cell in cells])) == 1)


def _mostly(pattern: re.Pattern[str], cells: list[str]) -> bool:
    return sum(bool(pattern.fullmatch(plain(cell))) for cell in cells) > len(cells) / 2


def _sample_values(cells: list[str], numbers: NumberReader) -> Array:
    """A rough reading, only to see what sort of column this is."""
    mark = numbers.given or ("," if numbers.in_file != {"."} else ".")
    mark = "." if "," not in "".join(cells) and numbers.in_file != {","} else mark
    rough = NumberReader(Complaints(numbers.complaints.sheet, lenient=True), mark, set())
    return rough.column("", cells, [0] * len(cells))


def _advances(cells: list[str], numbers: NumberReader) -> bool:
    """Whether a column runs one way, as a clock does."""
    values = _sample_values(cells, numbers)
    steps = np.diff(values[np.isfinite(values)])
    up, down = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return bool(up + down and min(up, down) <= 0.1 * (up + down))


def _is_counter(layout: Layout, header: Header, index: int, rising: list[int]) -> bool:
    cells = [cell.strip() for cell in layout.column(index)]
    if not all(cell.isdecimal() for cell in cells):
        return False
    if header.names:
        return bool(COUNTER_NAME.fullmatch(bare(header.name(index))))
    return index == 0 and 1 in rising and int(cells[-1]) - int(cells[0]) == len(cells) - 1


def _unit_in(name: str) -> str | None:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)
    words = re.findall(r"[^\W\d_]+", re.sub("(?i)^(timestamp|time)", "", spaced).lower())
    for word in reversed(words):
        for unit, spelling in _SPELLINGS.items():
            if re.fullmatch(spelling, word):
                return unit
    return None


def _unit_by_size(times: Array) -> str:
    """Unix times and spreadsheet dates give their unit away; anything else is taken as seconds."""
    step = cadence(times)[0]
    if step is None:
        return "s"
    size = float(np.nanmedian(times))
    for unit in ("ns", "us", "ms"):
        if 1e9 < size * TIME_UNITS[unit] < 4e9:
            return unit
    if 3e4 < size < 7e4 and step < 0.05 and not _is_round(step, 1e-4):
        return "d" if step < 1e-4 or _is_round(step * DAY, 2e-3) else "s"
    return "s"


def _is_round(value: float, tolerance: float) -> bool:
    return abs(float(f"{value:.2g}") - value) <= tolerance * value
