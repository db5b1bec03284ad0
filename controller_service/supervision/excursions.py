"""Each stay of a reading away from its set-point: how it began, and what headway it has made.

An excursion lasts while the error is beyond tolerance and keeps its sign. Heights are measured
towards the set-point, so that one rule serves heating and cooling.
"""

import numpy as np

from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace
from controller_service.supervision.effort import MARGIN, Effort
from controller_service.supervision.readings import Readings, band, span, tolerance
from controller_service.supervision.timing import Timing, delay, has_answered, note_answer, patience

# How an excursion began: with a new set-point, by leaving one that was held, or by overshooting.
STEP, DEPARTURE, OVERSHOOT = 0.0, 1.0, 2.0
# Tolerances. A set-point is held if the recent mean error is within the first. Errors count up to
# the second, so that a long approach is soon forgotten.
_HELD, _FAR = 1.5, 4.0
# A fall is deep beyond both this many tolerances and this share of all that the reading has moved.
_FALL_TOLERANCES, _FALL_SPAN = 3.0, 0.1
# Share of a deep fall. To win this much back is headway.
_REBOUND = 0.3


class Excursions(Workspace):
    """Per state (n,). Heights are in scales, and times in ticks."""

    readings: Readings
    effort: Effort
    timing: Timing
    # Recent means of the effort, of all inputs' together, and of the error in tolerances.
    mean_effort: Vector
    mean_total: Vector
    mean_error: Vector
    # 1 below the set-point, −1 above it and 0 at it; how that began, and how long ago.
    side: Vector
    kind: Vector
    age: Vector
    # The height at the start, at the last headway, and the least since that.
    origin: Vector
    best: Vector
    trough: Vector
    # The mean effort at the start, the mean total at the last headway, and the time since that.
    effort_before: Vector
    total_at_best: Vector
    waited: Vector
    # The time for which `best` still follows the reading down, because the effort was eased.
    excused: Vector
    # How often there has been headway, how often at full effort, and its pace: the last, the
    # better of the last two, since one may be cut short, and the greatest.
    gains: Vector
    flat_out_gains: Vector
    last_pace: Vector
    pace: Vector
    top_pace: Vector
    KEPT = (
        *("mean_effort", "mean_error", "side", "kind", "age", "origin", "best", "trough"),
        *("effort_before", "total_at_best", "waited", "excused", "gains", "flat_out_gains"),
        *("mean_total", "last_pace", "pace", "top_pace"),
    )

    def __init__(self, readings: Readings, effort: Effort, timing: Timing) -> None:
        self.readings, self.effort, self.timing = readings, effort, timing
        for name in self.KEPT:
            setattr(self, name, np.zeros(len(readings.scale)))


@kernel
def begin_excursions(excursions: Excursions, i: int) -> None:
    excursions.mean_effort[i] = excursions.mean_total[i] = 0.0
    excursions.mean_error[i] = _capped_error(excursions.readings, i)
    _begin(excursions, i, _side(excursions.readings, i), STEP)


@kernel
def note_excursion(excursions: Excursions, i: int, ticks: float, failed: bool) -> None:
    """Afterwards `waited` is 0 if there was headway, and `age` if there is a new start or none.

    A loop that has `failed` is given no excuses.
    """
    readings, side = excursions.readings, _side(excursions.readings, i)
    if ticks > max(delay(excursions.timing, i), 1.0) and _has_eased(excursions, i) and not failed:
        # The input went to rest in a gap of the readings, and the plant has drifted since.
        _begin(excursions, i, side, OVERSHOOT)
    elif side != excursions.side[i]:
        _begin(excursions, i, side, _kind(excursions, i))
    elif side:
        _follow(excursions, i, ticks, failed)
    weight = min(ticks / delay(excursions.timing, i), 1.0)
    excursions.mean_effort[i] += weight * (excursions.effort.level - excursions.mean_effort[i])
    excursions.mean_total[i] += weight * (excursions.effort.total - excursions.mean_total[i])
    weight = min(ticks / patience(excursions.timing, i), 1.0)
    excursions.mean_error[i] += weight * (_capped_error(readings, i) - excursions.mean_error[i])


@kernel
def height(excursions: Excursions, i: int) -> float:
    return excursions.side[i] * excursions.readings.level[i]


@kernel
def has_fallen(excursions: Excursions, i: int) -> bool:
    readings = excursions.readings
    deep = max(_FALL_TOLERANCES * tolerance(readings, i), _FALL_SPAN * span(readings, i))
    return excursions.best[i] - height(excursions, i) > deep


