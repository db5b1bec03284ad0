"""A table becomes `Samples`."""

import numpy as np

from ofuctl.identify.logs import timing
from ofuctl.identify.logs.body import Body, Complaints, read_body
from ofuctl.identify.logs.cells import Sheet, filled_width, quoted
from ofuctl.identify.logs.numbers import NumberReader, proven_marks, unit_of
from ofuctl.identify.logs.period import stated_period
from ofuctl.identify.logs.table import NO_TIME, LogOptions, Table
from ofuctl.identify.logs.units import name_and_unit
from ofuctl.identify.samples import Samples, counted
from protocol.arrays import Array
from protocol.errors import InputError
from protocol.settings import same_period


class TableReader:
    """Raises InputError, naming line and cause, for what cannot be read in just one way."""

    def __init__(self, table: Table, options: LogOptions) -> None:
        self._table, self._options = table, options
        self._complaints = Complaints(table.sheet, options.skip_bad)
        layout = table.layout
        in_file = proven_marks(row[i] for row in layout.sample for i in layout.value_columns)
        self._numbers = NumberReader(self._complaints, options.decimal, in_file)
        self._body = Body()

    def columns(self, indices: list[int], also: list[int] | None = None) -> Array:
        """The numbers (rows, columns) as they stand. The cells of `also` are only gathered."""
        sheet, layout, header = self._table.sheet, self._table.layout, self._table.header
        for line, cause in sheet.faults:
            self._complaints.add(line, cause)
        named = filled_width(header.names)
        body = self._body = read_body(
            sheet, layout, indices + (also or []), named, self._complaints
        )
        return np.column_stack(
            [self._numbers.column(header.label(i), body.cells[i], body.lines) for i in indices]
        )

    def notes(self) -> list[str]:
        """On what has been read."""
        return self._table.sheet.notes + self._body.notes + self._complaints.notes()

    def samples(self) -> Samples:
        table, options = self._table, self._options
        n, count = len(options.states), len(options.signals)
        signals, given_time = table.indices[:count], next(iter(table.indices[count:]), None)
        clock = None
        if options.time != NO_TIME:
            clock = timing.time_column(table, self._numbers, given_time, signals)
        if options.time is None:
            timing.check_no_signal_is_time(table, self._numbers, signals, clock)
        values = self.columns(signals, clock.indices if clock else None)
        labels = [table.header.label(index) for index in signals]
        for label, signal in zip(labels, values.T, strict=True):
            if np.isnan(signal).all():
                raise InputError(f"{table.sheet.name}: {label!r} holds no numbers")
        follows = np.ones(len(values), bool)
        follows[[0, *self._body.breaks]] = False
        samples = Samples(values[:, :n], values[:, n:], follows, labels[:n], labels[n:])
        samples.loads = len(options.loads)
        samples.titles = [self._title(index) for index in signals]
        if options.time != NO_TIME:
            self._time(samples, clock)
        samples.notes += self.notes()
        if holes := np.flatnonzero(np.isnan(values).any(axis=1)).tolist():
            samples.notes.append(
                f"{counted(len(holes), 'row')} with an empty cell, first on line "
                f"{self._body.lines[holes[0]]}; nothing is learned across empty cells"
            )
        return samples

    def _title(self, index: int) -> tuple[str, str]:
        """A column's name and its unit, which its cells may carry instead."""
        name, unit = name_and_unit(self._table.header.name(index))
        return "" if name.isdecimal() and not unit else name, (
            unit or unit_of(self._table.layout.column(index))
        )

    def _time(self, samples: Samples, clock: timing.TimeColumn | None) -> None:
        table, unit = self._table, self._options.time_unit
        stated = stated_period(table.layout.preamble)
        if clock:
            if stated and clock.guessed and not unit and timing.counts(table.layout, clock.index):
                clock.kind = "counter"
            times = timing.read_seconds(clock, self._body, self._numbers, unit, samples.notes)
            _apply_times(samples, times, clock, table.sheet)
        if stated and samples.dt is None:
            samples.dt = float(f"{stated[0]:.5g}")
            samples.notes.append(
                f"the sample time is from {quoted(stated[1])}; give --dt if that is wrong"
            )
            if clock is None:
                samples.seconds = np.arange(samples.rows, dtype=np.float64) * samples.dt
        elif stated and not same_period(stated[0], samples.dt):
            samples.notes.append(f"the time column is used, although it says {quoted(stated[1])}")


def _apply_times(samples: Samples, times: Array, clock: timing.TimeColumn, sheet: Sheet) -> None:
    steps = np.diff(times)
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
        if clock.guessed:
            raise InputError(
                f"{sheet.name}: {clock.label!r} looks like a time that runs backwards; "
                f"give --time {clock.index + 1 - sheet.shift} if it is one, else --time none"
            )
        samples.notes.append("the newest row comes first, so the rows were turned round")
        times, samples.x, samples.u = times[::-1], samples.x[::-1], samples.u[::-1]
        samples.follows[1:] = samples.follows[:0:-1].copy()
    dt, regular = timing.cadence(times, sheet.on_arrival and clock.kind == "stamps")
    if dt is None:
        raise InputError(f"{sheet.name}: the time in {clock.label!r} does not advance")
    if not regular[1] and _opens_with_only_step(samples.u, times):
        times[0], regular[1] = times[0] - dt, True
        samples.notes.append(
            "the only step of an input shares its time stamp with the row before, "
            "so that row is taken to show the plant at rest"
        )
    samples.follows &= regular
    if clock.kind != "counter":
        samples.dt = float(f"{dt:.5g}")
        samples.seconds = times - np.nanmin(times)
    if samples.gaps > 0.2 * samples.rows:
        samples.notes.append(
            f"{samples.gaps / samples.rows:.0%} of the steps in {clock.label!r} are irregular and "
            "count as gaps; if the rows are evenly spaced after all, give --time none and --dt"
        )


def _opens_with_only_step(u: Array, times: Array) -> bool:
    """Step tests often write time 0 twice: with the input before the step, and after it."""
    moves = np.abs(np.diff(u, axis=0)) > 0
    return bool(times[0] == times[1] and (moves[0] & ~moves[1:].any(axis=0)).any())
