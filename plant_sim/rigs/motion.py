"""Moving a rig on, tick by tick. The state is a plain list, which beats arrays at these sizes."""

from collections import deque
from math import ceil

import numpy as np

from plant_sim.rigs.rig import Rig, Vector
from plant_sim.rigs.sampling import sample


class Motion:
    """A rig's state `x`, and the drives that are still within its dead time."""

    def __init__(self, rig: Rig) -> None:
        self.x = [float(value) for value in rig.start]
        self._rig = rig
        depth = ceil(max(delay.ticks for delay in rig.delays)) + 1
        self._drives = deque([rig.resting_drive] * depth, maxlen=depth)
        self._taps = [(delay.input, int(delay.ticks)) for delay in rig.delays]
        self.set_conditions(0, 0)

    def set_conditions(self, load: float, change: float) -> None:
        rig, self._conditions = self._rig, (load, change)
        if rig.linear:
            sampled = sample(rig, [0.0] * len(self.x), [0.0] * rig.m, load, change)
            self._map = np.column_stack([sampled.A, sampled.B, sampled.c])
            self._taps = sampled.taps

    def advance(self, drive: Vector) -> None:
        drives = self._drives
        drives.appendleft(drive)
        v = [drives[lag][which] for which, lag in self._taps]
        if self._rig.linear:
            self.x = self._map.dot([*self.x, *v, 1.0]).tolist()
        else:
            self._integrate(v)

    def _integrate(self, v: Vector) -> None:
        rig, x, (load, change) = self._rig, self.x, self._conditions
        h = rig.dt / rig.substeps
        for _ in range(rig.substeps):
            rates = rig.slope(x, v, load, change)
            middle = [value + h / 2 * rate for value, rate in zip(x, rates, strict=True)]
            rates = rig.slope(middle, v, load, change)
            x = [value + h * rate for value, rate in zip(x, rates, strict=True)]
        self.x = x
