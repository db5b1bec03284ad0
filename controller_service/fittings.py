"""Internal: unwrapping angles before a tick, and bringing the input onto its steps after it.

Only during the tick does the frame hold unwrapped angles. The methods learn from the steps as they
were really applied, which stir the plant well.
"""

import math

import numpy as np

from controller_service.core.tick import Loop
from protocol.angles import Angles, whole_turns
from protocol.arrays import Array
from protocol.settings import Settings
from protocol.stepping import Stepper

# The other way round must be shorter by twice this share of a turn, or noise would choose.
_STICKINESS = 0.02


class Fittings:
    def __init__(self, settings: Settings, loop: Loop) -> None:
        self._loop, self._angles = loop, Angles(settings)
        self._stepper = Stepper(settings, loop.stepping)
        self.are_needed = bool(self._angles.wrapping or self._stepper.inputs)

    def enter(self, skipped: int) -> None:
        """Before a tick, which follows `skipped` unseen ones."""
        loop, stepper = self._loop, self._stepper
        if self._angles.wrapping:
            self._unwrap()
        stepper.wait(skipped)
        stepper.note(loop.u_applied.tolist())

    def _unwrap(self) -> None:
        loop = self._loop
        self._read, self._asked = loop.x.tolist(), loop.x_ref.tolist()
        last = loop.past_x[0].tolist() if loop.started or loop.past_x.any() else self._asked
        loop.x[:] = self._angles.placed(self._read, last)
        near = np.where(np.isfinite(loop.x), loop.x, loop.past_x[0]).tolist()
        for i, period, _ in self._angles.wrapping:
            near[i] += math.copysign(_STICKINESS * period, loop.aim[i] - near[i])
        loop.x_ref[:] = self._angles.placed(self._asked, near)
        np.copyto(loop.aim, loop.x_ref, where=np.isfinite(loop.x_ref))

    def unwrap_ahead(self, points: Array) -> None:
        """Each coming set-point is reached from the one before, the short way."""
        if not len(points):
            return
        for i, period, middle in self._angles.wrapping:
            if middle is None:
                path = np.concatenate([self._loop.x_ref[i : i + 1], points[:, i]])
                points[:, i] = np.unwrap(path, period=period)[1:]
            else:
                points[:, i] += whole_turns(middle - points[:, i], period)

    def leave(self, mode: str) -> None:
        loop, stepper = self._loop, self._stepper
        for i, _, _ in self._angles.wrapping:
            loop.x[i], loop.x_ref[i] = self._read[i], self._asked[i]
        if not stepper.inputs:
            return
        if mode in ("safe", "tripped"):
            loop.u[:] = stepper.admit(loop.u.tolist(), waits=False)
        else:
            loop.u[:] = stepper.modulate(loop.u.tolist())
