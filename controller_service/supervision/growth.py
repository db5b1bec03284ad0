"""`diverging`: the error sets one record after another, and the set-point is not the cause."""

import numpy as np

from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace
from controller_service.supervision.readings import Readings, tolerance
from controller_service.supervision.timing import Timing, patience

# Tolerances. Growth is counted from this error on, or from what the set-point has caused.
_FLOOR = 4.0
# A record beats the last by this factor.
_RECORD = 1.05
# It diverges once it has grown by this factor over this many patiences, or at once by the last.
_GROWTH, _PATIENCES, _RUNAWAY = 3.0, 2.0, 300.0


class Growth(Workspace):
    """Per state (n,). Errors are in scales, and times in ticks."""

    readings: Readings
    timing: Timing
    # The error that growth is counted from, and the largest since.
    base: Vector
    record: Vector
    # The time from the first record to the last, and since the last.
    lasted: Vector
    since: Vector
    KEPT = ("base", "record", "lasted", "since")

    def __init__(self, readings: Readings, timing: Timing) -> None:
        self.readings, self.timing = readings, timing
        self.base, self.record, self.lasted, self.since = np.zeros((4, len(readings.scale)))


@kernel
def begin_growth(growth: Growth, i: int) -> None:
    readings = growth.readings
    growth.base[i] = growth.record[i] = abs(readings.target[i] - readings.level[i])
    growth.lasted[i] = growth.since[i] = 0.0


@kernel
def note_growth(growth: Growth, i: int, ticks: float) -> None:
    readings = growth.readings
    error, floor = abs(readings.error[i]), _FLOOR * tolerance(readings, i)
    if readings.target_move[i]:
        growth.base[i] = max(growth.base[i], min(growth.base[i] + readings.target_move[i], error))
        growth.record[i] = max(growth.record[i], growth.base[i])
    growth.since[i] += ticks
    if error > _RECORD * max(growth.record[i], floor):
        growth.lasted[i] += growth.since[i] if growth.lasted[i] else 1.0
        growth.record[i], growth.since[i] = error, 0.0
    elif growth.since[i] > max(patience(growth.timing, i), growth.lasted[i]):
        growth.lasted[i] = 0.0
        if error < floor:
            growth.base[i] = growth.record[i] = growth.since[i] = 0.0
        else:
            growth.base[i] = growth.record[i]


@kernel
def is_diverging(growth: Growth, i: int) -> bool:
    if not growth.lasted[i]:
        return False
    grown = growth.record[i] / max(growth.base[i], _FLOOR * tolerance(growth.readings, i))
    slowly = grown > _GROWTH and growth.lasted[i] > _PATIENCES * patience(growth.timing, i)
    return slowly or grown > _RUNAWAY