@kernel
def _side(readings: Readings, i: int) -> float:
    return np.sign(readings.error[i]) if abs(readings.error[i]) > tolerance(readings, i) else 0.0


@kernel
def _capped_error(readings: Readings, i: int) -> float:
    return min(abs(readings.error[i]) / tolerance(readings, i), _FAR)


@kernel
def _kind(excursions: Excursions, i: int) -> float:
    if excursions.readings.target_move[i] > tolerance(excursions.readings, i):
        return STEP
    return DEPARTURE if excursions.mean_error[i] < _HELD else OVERSHOOT


@kernel
def _begin(excursions: Excursions, i: int, side: float, kind: float) -> None:
    readings = excursions.readings
    start = readings.target[i] if kind == DEPARTURE else readings.level[i]
    excursions.side[i], excursions.kind[i] = side, kind
    excursions.origin[i] = excursions.best[i] = excursions.trough[i] = side * start
    excursions.effort_before[i] = excursions.mean_effort[i]
    excursions.total_at_best[i] = excursions.mean_total[i]
    excursions.age[i] = excursions.waited[i] = excursions.excused[i] = 0.0
    excursions.gains[i] = excursions.flat_out_gains[i] = 0.0
    excursions.last_pace[i] = excursions.pace[i] = excursions.top_pace[i] = 0.0


@kernel
def _follow(excursions: Excursions, i: int, ticks: float, failed: bool) -> None:
    now, least = height(excursions, i), band(excursions.readings, i)
    excursions.age[i] += ticks
    excursions.waited[i] += ticks
    excursions.trough[i] = min(excursions.trough[i], now)
    if now > excursions.trough[i] + least and _is_headway(excursions, i, failed):
        _note_headway(excursions, i)
    elif excursions.kind[i] == OVERSHOOT and not excursions.gains[i]:
        # Inertia carries it on, whatever the input does. The push is timed from where that ends.
        if now < excursions.best[i] - least:
            excursions.origin[i] = excursions.best[i] = now
            excursions.waited[i] = 0.0
    elif not failed:
        # Easing off explains a fall that comes after it, not one that was under way.
        steady = excursions.best[i] - now < _HELD * tolerance(excursions.readings, i)
        if steady and _has_eased(excursions, i):
            excursions.excused[i] = delay(excursions.timing, i)
        if excursions.excused[i] > 0.0:
            excursions.excused[i] -= ticks
            excursions.best[i] = min(excursions.best[i], now)


@kernel
def _has_eased(excursions: Excursions, i: int) -> bool:
    return excursions.effort.total < max(excursions.total_at_best[i] - MARGIN, MARGIN)


@kernel
def _is_headway(excursions: Excursions, i: int, failed: bool) -> bool:
    """Whether a rise from the trough counts."""
    now, best, trough = height(excursions, i), excursions.best[i], excursions.trough[i]
    if not has_fallen(excursions, i):
        return True
    # A sensor that is half off still rises with the input, but stays below where it was.
    if failed and now - excursions.origin[i] < best - now:
        return False
    return now - trough > _REBOUND * (best - trough)


@kernel
def _time_answer(excursions: Excursions, i: int) -> None:
    """A step shows the latency. The turn from a load takes longer, and serves for want of one."""
    timing, side, stepped = excursions.timing, excursions.side[i], excursions.kind[i] == STEP
    effort = excursions.effort.level if stepped else excursions.mean_effort[i]
    pushed = effort > excursions.effort_before[i] + MARGIN
    first_push = pushed and not has_answered(timing, i, side)
    if stepped and first_push:
        # This is the real thing. What came before may have been a wait with the input at rest.
        timing.latency[i] = 0.0
    if stepped or first_push:
        note_answer(timing, i, side, excursions.age[i])


@kernel
def _note_headway(excursions: Excursions, i: int) -> None:
    now, trough = height(excursions, i), excursions.trough[i]
    if not excursions.gains[i]:
        _time_answer(excursions, i)
    flat_out = excursions.mean_effort[i] > 1.0 - MARGIN
    excursions.gains[i] += 1.0
    excursions.flat_out_gains[i] = excursions.flat_out_gains[i] + 1.0 if flat_out else 0.0
    pace = (now - trough) / excursions.waited[i]
    excursions.pace[i], excursions.last_pace[i] = max(pace, excursions.last_pace[i]), pace
    excursions.top_pace[i] = max(excursions.top_pace[i], excursions.pace[i])
    excursions.origin[i] = min(excursions.origin[i], trough)
    excursions.best[i] = excursions.trough[i] = now
    excursions.total_at_best[i], excursions.waited[i] = excursions.mean_total[i], 0.0
