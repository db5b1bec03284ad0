"""`frozen_sensor`: a reading repeats exactly, though noise or the input should have moved it."""

import numpy as np

from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Matrix, Vector, Workspace
from controller_service.supervision.effort import Effort
from controller_service.supervision.flicker import is_overdue
from controller_service.supervision.readings import FINEST, Readings, span, tolerance
from controller_service.supervision.timing import Timing, delay, patience

# Share of a reading's changes that were noise. Below it, the sensor can rest on one step.
_LEAST_NOISY = 0.2
# Usual gaps between changes, over that share squared: 6 for white noise, 75 for the coarsest.
_GAPS = 3.0
# Ticks. A device may repeat a reading for this long while it is busy.
_LEAST_STILL = 40.0
# A move of the input must show if it is this share of its authority, and worth this many steps of a
# sensor whose span took the whole authority. The last share must show on any sensor.
_SMALL_MOVE, _STEPS, _LARGE_MOVE = 0.08, 4.0, 0.3
# Steps. A reading within this of its set-point is as near as the sensor can show.
_NEAREST = 0.6
# On its set-point, a reading must have changed this often, and beat its longest rest by this much.
_LEARNING_CHANGES, _RECORDS = 300.0, 4.0
# Ticks of latency. A plant that is quicker can itself make a reading flicker.
_QUICK = 12.0


class Freezes(Workspace):
    readings: Readings
    effort: Effort
    timing: Timing
    # Per state, the inputs (n, m) that its still reading stands for, and the ticks away from them.
    inputs: Matrix
    ignored: Vector
    KEPT = ("inputs", "ignored")

    def __init__(self, readings: Readings, effort: Effort, timing: Timing) -> None:
        self.readings, self.effort, self.timing = readings, effort, timing
        self.ignored = np.zeros(len(readings.scale))
        self.inputs = np.zeros((len(readings.scale), len(effort.rest)))


@kernel
def note_stillness(freezes: Freezes, i: int, ticks: float) -> None:
    readings, effort = freezes.readings, freezes.effort
    # A reading that has come back to its set-point may have done so under a new load.
    early = readings.still[i] <= delay(freezes.timing, i)
    settling = early and _is_on_target(readings, i) and not effort.at_limit
    if readings.still[i] == 0.0 or settling or not _explains_input(readings, i):
        for j in range(len(effort.share)):
            freezes.inputs[i, j] = effort.share[j]
        if readings.still[i] == 0.0 or freezes.ignored[i] <= patience(freezes.timing, i):
            freezes.ignored[i] = 0.0
        return
    moved = 0.0
    for j in range(len(effort.share)):
        moved = max(moved, abs(effort.share[j] - freezes.inputs[i, j]))
    if readings.changes[i] and moved > _least_move(readings, i):
        freezes.ignored[i] += ticks


@kernel
def is_frozen(freezes: Freezes, i: int) -> bool:
    readings, timing = freezes.readings, freezes.timing
    if freezes.ignored[i] > patience(timing, i):
        return True
    still, noisy = readings.still[i], readings.noisy[i]
    if still < max(_LEAST_STILL, timing.stated) or _may_be_at_rest(readings, i):
        return False
    if noisy > _LEAST_NOISY and still * noisy**2 > _GAPS * readings.gap[i]:
        return True
    return timing.latency[i] > _QUICK and is_overdue(readings.flicker, i, still)


@kernel
def _is_on_target(readings: Readings, i: int) -> bool:
    return abs(readings.target[i] - readings.reading[i]) < _NEAREST * readings.step[i]


@kernel
def _may_be_at_rest(readings: Readings, i: int) -> bool:
    """A quick loop chatters like noise while it learns, and then settles on its set-point."""
    if not _is_on_target(readings, i):
        return False
    # A tachometer or a flow meter loses its noise when it is told to stop, and does.
    if readings.reading[i] == readings.target[i] == 0.0:
        return True
    usual = readings.still[i] < _RECORDS * readings.longest_still[i]
    return usual or readings.changes[i] < _LEARNING_CHANGES


@kernel
def _least_move(readings: Readings, i: int) -> float:
    """The move of an input that this reading must show, as a share of the input's authority."""
    if len(readings.scale) > 1 and _is_on_target(readings, i):
        return _LARGE_MOVE
    steps_seen = max(span(readings, i) / readings.step[i], 1.0)
    return min(max(_STEPS / steps_seen, _SMALL_MOVE), _LARGE_MOVE)


@kernel
def _explains_input(readings: Readings, i: int) -> bool:
    """Whether the inputs move for this state's sake, and not for another's."""
    worst = readings.worst
    others_rest = i == worst or abs(readings.error[worst]) < tolerance(readings, worst)
    return others_rest and abs(readings.target[i] - readings.reading[i]) > FINEST
