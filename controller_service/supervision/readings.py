"""What each sensor has shown: its level, its noise, its step and how often it changes."""

import numpy as np

from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace
from controller_service.supervision.flicker import Flicker, note_flicker
from protocol.arrays import Array
from protocol.settings import Settings

# Ticks. Smoothing over these cuts white noise to 0.4 and delays little.
_SMOOTHING = 4.0
# Changes of the reading, over which its noise and its habits are averaged.
_MEMORY = 32.0
# The least move that counts: in scales, in `roughness`, which is about one deviation of white
# noise, and in steps of the sensor, since one step may be a flicker.
_BAND_SCALES, _BAND_BENDS, _BAND_STEPS = 0.25, 3.0, 1.5
# Scales. The error that matters, and the largest step that a sensor is believed to have.
_TOLERANCE, _COARSEST = 1.0, 2.0
# Steps. Rounding alone gives a smooth signal second differences of up to two.
_ROUNDING_BEND = 2.5
# Ticks. One reading that repeats another across a gap is chance, however long the gap.
_LONGEST_REPEAT = 4.0
# Scales. Anything finer is the arithmetic's rounding, and anything larger would overflow.
FINEST, _LARGEST = 1e-6, 1e100


class Readings(Workspace):
    """Per state (n,), in scales."""

    scale: Vector
    # 1 for a state with no set-point, whose `target` follows its `level`.
    free: Vector
    reading: Vector
    level: Vector
    # The set-point, how far it moved on this tick, and how far it lies above `level`.
    target: Vector
    target_move: Vector
    error: Vector
    # The state with the largest error.
    worst: int
    # The extremes of `level`.
    lowest: Vector
    highest: Vector
    # The last first and second difference between changes, and the smallest change.
    move: Vector
    bend: Vector
    step: Vector
    changes: Vector
    # Means over the changes: the size of `bend`, the share that were noise, the ticks between.
    roughness: Vector
    noisy: Vector
    gap: Vector
    # Ticks since the reading last changed, and the longest such time that has ended.
    still: Vector
    longest_still: Vector
    # The reading before the last change.
    former: Vector
    flicker: Flicker
    KEPT = (
        *("reading", "level", "target", "lowest", "highest", "move", "bend", "step", "changes"),
        *("roughness", "noisy", "gap", "still", "longest_still", "former", "flicker"),
    )

    def __init__(self, settings: Settings) -> None:
        self.scale, self.free = settings.x_scale.copy(), settings.x_free.astype(float)
        for name in {*self.KEPT, "target_move", "error"} - {"flicker"}:
            setattr(self, name, np.zeros(settings.n))
        self.flicker = Flicker(settings.n)
        self.step[:], self.lowest[:], self.highest[:] = _COARSEST, _LARGEST, -_LARGEST


@kernel
def begin_readings(readings: Readings, x: Array, x_ref: Array) -> None:
    for i in range(len(x)):
        readings.reading[i] = readings.level[i] = _scaled(readings, i, x[i])
        readings.target[i] = _scaled(readings, i, x_ref[i])
        readings.error[i] = readings.target[i] - readings.level[i]
        readings.move[i] = readings.bend[i] = readings.still[i] = 0.0


@kernel
def note_readings(readings: Readings, x: Array, x_ref: Array, ticks: float) -> None:
    weight, readings.worst = min(ticks / _SMOOTHING, 1.0), 0
    for i in range(len(x)):
        reading, target = _scaled(readings, i, x[i]), _scaled(readings, i, x_ref[i])
        readings.still[i] += min(ticks, _LONGEST_REPEAT)
        readings.flicker.since[i] += ticks
        if reading != readings.reading[i]:
            _note_change(readings, i, reading)
        level = readings.level[i] + weight * (reading - readings.level[i])
        if readings.free[i]:
            target = readings.target[i] = level
        readings.level[i], readings.error[i] = level, target - level
        readings.lowest[i] = min(readings.lowest[i], level)
        readings.highest[i] = max(readings.highest[i], level)
        readings.target_move[i], readings.target[i] = abs(target - readings.target[i]), target
        if abs(target - level) > abs(readings.error[readings.worst]):
            readings.worst = i


@kernel
def band(readings: Readings, i: int) -> float:
    """The least move of `level` that neither noise nor rounding explains."""
    step = readings.step[i] if readings.changes[i] else 0.0
    return max(_BAND_SCALES, _BAND_BENDS * readings.roughness[i], _BAND_STEPS * step)


@kernel
def tolerance(readings: Readings, i: int) -> float:
    """The error within which a state is at its set-point."""
    return max(_TOLERANCE, band(readings, i))


@kernel
def span(readings: Readings, i: int) -> float:
    return readings.highest[i] - readings.lowest[i]


@kernel
def _scaled(readings: Readings, i: int, value: float) -> float:
    return min(max(value / readings.scale[i], -_LARGEST), _LARGEST)


@kernel
def _note_change(readings: Readings, i: int, reading: float) -> None:
    move = reading - readings.reading[i]
    bend = move - readings.move[i]
    readings.step[i] = max(min(readings.step[i], abs(move)), FINEST)
    readings.changes[i] += 1.0
    count = min(readings.changes[i], _MEMORY)
    # Noise bends a signal one way and then the other; the plant's own motion seldom does.
    turned = bend * readings.bend[i] < 0.0
    size = min(abs(bend), abs(readings.bend[i])) if turned else 0.0
    readings.roughness[i] += (_bounded(readings, i, size) - readings.roughness[i]) / count
    noisy = turned and abs(bend) > _ROUNDING_BEND * readings.step[i]
    readings.noisy[i] += (noisy - readings.noisy[i]) / _MEMORY
    readings.gap[i] += (readings.still[i] - readings.gap[i]) / count
    if readings.still[i] == 1.0 and reading == readings.former[i]:
        note_flicker(readings.flicker, i, reading, -move)
    readings.former[i] = readings.reading[i]
    readings.reading[i], readings.move[i], readings.bend[i] = reading, move, bend
    readings.longest_still[i] = max(readings.longest_still[i], readings.still[i])
    readings.still[i] = 0.0


@kernel
def _bounded(readings: Readings, i: int, size: float) -> float:
    """One jump, as of a sensor that falls off, must not pass for noise."""
    return min(size, _TOLERANCE + _ROUNDING_BEND * readings.roughness[i])
