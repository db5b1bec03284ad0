"""`no_response` and `unreachable`: the verdict on a push that makes no headway.

It is `unreachable` if the reading answered and then levelled off, as a plant at its limit does.
It is `no_response` if the reading never answered, stopped short or fell away.
"""

import numpy as np

from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace
from controller_service.supervision.excursions import DEPARTURE, Excursions, has_fallen, height
from controller_service.supervision.readings import band, tolerance
from controller_service.supervision.timing import (
    delay,
    patience,
    patience_after_fall,
    patience_from,
)

# Share of the effort that was left before the excursion. Less than this is no push.
_HARD = 0.25
# A rise is an answer from this many tolerances on, or from this share of the error.
_ANSWER_TOLERANCES, _ANSWER_SHARE = 5.0, 0.1
# A lag levels off: after this many gains, the last comes at less than this share of its top pace.
_LONG_CLIMB, _LEVELLED_PACE = 12.0, 0.3
# Tolerances. The time that a held reading takes to fall by this shows how quick the plant is.
_COLLAPSE = 10.0
# Patiences. On its way to a set-point, a learner may push a two-sided input the wrong way first.
_BOTH_WAYS = 2.0
# A plateau gains less than this share of the error in this share of the climb's time. A lag that
# will arrive gains three times as much.
_CREEP, _PLATEAU = 0.1, 0.3
# Share of the error. It takes this gain to end `unreachable`, so that creeping does not blink it.
_RELIEF = 0.3


class Pushes(Workspace):
    """Per state (n,). Heights are in scales, and times in ticks."""

    excursions: Excursions
    # The push since the last headway, in ticks at full effort.
    unanswered: Vector
    # How long the reading took to collapse, if it has.
    fall_time: Vector
    # The time at a limit without getting much above the height `plateau`.
    pinned: Vector
    plateau: Vector
    # Whether `no_response` stands, and whether `unreachable` does.
    failed: Vector
    stuck: Vector
    KEPT = ("unanswered", "fall_time", "pinned", "plateau", "failed", "stuck")

    def __init__(self, excursions: Excursions) -> None:
        self.excursions = excursions
        for name in self.KEPT:
            setattr(self, name, np.zeros(len(excursions.side)))


@kernel
def begin_pushes(pushes: Pushes, i: int) -> None:
    pushes.unanswered[i] = pushes.fall_time[i] = pushes.pinned[i] = 0.0
    pushes.failed[i] = pushes.stuck[i] = 0.0
    pushes.plateau[i] = height(pushes.excursions, i)


@kernel
def note_push(pushes: Pushes, i: int, ticks: float) -> None:
    excursions = pushes.excursions
    if not excursions.age[i]:
        begin_pushes(pushes, i)
        return
    if not excursions.waited[i]:
        pushes.unanswered[i] = pushes.fall_time[i] = pushes.failed[i] = 0.0
    # The states share the inputs, and the one that is furthest out explains the push.
    elif i == excursions.readings.worst:
        _judge_answer(pushes, i, ticks)
    _judge_reach(pushes, i, ticks)


@kernel
def _judge_answer(pushes: Pushes, i: int, ticks: float) -> None:
    excursions, timing = pushes.excursions, pushes.excursions.timing
    before = min(excursions.effort_before[i], 1.0 - _HARD)
    push = (excursions.effort.level - before) / (1.0 - before)
    fallen, allowed = has_fallen(excursions, i), patience_from(timing, i, excursions.side[i])
    if fallen and excursions.kind[i] == DEPARTURE:
        fall = excursions.best[i] - height(excursions, i)
        if not pushes.fall_time[i] and fall > _COLLAPSE * tolerance(excursions.readings, i):
            pushes.fall_time[i] = excursions.age[i]
        if pushes.fall_time[i]:
            allowed = patience_after_fall(timing, allowed, pushes.fall_time[i])
    elif fallen and excursions.effort.two_sided and not timing.stated:
        allowed *= _BOTH_WAYS
    if fallen and pushes.unanswered[i] > delay(timing, i):
        # The push has had its chance. A learner that now doubts its direction only hides the fault.
        pushes.unanswered[i] += ticks
    elif push > _HARD:
        pushes.unanswered[i] += push * ticks
    else:
        pushes.unanswered[i] = max(pushes.unanswered[i] - _HARD * ticks, 0.0)
    if pushes.unanswered[i] > allowed and _is_suspect(excursions, i):
        pushes.failed[i] = 1.0


@kernel
def _judge_reach(pushes: Pushes, i: int, ticks: float) -> None:
    excursions, readings = pushes.excursions, pushes.excursions.readings
    now, creep = height(excursions, i), band(readings, i)
    if pushes.stuck[i] or _has_levelled(excursions, i):
        creep = max(creep, (_RELIEF if pushes.stuck[i] else _CREEP) * abs(readings.error[i]))
    if now > pushes.plateau[i] + creep or pushes.failed[i]:
        pushes.plateau[i], pushes.pinned[i], pushes.stuck[i] = now, 0.0, 0.0
    elif pushes.stuck[i]:
        # A test of the plant takes the input off its limit, and brings the set-point no nearer.
        return
    elif excursions.effort.at_limit and i == readings.worst and now > pushes.plateau[i] - creep:
        pushes.pinned[i] += ticks
        climb = excursions.age[i] - pushes.pinned[i]
        if pushes.pinned[i] > max(patience(excursions.timing, i), _PLATEAU * climb):
            pushes.stuck[i] = not _is_suspect(excursions, i)
    else:
        pushes.plateau[i], pushes.pinned[i] = now, 0.0


@kernel
def _has_levelled(excursions: Excursions, i: int) -> bool:
    return excursions.pace[i] < _LEVELLED_PACE * excursions.top_pace[i]


@kernel
def _is_suspect(excursions: Excursions, i: int) -> bool:
    """Whether a plant that was merely at its limit would have behaved otherwise."""
    readings = excursions.readings
    if has_fallen(excursions, i):
        return True
    if excursions.effort.level < _HARD:
        return False
    error = abs(readings.error[i])
    answer = min(_ANSWER_TOLERANCES * tolerance(readings, i), _ANSWER_SHARE * error)
    if excursions.best[i] - excursions.origin[i] < answer:
        return excursions.effort_before[i] < 1.0 - _HARD
    # A quick plant also stops short, when a rising input meets its limit. Its reading lives on.
    dead = readings.still[i] > delay(excursions.timing, i)
    climb = excursions.gains[i] if dead else excursions.flat_out_gains[i]
    return climb >= _LONG_CLIMB and not _has_levelled(excursions, i)
