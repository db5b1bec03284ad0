"""A log file becomes `Samples`."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ofuctl.identify.logs import timing
from ofuctl.identify.logs.body import Complaints, read_body
from ofuctl.identify.logs.cells import Sheet, filled_width
from ofuctl.identify.logs.columns import Header
from ofuctl.identify.logs.layout import Layout, find_layout
from ofuctl.identify.logs.numbers import NumberReader, proven_marks
from ofuctl.identify.logs.text import text_sheet
from ofuctl.identify.logs.workbook import is_workbook, worksheets
from ofuctl.identify.samples import Samples, counted
from protocol.arrays import Array
from protocol.errors import InputError

NO_TIME = "none"


@dataclass(frozen=True)
class LogOptions:
    """Columns go by name or by number from 1. The rest settle what a file leaves open."""

    states: list[str]
    inputs: list[str]
    time: str | None = None
    time_unit: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    skip_bad: bool = False

    @property
    def columns(self) -> list[str]:
        time = [] if self.time is None or self.time == NO_TIME else [self.time]
        return [*self.states, *self.inputs, *time]


@dataclass
class Table:
    sheet: Sheet
    layout: Layout
    header: Header
    #: The index of each of `LogOptions.columns`.
    indices: list[int]


def open_table(path: Path, options: LogOptions) -> Table:
    """Find the table that has the columns, without reading its body."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if not is_workbook(data):
        sheet = text_sheet(str(path), data, options.columns)
        return _find_table(sheet, options)
    tables, failures = [], []
    for sheet in worksheets(str(path), data, options.sheet):
        try:
            tables.append(_find_table(sheet, options))
        except InputError as error:
            failures.append(str(error))
    if not tables:
        raise InputError("; ".join(failures) or f"{path} is empty")
    if len(tables) > 1:
        tables[0].layout.notes.append(f"read {tables[0].sheet.name}; give --sheet for another")
    return tables[0]


def read_columns(table: Table, indices: list[int], options: LogOptions) -> tuple[Array, list[str]]:
    """The numbers (rows, columns) as they stand, and the notes on reading them."""
    complaints = Complaints(table.sheet, options.skip_bad)
    numbers, header = _number_reader(table, complaints, options), table.header
    body = read_body(table.sheet, table.layout, indices, filled_width(header.names), complaints)
    columns = [numbers.column(header.label(i), body.cells[i], body.lines) for i in indices]
    return np.column_stack(columns), table.layout.notes + body.notes + complaints.notes()


def _number_reader(table: Table, complaints: Complaints, options: LogOptions) -> NumberReader:
    layout = table.layout
    in_file = proven_marks(row[i] for row in layout.sample for i in layout.value_columns)
    return NumberReader(complaints, options.decimal, in_file)


def _find_table(sheet: Sheet, options: LogOptions) -> Table:
    layout = find_layout(sheet)
    header = Header.choose(layout.headers, options.columns, max(map(filled_width, layout.sample)))
    try:
        indices = [header.find(column) for column in options.columns]
    except InputError as error:
        if layout.misfit and not header.names:
            raise InputError(f"{layout.misfit}; give the columns by number") from None
        raise InputError(f"{sheet.name}: {error}") from None
    for index in indices:
        if indices.count(index) > 1:
            raise InputError(f"{sheet.name}: {header.label(index)!r} is chosen twice")
    return Table(sheet, layout, header, indices)


def read_table(table: Table, options: LogOptions) -> Samples:
    """Raises InputError, naming line and cause, for what cannot be read in just one way."""
    sheet, layout, header = table.sheet, table.layout, table.header
    n, m = len(options.states), len(options.inputs)
    signals, given_time = table.indices[: n + m], next(iter(table.indices[n + m :]), None)
    complaints = Complaints(sheet, options.skip_bad)
    numbers = _number_reader(table, complaints, options)
    clock = None
    if options.time is None:
        timing.refuse_time_as_signal(layout, header, numbers, signals)
    if options.time != NO_TIME:
        clock = timing.time_column(layout, header, numbers, given_time, signals)

    wanted = signals + (clock.indices if clock else [])
    body = read_body(sheet, layout, wanted, filled_width(header.names), complaints)
    labels = [header.label(index) for index in signals]
    values = np.column_stack(
        [numbers.column(header.label(i), body.cells[i], body.lines) for i in signals]
    )
    for label, signal in zip(labels, values.T, strict=True):
        if np.isnan(signal).all():
            raise InputError(f"{sheet.name}: {label!r} holds no numbers")
    follows = np.ones(len(values), bool)
    follows[[0, *body.breaks]] = False
    samples = Samples(values[:, :n], values[:, n:], follows, labels[:n], labels[n:])
    if clock:
        times = timing.read_seconds(clock, body, numbers, options.time_unit, samples.notes)
        _apply_times(samples, times, clock, sheet)
    samples.notes += layout.notes + body.notes + complaints.notes()
    if holes := np.flatnonzero(np.isnan(values).any(axis=1)).tolist():
        samples.notes.append(
            f"{counted(len(holes), 'row')} with an empty cell, first on line "
            f"{body.lines[holes[0]]}; nothing is learned across empty cells"
        )
    return samples


def _apply_times(samples: Samples, times: Array, clock: timing.TimeColumn, sheet: Sheet) -> None:
    steps = np.diff(times)
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
        if clock.guessed:
            raise InputError(
                f"{sheet.name}: {clock.label!r} looks like a time that runs backwards; "
                f"give --time {clock.index + 1} if it is one, else --time none"
            )
        samples.notes.append("the newest row comes first, so the rows were turned round")
        times, samples.x, samples.u = times[::-1], samples.x[::-1], samples.u[::-1]
        samples.follows[1:] = samples.follows[:0:-1].copy()
    dt, regular = timing.cadence(times)
    if dt is None:
        raise InputError(f"{sheet.name}: the time in {clock.label!r} does not advance")
    samples.follows &= regular
    if clock.kind != "counter":
        samples.dt = float(f"{dt:.5g}")
        samples.seconds = times - np.nanmin(times)
    if samples.gaps > 0.2 * samples.rows:
        samples.notes.append(
            f"{samples.gaps / samples.rows:.0%} of the steps in {clock.label!r} are irregular and "
            "count as gaps; if the rows are evenly spaced after all, give --time none and --dt"
        )
