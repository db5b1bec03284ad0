"""`no_response` and `unreachable`: what comes of pushing a reading towards its set-point.

An excursion lasts while the error is beyond tolerance and keeps its sign. Within one, heights are
measured towards the set-point. A push that gets nowhere is `unreachable` if the reading answered
and then levelled off, and `no_response` if it never answered, stopped short or fell away.
"""

import numpy as np

from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace
from controller_service.supervision.effort import MARGIN, Effort
from controller_service.supervision.readings import Readings, band, span, tolerance
from controller_service.supervision.timing import Timing, delay, note_answer, patience

# Share of the effort that was left before the excursion. Less than this is no push.
_HARD = 0.25
# A fall is deep beyond both this many tolerances and this share of all that the reading has moved.
_FALL_TOLERANCES, _FALL_SPAN = 3.0, 0.1
# A rise is an answer from this many tolerances on, or from this share of the error.
_ANSWER_TOLERANCES, _ANSWER_SHARE = 5.0, 0.1
# A lag levels off: after this many bands at full effort, it has less than this share of its pace.
_CLIMB_BANDS, _LEVELLED_PACE = 12.0, 0.3
# Share of the excursion so far. The longer a climb has lasted, the slower its end may be.
_PLATEAU = 0.3


class Pushes(Workspace):
    """Per state (n,). Heights are in scales, and times in ticks."""

    readings: Readings
    effort: Effort
    timing: Timing
    # 1 below the set-point, −1 above it and 0 at it; how long that has been so.
    side: Vector
    age: Vector
    # The recent mean of the effort, and what it was before the excursion and at `best`.
    mean_effort: Vector
    effort_before: Vector
    effort_at_best: Vector
    # The height at the start, and the greatest since, to within a band.
    origin: Vector
    best: Vector
    # Since `best` last rose: the time, the time at a limit, and the push in ticks of full effort.
    waited: Vector
    pinned: Vector
    unanswered: Vector
    # The time for which `best` still follows the reading down, because the effort was eased.
    excused: Vector
    # At full effort: the time, the bands gained, and the last and the greatest pace.
    flat_out: Vector
    climbed: Vector
    pace: Vector
    top_pace: Vector
    # Whether the excursion began with a new set-point, and so shows the plant's latency.
    timed: Vector
    failed: Vector
    KEPT = (
        *("side", "age", "mean_effort", "effort_before", "effort_at_best", "origin", "best"),
        *("waited", "pinned", "unanswered", "excused", "flat_out", "climbed", "pace", "top_pace"),
        *("timed", "failed"),
    )

    def __init__(self, readings: Readings, effort: Effort, timing: Timing) -> None:
        self.readings, self.effort, self.timing = readings, effort, timing
        for name in self.KEPT:
            setattr(self, name, np.zeros(len(readings.scale)))


@kernel
def begin_pushes(pushes: Pushes, i: int) -> None:
    pushes.mean_effort[i] = pushes.side[i] = 0.0
    _begin_excursion(pushes, i, 0.0)
    pushes.best[i], pushes.timed[i] = pushes.readings.level[i], 1.0


@kernel
def note_push(pushes: Pushes, i: int, ticks: float) -> None:
    readings, effort = pushes.readings, pushes.effort.level
    error = readings.error[i]
    side = np.sign(error) if abs(error) > tolerance(readings, i) else 0.0
    if side != pushes.side[i]:
        _begin_excursion(pushes, i, side)
    if side:
        _follow(pushes, i, ticks)
    else:
        pushes.best[i], pushes.timed[i] = readings.level[i], 0.0
    weight = min(ticks / delay(pushes.timing, i), 1.0)
    pushes.mean_effort[i] += weight * (effort - pushes.mean_effort[i])


@kernel
def is_unanswered(pushes: Pushes, i: int) -> bool:
    return pushes.failed[i] != 0.0


@kernel
def is_unreachable(pushes: Pushes, i: int) -> bool:
    wait = max(patience(pushes.timing, i), _PLATEAU * (pushes.age[i] - pushes.waited[i]))
    return pushes.pinned[i] > wait and not pushes.failed[i] and not _is_suspect(pushes, i)


