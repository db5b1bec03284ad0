"""Internal: relays and stepped actuators, for `Link` and the controller alike.

With the debt D = Σ (wanted − given) and a dwell of T ticks, the next level is the one nearest to
wanted + D/T. D stays bounded, so the average is right.
"""

import math

import numpy as np

from protocol.arrays import Array
from protocol.input_limits import InputLimits
from protocol.levels import GRID_TOLERANCE, nearest_level
from protocol.settings import Settings

# Without a step, a reported input has moved once it differs by this share of its scale.
_MOVED = 0.02
_LONG_AGO = 1e15


def fresh_memory(settings: Settings) -> Array:
    """For an actuator that has long been at its first input. The rows (m,) are the level last
    given, the ticks that it has stood, the debt, and the input last reported."""
    m, first = settings.m, settings.first_input
    return np.array([first, np.full(m, _LONG_AGO), np.zeros(m), first])


class Stepper:
    """Each tick calls `note`, and then `modulate` or `admit`. It changes `memory` in place."""

    def __init__(self, settings: Settings, memory: Array) -> None:
        self.memory, self._limits = memory, InputLimits(settings)
        self._level, self._stood, self._debt, self._reported = (row.data for row in memory)
        ticks = np.ceil(settings.u_dwell / (settings.dt or 1.0) - GRID_TOLERANCE).clip(1)
        self._steps, self._dwells = settings.u_step.tolist(), ticks.tolist()
        self._tolerances = np.where(settings.u_step, settings.u_step / 2, _MOVED * settings.u_scale)
        self.inputs: list[int] = np.flatnonzero(settings.u_step + settings.u_dwell).tolist()

    def wait(self, ticks: int) -> None:
        for j in self.inputs:
            self._stood[j] += ticks

    def note(self, applied: list[float]) -> None:
        """`applied` has driven the plant for the last tick."""
        for j in self.inputs:
            self._stood[j] += 1.0
            if abs(applied[j] - self._reported[j]) > self._tolerances[j]:
                # The dwell counts from when the actuator really moved, whoever moved it.
                self._reported[j], self._stood[j] = applied[j], 1.0
                if abs(applied[j] - self._level[j]) > self._tolerances[j]:
                    self._level[j] = self._nearest(j, applied[j], self._limits.range[j])

    def modulate(self, wanted: list[float]) -> list[float]:
        """Levels whose average is `wanted`."""
        owed = list(wanted)
        for j in self.inputs:
            owed[j] += self._debt[j] / self._dwells[j]
        u = self.admit(owed, waits=True)
        for j in self.inputs:
            most = self._steps[j] * self._dwells[j]
            self._debt[j] = min(max(self._debt[j] + wanted[j] - u[j], -most), most)
        return u

    def admit(self, u: list[float], waits: bool) -> list[float]:
        """The nearest levels within the range and the rate. The way to u_safe never `waits`."""
        u, window = list(u), self._limits.window(self._level.tolist())
        for j in self.inputs:
            level, (low, high) = self._level[j], self._limits.range[j]
            if waits and self._stood[j] < self._dwells[j] and low <= level <= high:
                u[j] = level
                continue
            # A trip goes to u_safe in one step, whatever the rate limit.
            u[j] = self._nearest(j, u[j], window[j] if waits else (low, high))
            self._debt[j] *= waits
            if u[j] != level:
                self._level[j], self._stood[j] = u[j], 0.0
        return u

    def _nearest(self, j: int, u: float, within: tuple[float, float]) -> float:
        if self._steps[j] and math.isfinite(u):
            return nearest_level(u, self._limits.range[j][0], self._steps[j], within)
        return min(max(u, within[0]), within[1])
