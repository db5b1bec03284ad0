"""`oscillating`: the error swings across the set-point at a steady period, without dying down."""

import numpy as np

from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace
from controller_service.supervision.readings import Readings

# Scales. A swing passes the set-point by an error that matters.
_LEAST_SWING = 1.0
# Half cycles in a row. Noise seldom keeps a period for so many, and learning ends sooner.
_SUSTAINED = 12.0
# A cycle's length differs from the last one's by less than this factor.
_STEADY_PERIOD = 1.35
# A swing under this share of the first of its run is dying down.
_DECAYED = 0.7
# Share of a swing. A set-point that travels further than this during one explains it.
_EXPLAINED = 0.5
# Cycles without a crossing, after which the oscillation is over.
_OVER = 1.5


class Swings(Workspace):
    """Per state (n,). Errors are in scales, and times in ticks."""

    readings: Readings
    # The half cycle under way: the error's sign, its time, its peak and the set-point's travel.
    side: Vector
    age: Vector
    peak: Vector
    travel: Vector
    # The last half cycle's time and peak, and the last cycle's time.
    last_age: Vector
    last_peak: Vector
    period: Vector
    # The half cycles of this run, and its first swing from peak to peak.
    count: Vector
    first_swing: Vector
    KEPT = (
        *("side", "age", "peak", "travel", "last_age", "last_peak", "period", "count"),
        "first_swing",
    )

    def __init__(self, readings: Readings) -> None:
        self.readings = readings
        for name in self.KEPT:
            setattr(self, name, np.zeros(len(readings.scale)))


@kernel
def begin_swings(swings: Swings, i: int) -> None:
    swings.side[i] = swings.age[i] = swings.peak[i] = swings.travel[i] = 0.0
    swings.last_age[i] = swings.last_peak[i] = swings.period[i] = swings.count[i] = 0.0


@kernel
def note_swing(swings: Swings, i: int, ticks: float) -> None:
    readings = swings.readings
    # Smoothing would hide a swing from one tick to the next.
    error = readings.target[i] - readings.reading[i]
    swings.age[i] += ticks
    swings.travel[i] += readings.target_move[i]
    if abs(error) > _LEAST_SWING and np.sign(error) != swings.side[i]:
        _end_half_cycle(swings, i)
        swings.side[i] = np.sign(error)
    elif swings.age[i] > _OVER * swings.period[i]:
        swings.count[i] = 0.0
    swings.peak[i] = max(swings.peak[i], abs(error))


@kernel
def is_oscillating(swings: Swings, i: int) -> bool:
    return swings.count[i] >= _SUSTAINED


@kernel
def _end_half_cycle(swings: Swings, i: int) -> None:
    period, swing = swings.age[i] + swings.last_age[i], swings.peak[i] + swings.last_peak[i]
    steady = max(period, swings.period[i]) < _STEADY_PERIOD * min(period, swings.period[i])
    sustained = is_oscillating(swings, i) or (steady and swing > _DECAYED * swings.first_swing[i])
    if swings.travel[i] > _EXPLAINED * swings.peak[i] or not sustained:
        swings.count[i] = 0.0
    if not swings.count[i]:
        swings.first_swing[i] = swing
    swings.count[i] += 1.0
    swings.period[i], swings.last_age[i] = period, swings.age[i]
    swings.last_peak[i] = swings.peak[i]
    swings.age[i] = swings.peak[i] = swings.travel[i] = 0.0