@kernel
def _begin_excursion(pushes: Pushes, i: int, side: float) -> None:
    readings = pushes.readings
    start = readings.level[i] if pushes.side[i] else pushes.best[i]
    pushes.origin[i] = pushes.best[i] = side * start
    pushes.timed[i] = (pushes.timed[i] and not pushes.side[i]) or readings.target_move[
        i
    ] > tolerance(readings, i)
    pushes.side[i] = side
    pushes.effort_before[i] = pushes.effort_at_best[i] = pushes.mean_effort[i]
    pushes.age[i] = pushes.waited[i] = pushes.pinned[i] = pushes.unanswered[i] = 0.0
    pushes.excused[i] = pushes.flat_out[i] = pushes.climbed[i] = pushes.failed[i] = 0.0
    pushes.pace[i] = pushes.top_pace[i] = 0.0


@kernel
def _follow(pushes: Pushes, i: int, ticks: float) -> None:
    readings, effort = pushes.readings, pushes.effort
    height = pushes.side[i] * readings.level[i]
    pushes.age[i] += ticks
    pushes.waited[i] += ticks
    pushes.flat_out[i] = pushes.flat_out[i] + ticks if effort.level > 1.0 - MARGIN else 0.0
    if not pushes.flat_out[i]:
        pushes.climbed[i] = pushes.top_pace[i] = 0.0
    if height > pushes.best[i] + band(readings, i):
        _note_progress(pushes, i, height)
        return
    if effort.level < pushes.effort_at_best[i] - MARGIN and not _has_fallen(pushes, i):
        pushes.excused[i] = delay(pushes.timing, i)
    if pushes.excused[i] > 0.0 and not pushes.failed[i]:
        pushes.excused[i] -= ticks
        pushes.best[i] = min(pushes.best[i], height + band(readings, i))
    # Several states share the inputs, and the one that is furthest out explains the push.
    if i != readings.worst:
        return
    pushes.pinned[i] = pushes.pinned[i] + ticks if effort.at_limit else 0.0
    before = min(pushes.effort_before[i], 1.0 - _HARD)
    push = (effort.level - before) / (1.0 - before)
    if push > _HARD:
        pushes.unanswered[i] += push * ticks
    else:
        pushes.unanswered[i] = max(pushes.unanswered[i] - _HARD * ticks, 0.0)
    if pushes.unanswered[i] > patience(pushes.timing, i) and _is_suspect(pushes, i):
        pushes.failed[i] = 1.0


@kernel
def _note_progress(pushes: Pushes, i: int, height: float) -> None:
    if pushes.timed[i] or not pushes.timing.latency[i]:
        note_answer(pushes.timing, i, pushes.age[i])
    if pushes.flat_out[i] > delay(pushes.timing, i):
        pushes.climbed[i] += 1.0
        pushes.pace[i] = (height - pushes.best[i]) / pushes.waited[i]
        pushes.top_pace[i] = max(pushes.top_pace[i], pushes.pace[i])
    pushes.best[i], pushes.effort_at_best[i] = height, pushes.mean_effort[i]
    pushes.waited[i] = pushes.pinned[i] = pushes.unanswered[i] = 0.0
    pushes.timed[i] = pushes.failed[i] = 0.0


@kernel
def _is_suspect(pushes: Pushes, i: int) -> bool:
    """Whether a plant that was merely at its limit would have behaved otherwise."""
    if pushes.effort.level < _HARD:
        return False
    readings = pushes.readings
    answer = min(
        _ANSWER_TOLERANCES * tolerance(readings, i), _ANSWER_SHARE * abs(readings.error[i])
    )
    silent = pushes.best[i] - pushes.origin[i] < answer and pushes.effort_before[i] < 1.0 - _HARD
    stopped_short = (
        pushes.climbed[i] >= _CLIMB_BANDS and pushes.pace[i] > _LEVELLED_PACE * pushes.top_pace[i]
    )
    return silent or stopped_short or _has_fallen(pushes, i)


@kernel
def _has_fallen(pushes: Pushes, i: int) -> bool:
    readings = pushes.readings
    fall = pushes.best[i] - pushes.side[i] * readings.level[i]
    return fall > max(_FALL_TOLERANCES * tolerance(readings, i), _FALL_SPAN * span(readings, i))
