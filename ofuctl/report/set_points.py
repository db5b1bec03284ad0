"""Internal: finding each change of a set-point in a run, and the ticks that answer it.

A change is a step or a ramp. Its answer lasts until the next change of that state's set-point, or
until the loop leaves automatic control. Taking up control far from the set-point counts as a step.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller_service.recording.file_format import Table
from ofuctl.recordings.derived import deviation, nearest_allowed
from ofuctl.report.step_response import Response, measure
from protocol.angles import short_way
from protocol.arrays import Array
from protocol.messages import MODES
from protocol.settings import Settings

# A rig may update a ramp less often than it ticks: so many stairs one way, this close, are a ramp.
_FEWEST_STAIRS, _LONGEST_STAIR_TICKS = 5, 25
# In units of x_scale: a move that is only rounding, and a start that is worth measuring.
_ROUNDING, _FAR = 1e-9, 0.5
# Of the answer's ticks: with more of them missing, a peak may have gone unseen.
_NOTABLY_MISSING = 0.1
_NOT_IN_CONTROL = {"tripped": "a trip", "safe": "safe mode", "manual": "manual"}
# What each tick is, besides an index of MODES.
_FRESH_START = -1


class Change(NamedTuple):
    """Places and lengths are in ticks. `kind` is step, ramp or start, where `old` is the reading.

    `lag` is the largest error during a ramp, and `area` the integral of the error's size over
    ramp and answer. `until` names what ended the answer, or what kept it from beginning.
    """

    state: int
    kind: str
    position: float
    old: float
    new: float
    ramp: float = 0.0
    lag: float | None = None
    size: float = 0.0
    held: float = 0.0
    until: str = ""
    response: Response = Response()
    area: float | None = None
    at_soft_limit: bool = False
    has_gaps: bool = False


class SetPoints:
    """Takes the ticks in order. Of each it keeps the errors, in single precision."""

    def __init__(self) -> None:
        self._ticks: list[tuple[Any, ...]] = []
        self._moves: list[tuple[Any, ...]] = []
        self._starts: dict[int, tuple[Array, Any, Array]] = {}
        self._count = 0
        self._target: Array | None = None
        self._in_control = False

    def add(self, ticks: Table, positions: Array, fresh: Any, settings: Settings) -> None:
        """`fresh` (k,) marks the ticks at which the plant was set up anew."""
        target = nearest_allowed(ticks["x_ref"], settings)
        limited = (target == settings.x_soft_min) | (target == settings.x_soft_max)
        errors = deviation(ticks["x"], target, settings)
        errors[ticks["mode"] == MODES.index("hold")] = np.nan
        before = np.vstack([target[:1] if self._target is None else self._target, target[:-1]])
        moves = deviation(target, before, settings)
        moved = (np.abs(moves) > _ROUNDING * settings.x_scale) & np.isfinite(moves)
        rows, states = np.nonzero(moved)
        parts = (moves, before, target, limited)
        self._moves.append((rows + self._count, states, *(part[moved] for part in parts)))

        in_control = ~np.isin(ticks["mode"], [MODES.index(mode) for mode in _NOT_IN_CONTROL])
        starts = in_control & (fresh | ~np.append(self._in_control, in_control[:-1]))
        for row in np.flatnonzero(starts).tolist():
            self._starts[self._count + row] = target[row].copy(), limited[row], settings.x_scale
        marks = np.where(starts, _FRESH_START, ticks["mode"]).astype(np.int8)
        self._ticks.append((positions, errors.astype(np.float32), marks))
        self._count += len(ticks)
        self._target, self._in_control = target[-1], in_control[-1]

    def changes(self, settings: Settings, band: float) -> list[Change]:
        """In the order of time. Call it once, after the last tick."""
        positions, errors, marks = map(np.concatenate, zip(*self._ticks, strict=True))
        self._ticks.clear()
        rows, states, *moves = map(np.concatenate, zip(*self._moves, strict=True))
        found: list[Change] = []
        for i in np.flatnonzero(~settings.x_free).tolist():
            state = _State(i, positions, errors[:, i], marks, settings.x_period[i], band)
            own = _Moves(rows[states == i], *(part[states == i] for part in moves))
            found += state.changes(own, self._starts)
        return sorted(found, key=lambda change: change.position)


class _Moves(NamedTuple):
    """The ticks at which one set-point differs from the tick before."""

    rows: NDArray[np.intp]
    sizes: Array
    old: Array
    new: Array
    limited: NDArray[np.bool_]

    def part(self, where: slice) -> "_Moves":
        return _Moves._make(column[where] for column in self)

    def grouped(self) -> list["_Moves"]:
        """Into steps and ramps."""
        pauses = np.diff(self.rows)
        stairs = (pauses <= _LONGEST_STAIR_TICKS) & (self.sizes[1:] * self.sizes[:-1] > 0)
        flight = np.cumsum(~stairs)
        stairs &= np.bincount(flight, stairs)[flight] >= _FEWEST_STAIRS - 1
        cuts = [0, *(np.flatnonzero(~stairs & (pauses > 1)) + 1).tolist(), len(self.rows)]
        return [self.part(slice(a, b)) for a, b in pairwise(cuts) if a < b]


class _State:
    """One state's errors over the whole run."""

    def __init__(
        self, index: int, positions: Array, errors: Any, marks: Any, period: float, band: float
    ) -> None:
        self._index, self._positions, self._errors, self._marks = index, positions, errors, marks
        self._period, self._band = period, band

    def changes(self, moves: _Moves, starts: dict[int, Any]) -> Iterator[Change]:
        """Cuts the run into spans that are either wholly in control or not at all."""
        marks = self._marks
        idle = np.isin(marks, [MODES.index(mode) for mode in _NOT_IN_CONTROL])
        cuts = np.flatnonzero((marks == _FRESH_START) | np.diff(idle, prepend=~idle[0])).tolist()
        for begin, end in zip(cuts, [*cuts[1:], len(marks)], strict=True):
            groups = moves.part(slice(*np.searchsorted(moves.rows, [begin, end]))).grouped()
            if idle[begin]:
                yield from (self._unanswered(group) for group in groups)
                continue
            ends = [*(group.rows[0] for group in groups), end]
            untils = [*["the next change"] * len(groups), self._cause(end)]
            if ends[0] > begin:
                yield from self._start(begin, ends[0], untils[0], *starts[begin])
            yield from map(self._answered, groups, ends[1:], untils[1:])

    def _cause(self, row: int) -> str:
        if row == len(self._marks):
            return "the end"
        mark = self._marks[row]
        return "a new start" if mark == _FRESH_START else _NOT_IN_CONTROL[MODES[mark]]

    def _start(
        self, begin: int, end: int, until: str, target: Array, limited: Any, scale: Array
    ) -> Iterator[Change]:
        i, (_, errors) = self._index, self._usable(begin, end)
        if len(errors) and abs(errors[0]) >= _FAR * scale[i]:
            start = Change(i, "start", self._positions[begin], target[i] + errors[0], target[i])
            start = start._replace(at_soft_limit=bool(limited[i]))
            start = self._measured(start, begin, begin, end, until, -errors[0])
            if start.response.final_error is not None and not start.response.noisy:
                yield start

    def _unanswered(self, moves: _Moves) -> Change:
        return self._described(moves)._replace(until=self._cause(moves.rows[0]))

    def _described(self, moves: _Moves) -> Change:
        first, last = self._positions[moves.rows[[0, -1]]]
        kind, limited = "ramp" if last > first else "step", bool(moves.limited[-1])
        old, new = moves.old[0], moves.new[-1]
        return Change(self._index, kind, first, old, new, last - first, at_soft_limit=limited)

    def _answered(self, moves: _Moves, end: int, until: str) -> Change:
        change, (first, last) = self._described(moves), moves.rows[[0, -1]]
        # A profile may end where it began, so its size is counted from its furthest point.
        to_go = np.cumsum(moves.sizes[::-1])
        size = to_go[np.abs(to_go).argmax()]
        if change.kind == "ramp" and len(during := self._usable(first, last + 1)[1]):
            change = change._replace(lag=float(np.abs(during).max()))
        return self._measured(change, first, last, end, until, size)

    def _measured(
        self, change: Change, first: int, last: int, end: int, until: str, size: float
    ) -> Change:
        """The set-point moves from row `first` to `last`, and then stands until `end`."""
        times, errors = self._usable(last, end)
        held = self._positions[end - 1] + 1 - self._positions[last]
        change = change._replace(size=abs(size), held=held, until=until)
        if not len(errors):
            return change
        all_times, all_errors = self._usable(first, end)
        area = float(np.abs(all_errors[:-1]) @ np.diff(all_times))
        if np.isfinite(self._period):
            # Half a turn away, the error may jump by a period without the state having moved.
            unwrapped = np.unwrap(errors, period=self._period)
            errors = unwrapped - unwrapped[-1] + short_way(unwrapped[-1], self._period)
        # Still on its way from an earlier change, it may come at a step from the other side.
        if first == last and errors[0] * np.sign(size) > abs(size) * self._band:
            size = -size
        response = measure(times, errors, size, self._band)
        if response.settling is not None:
            response = response._replace(
                settling=response.settling + times[0] - self._positions[last]
            )
        has_gaps = len(errors) < (1 - _NOTABLY_MISSING) * held
        return change._replace(response=response, area=area, has_gaps=bool(has_gaps))

    def _usable(self, begin: int, end: int) -> tuple[Array, Array]:
        errors = self._errors[begin:end].astype(float)
        usable = np.isfinite(errors)
        return self._positions[begin:end][usable], errors[usable]
