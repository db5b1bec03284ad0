"""Internal: between the rig's signals and the smooth, unwrapped ones that the methods work on.

The frame holds the methods' signals during a tick, and the rig's before and after it.
"""

import math

import numpy as np

from controller_service.methods.tick import Loop
from protocol.angles import Angles
from protocol.arrays import Array
from protocol.settings import Settings
from protocol.stepping import LEVEL, Stepper

# The other way round must be shorter by twice this share of a turn, or noise would choose.
_STICKINESS = 0.02


class Fittings:
    def __init__(self, settings: Settings, loop: Loop) -> None:
        self._loop, self._angles = loop, Angles(settings)
        self._stepper = Stepper(settings, loop.stepping)
        self.are_needed = bool(self._angles.wrapping or self._stepper.inputs)

    def enter(self, ticks: int) -> None:
        """Before a tick that comes `ticks` after the last."""
        loop, stepper = self._loop, self._stepper
        self._read, self._asked = loop.x.tolist(), loop.x_ref.tolist()
        if self._angles.wrapping:
            self._unwrap()
        self._applied = loop.u_applied.tolist()
        stepper.note(self._applied, ticks)
        for j in stepper.inputs:
            # The switching between levels is a part of the plant, as long as it is obeyed.
            if abs(self._applied[j] - loop.u[j]) <= stepper.tolerances[j]:
                loop.u_applied[j] = loop.smooth_u[j]
            loop.u[j] = loop.smooth_u[j]

    def _unwrap(self) -> None:
        loop = self._loop
        self._angles.place(loop.x.data, loop.past_x[0] if loop.past_x.any() else self._asked)
        near = np.where(np.isfinite(loop.x), loop.x, loop.past_x[0])
        for i, period, _ in self._angles.wrapping:
            near[i] += math.copysign(_STICKINESS * period, loop.aim[i] - near[i])
        self._angles.place(loop.x_ref.data, near)
        np.copyto(loop.aim, loop.x_ref, where=np.isfinite(loop.x_ref))

    def unwrap_ahead(self, points: Array) -> None:
        """Each coming set-point is reached from the one before, the short way."""
        for i, period, middle in self._angles.wrapping:
            if middle is None:
                path = np.concatenate([self._loop.x_ref[i : i + 1], points[:, i]])
                points[:, i] = np.unwrap(path, period=period)[1:]
            else:
                points[:, i] += period * np.round((middle - points[:, i]) / period)

    def leave(self, mode: str) -> None:
        loop, stepper = self._loop, self._stepper
        for i, _, _ in self._angles.wrapping:
            loop.x[i], loop.x_ref[i] = self._read[i], self._asked[i]
        if not stepper.inputs:
            return
        loop.smooth_u[:], loop.u_applied[:] = loop.u, self._applied
        if mode in ("safe", "tripped"):
            loop.u[:] = self._towards_safe(mode)
        else:
            loop.u[:] = stepper.modulate(loop.u.tolist())

    def _towards_safe(self, mode: str) -> list[float]:
        """The ramp goes on from the level in force, which may be far from the average."""
        loop, stepper = self._loop, self._stepper
        u = loop.u.tolist()
        if mode == "safe":
            ramp = stepper.limits.towards_safe(loop.stepping[LEVEL].tolist(), None)
            u = [ramp[j] if j in stepper.inputs else u[j] for j in range(loop.m)]
        loop.smooth_u[:] = u = stepper.admit(u, waits=False)
        return u
