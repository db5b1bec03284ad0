"""`frozen_sensor`: a reading repeats exactly, though noise or the input should have moved it."""

import numpy as np

from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Matrix, Vector, Workspace
from controller_service.supervision.effort import Effort
from controller_service.supervision.flicker import is_overdue
from controller_service.supervision.readings import Readings, span, tolerance
from controller_service.supervision.timing import Timing, delay, patience

# Share of a reading's changes that were noise. Below it, the sensor can rest on one step.
_LEAST_NOISY = 0.2
# Usual gaps between changes, over that share squared: 6 for white noise, 75 for the coarsest.
_GAPS = 3.0
# Ticks. A device may repeat a reading for this long while it is busy.
_LEAST_STILL = 40.0
# A move of the input must show if it is this share of its reach, and worth this many steps of a
# sensor whose span took the whole reach. The last share must show on any sensor.
_LEAST_MOVE, _STEPS, _LARGE_MOVE = 0.08, 4.0, 0.3
# Steps. A reading within this of its set-point is as near as the sensor can show.
_NEAREST = 0.6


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
    on_target = abs(readings.target[i] - readings.reading[i]) < _NEAREST * readings.step[i]
    settling = on_target and readings.still[i] <= delay(freezes.timing, i) and not effort.at_limit
    if readings.still[i] == 0.0 or settling or not _explains_input(readings, i):
        for j in range(len(effort.share)):
            freezes.inputs[i, j] = effort.share[j]
        if readings.still[i] == 0.0 or freezes.ignored[i] <= patience(freezes.timing, i):
            freezes.ignored[i] = 0.0
        return
    moved = 0.0
    for j in range(len(effort.share)):
        moved = max(moved, abs(effort.share[j] - freezes.inputs[i, j]))
    resolved = moved * span(readings, i) > _STEPS * readings.step[i]
    if readings.changes[i] and moved > (_LEAST_MOVE if resolved else _LARGE_MOVE):
        freezes.ignored[i] += ticks


@kernel
def is_frozen(freezes: Freezes, i: int) -> bool:
    readings = freezes.readings
    if freezes.ignored[i] > patience(freezes.timing, i):
        return True
    still, noisy = readings.still[i], readings.noisy[i]
    # A tachometer or a flow meter loses its noise when it is told to stop, and does.
    stopped = readings.reading[i] == readings.target[i] == 0.0
    if still < max(_LEAST_STILL, freezes.timing.stated) or stopped:
        return False
    if noisy > _LEAST_NOISY and still * noisy**2 > _GAPS * readings.gap[i]:
        return True
    return is_overdue(readings.flicker, i, still)


@kernel
def _explains_input(readings: Readings, i: int) -> bool:
    """Whether the inputs move for this state's sake, and not for another's."""
    error = abs(readings.target[i] - readings.reading[i])
    if len(readings.scale) == 1:
        return error > 0.0
    worst = readings.worst
    others_rest = abs(readings.error[worst]) < tolerance(readings, worst)
    return error > _NEAREST * readings.step[i] and (i == worst or others_rest)
