"""What the readings alone say of each sensor: its noise and its step."""

import numpy as np

from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace
from protocol.arrays import Array

# A third difference takes smooth motion out, and leaves 1 + 9 + 9 + 1 times the noise's variance.
_ORDER, _DIFFERENCE_GAIN = 3, 20.0
# Rounding has a variance of step²/12.
_ROUNDING = 12.0
# A difference counts as at most this many variances. The rest is the plant's own motion.
_CLIP = 6.0
_MEMORY_TICKS = 200
# An estimate this many times that of the last few ticks holds motion that has since ended.
_STALE, _RECENT_TICKS = 2.0, 24
_FIRST_VARIANCE, _LEAST_VARIANCE = 0.2**2, 1e-8
_STILL = 1e-9


class Sensors(Workspace):
    """Per state (n,), in scaled units. `step` is 0 until a reading has both stood and moved."""

    variance: Vector
    recent: Vector
    step: Vector
    smallest_move: Vector
    last_move: Vector
    last_bend: Vector
    samples: int
    # The tick at which a reading last changed, and the fewest ticks there have been between two.
    changed_at: int
    period: int
    KEPT = (
        *("variance", "recent", "step", "smallest_move", "last_move", "last_bend", "samples"),
        *("changed_at", "period"),
    )

    def __init__(self, n: int) -> None:
        self.variance, self.recent = np.full((2, n), _FIRST_VARIANCE)
        self.step, self.smallest_move, self.last_move, self.last_bend = np.zeros((4, n))


@kernel
def note_reading(sensors: Sensors, reading: Array, previous: Array, tick: int) -> None:
    sensors.samples += 1
    count = min(sensors.samples - _ORDER + 1, _MEMORY_TICKS)
    for i in range(len(sensors.variance)):
        move, variance = reading[i] - previous[i], sensors.variance[i]
        bend = move - sensors.last_move[i]
        if count > 0:
            seen = (bend - sensors.last_bend[i]) ** 2 / _DIFFERENCE_GAIN
            seen = min(seen, _CLIP * (variance + sensors.step[i] ** 2 + _FIRST_VARIANCE / count**2))
            variance += (seen - variance) / count
            sensors.recent[i] += (seen - sensors.recent[i]) / min(count, _RECENT_TICKS)
            if variance > _STALE * sensors.recent[i]:
                variance = _STALE * sensors.recent[i]
                sensors.samples = min(sensors.samples, _RECENT_TICKS)
            sensors.variance[i] = max(variance, _LEAST_VARIANCE)
        sensors.last_move[i], sensors.last_bend[i] = move, bend
        if abs(move) > _STILL and not 0.0 < sensors.smallest_move[i] < abs(move):
            sensors.smallest_move[i] = abs(move)
        if abs(move) > _STILL and tick != sensors.changed_at:
            if 0 < sensors.changed_at < tick:
                gap = tick - sensors.changed_at
                sensors.period = min(sensors.period, gap) if sensors.period else gap
            sensors.changed_at = tick
        if abs(move) <= _STILL or sensors.step[i] > 0.0:
            sensors.step[i] = sensors.smallest_move[i]


@kernel
def block_variance(sensors: Sensors, i: int, stride: int) -> float:
    """Of the mean of `stride` readings. Rounding averages out only where noise dithers it."""
    # An estimate from a few samples is often far too low.
    variance = sensors.variance[i] * (1.0 + (2.0 * _ORDER / max(sensors.samples, 1)) ** 2)
    rounding = min(sensors.step[i], 1.0) ** 2 / _ROUNDING
    return variance / stride + max(rounding - variance, 0.0)
