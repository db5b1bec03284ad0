"""What the readings alone say of each sensor: its noise, its step and how often it refreshes."""

import numpy as np

from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace
from protocol.arrays import Array

# A second difference of white noise has 1 + 4 + 1 times its variance, and rounding has step²/12.
_SECOND_DIFFERENCE, _ROUNDING = 6.0, 12.0
# Larger second differences, in variances, are the plant's own motion.
_CLIP = 6.0
_MEMORY_TICKS = 200
_FIRST_VARIANCE, _LEAST_VARIANCE = 0.1**2, 1e-12
_STILL = 1e-9


class Sensors(Workspace):
    """Per state (n,), in scaled units. `step` is 0 until a reading has both stood and moved."""

    variance: Vector
    step: Vector
    smallest_move: Vector
    last_move: Vector
    samples: int
    KEPT = ("variance", "step", "smallest_move", "last_move", "samples")

    def __init__(self, n: int) -> None:
        self.variance = np.full(n, _FIRST_VARIANCE)
        self.step, self.smallest_move, self.last_move = np.zeros((3, n))


@kernel
def note_reading(sensors: Sensors, reading: Array, previous: Array) -> None:
    sensors.samples += 1
    rate = 1.0 / min(sensors.samples, _MEMORY_TICKS)
    for i in range(len(sensors.variance)):
        move, variance = reading[i] - previous[i], sensors.variance[i]
        if sensors.samples > 1:
            seen = (move - sensors.last_move[i]) ** 2 / _SECOND_DIFFERENCE
            variance += rate * (min(seen, _CLIP * variance) - variance)
            sensors.variance[i] = max(variance, _LEAST_VARIANCE)
        sensors.last_move[i] = move
        if abs(move) > _STILL and not 0.0 < sensors.smallest_move[i] < abs(move):
            sensors.smallest_move[i] = abs(move)
        if abs(move) <= _STILL or sensors.step[i] > 0.0:
            sensors.step[i] = sensors.smallest_move[i]


@kernel
def block_variance(sensors: Sensors, i: int, stride: int) -> float:
    """Of the mean of `stride` readings. Rounding averages out only where noise dithers it."""
    variance, rounding = sensors.variance[i], sensors.step[i] ** 2 / _ROUNDING
    return variance / stride + max(rounding - variance, 0.0)
