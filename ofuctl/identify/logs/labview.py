"""LabVIEW measurement files (.lvm): segments, each with a header of tags, become one table."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from itertools import islice

from ofuctl.identify.logs.cells import Row, Sheet, filled_width, is_value
from ofuctl.identify.logs.columns import Header, clean_name
from ofuctl.identify.logs.units import with_unit
from protocol.errors import InputError

_SIGNATURE = "LabVIEW Measurement"
_X = "X_Value"


@dataclass
class _Segment:
    """A tag's entry for a channel stands in that channel's column."""

    tags: dict[str, Row]
    names: Row
    rows: list[tuple[int, Row]] = field(default_factory=list)

    def tag(self, name: str, column: int) -> str:
        row = self.tags.get(name, [])
        return row[column].strip() if column < len(row) else ""

    def labels(self) -> list[tuple[str, int]]:
        """Each column's name with its unit, and how many before it have the same."""
        names = [with_unit(n, self.tag("Y_Unit_Label", i)) for i, n in enumerate(self.names) if i]
        return [(name, names[:i].count(name)) for i, name in enumerate(names)]

    def started(self, column: int) -> float:
        """In seconds from any origin, or NaN."""
        try:
            year, month, day = map(int, re.split("[/-]", self.tag("Date", column)))
            hours, minutes, seconds = map(_number, self.tag("Time", column).split(":"))
            days = (datetime(year, month, day) - datetime(2020, 1, 1)).days
        except ValueError:
            return math.nan
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


def labview_separator(text: str) -> str | None:
    """The separator that a LabVIEW file declares, which is the character after the tag."""
    if _SIGNATURE not in text[:1000]:
        return None
    declared = re.search(r'^"?Separator"?([\t,;|])', text[:10_000], re.MULTILINE)
    return declared[1] if declared else "\t"


def labview_sheet(sheet: Sheet, wanted: Sequence[str]) -> Sheet | None:
    """The channels of all segments by name, with the time first. None for any other file."""
    if not any(_SIGNATURE in "".join(row) for _, row in islice(sheet.rows(), 10)):
        return None
    if not (segments := [segment for segment in _segments(sheet) if segment.rows]):
        return None
    labels = list(dict.fromkeys(label for segment in segments for label in segment.labels()))
    names = [_X, *(name for name, _ in labels)]
    indices = Header(names, len(names)).find_all(sheet.name, wanted)
    chosen = [labels[i - 1] for i in indices if i and names[i] != _X] or labels[:1]
    rows: list[tuple[int, Row]] = []
    table = Sheet(sheet.name, rows.__iter__, sheet.separator, names=names)
    for segment, times in _timed(table, segments, chosen):
        own = segment.labels()
        columns = [own.index(label) + 1 if label in own else None for label in labels]
        for (line, row), time in zip(segment.rows, times, strict=True):
            if filled_width(row) > len(segment.names) and all(map(is_value, row[1:-1])):
                cause = "this row has more cells than there are channels, as with decimal commas"
                table.faults.append((line, cause))
                row = []
            cells = [row[i] if i and i < len(row) else "" for i in columns]
            # An exponent keeps the time from being taken for 1.234 with a thousands point.
            rows.append((line, ["" if math.isnan(time) else f"{time:.15e}", *cells]))
    names[0] = with_unit(_X, segments[0].tag("X_Unit_Label", 1) or "s")
    return table


def _segments(sheet: Sheet) -> Iterator[_Segment]:
    tags: dict[str, Row] = {}
    segment, special = None, False
    for line, row in sheet.rows():
        tag = row[0].strip() if row else ""
        if special or tag == "***Start_Special***":
            special = tag != "***End_Special***"
        elif tag == _X:
            if segment:
                yield segment
            segment, tags = _Segment(tags, [*map(clean_name, row[: filled_width(row)])]), {}
        elif tag[:1] not in "+-0123456789":
            tags[tag] = row
        elif segment and filled_width(row):
            if "Channels" in tags:
                # A segment's header need not repeat the names.
                yield segment
                segment, tags = _Segment(tags, segment.names), {}
            segment.rows.append((line, row))
    if segment:
        yield segment


def _timed(
    table: Sheet, segments: list[_Segment], chosen: list[tuple[str, int]]
) -> Iterator[tuple[_Segment, list[float]]]:
    """Each segment with the time of its rows, on one clock where the headers allow."""
    offset, first_before, started_before = 0.0, math.nan, math.nan
    periods: set[float] = set()
    for segment in segments:
        columns = [i for i, label in enumerate(segment.labels(), 1) if label in chosen] or [1]
        column = columns[0]
        periods |= _periods(segment, columns)
        if len(periods) > 1:
            raise InputError(
                f"{table.at(segment.rows[0][0])}: the channels or segments differ in Delta_X, "
                f"{min(periods):g} and {max(periods):g}; a model needs one sample time"
            )
        times = _own_times(segment, column)
        # Where x starts afresh in each segment, the time of day says how they join.
        if times[0] <= first_before:
            later = segment.started(column) - started_before
            offset += later + first_before - times[0] if later > 0 else 0.0
        first_before, started_before = times[0], segment.started(column)
        yield segment, [time + offset for time in times]


def _periods(segment: _Segment, columns: Sequence[int]) -> set[float]:
    """Single readings have no period, but are written with a Delta_X of 1."""
    deltas = {i: _number(segment.tag("Delta_X", i)) for i in columns}
    single = {i for i, delta in deltas.items() if delta == 1 and segment.tag("Samples", i) == "1"}
    empty = {i for i in columns if segment.tag("Samples", i) == "0"}
    return {delta for i, delta in deltas.items() if delta > 0 and i not in single | empty}


def _own_times(segment: _Segment, column: int) -> list[float]:
    if segment.tag("X_Dimension", column) not in ("", "Time"):
        return [math.nan] * len(segment.rows)
    written = [_number(row[0]) for _, row in segment.rows]
    # The first column holds for all channels only if they share a period.
    if not math.isnan(written[0]) and len(_periods(segment, range(len(segment.names)))) <= 1:
        return written
    start = _number(segment.tag("X0", column) or "0")
    if len(written) == 1:
        return [start]
    period = min(_periods(segment, [column]), default=math.nan)
    return [start + k * period for k in range(len(written))]


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return math.nan
