"""Internal: the recent readings that `Link` believes, and the inputs that led up to them."""

import math
from collections import deque

import numpy as np

from protocol.angles import Angles
from protocol.glitches import FIRST_ACTIVITY, LAG_TICKS, USUAL_JUMP, next_activity, ticks_to_doubt
from protocol.input_limits import MAX_MAGNITUDE
from protocol.settings import Settings

HISTORY_TICKS = 8


class Readings:
    """`history` holds (x, the input before it), newest first. x is None if it was not believed."""

    def __init__(self, settings: Settings) -> None:
        self.set_limits(settings)
        self.glitch_jump, self.glitch_ticks = USUAL_JUMP, LAG_TICKS
        self.history: deque[tuple[list[float] | None, list[float]]] = deque(maxlen=HISTORY_TICKS)
        self._accepted: list[float] | None = None
        self._activity, self._doubted = FIRST_ACTIVITY, 0

    def set_limits(self, settings: Settings) -> None:
        self._x_scale, self._angles = settings.x_scale.tolist(), Angles(settings)
        # A state with no set-point has no error.
        self._error_scale = np.where(settings.x_free, math.inf, settings.x_scale).tolist()

    def add(self, x: list[float] | None, x_ref: list[float], applied: list[float]) -> None:
        if self._angles.wrapping and x is not None:
            x = self._angles.placed(x, self._accepted or x)
            x_ref = self._angles.placed(x_ref, x)
        believed = x is not None and self._believes(x, x_ref)
        self.history.appendleft((self._accepted if believed else None, applied))

    def start_over(self) -> None:
        """The next reading need not be near the last."""
        self.history.clear()
        self._accepted = None

    def regressor(self, past_states: int, past_inputs: int, centre: list[float]) -> list[float]:
        """[x, x₋₁ … x₋ₚ, u₋₁ … u₋q]. For a sample that is unknown, the next newer stands in.

        Angles are on the turn nearest to `centre`.
        """
        oldest = len(self.history) - 1
        x = self._angles.placed(self.history[0][0] or centre, centre)
        regressor = list(x)
        for age in range(1, past_states + 1):
            x = self._angles.placed(self.history[min(age, oldest)][0] or x, x)
            regressor += x
        for age in range(past_inputs):
            regressor += self.history[min(age, oldest)][1]
        return regressor

    def _believes(self, x: list[float], x_ref: list[float]) -> bool:
        jump = error = 0.0
        for new, old, wanted, scale, size in zip(
            x, self._accepted or x, x_ref, self._x_scale, self._error_scale, strict=True
        ):
            if not abs(new) + abs(wanted) < MAX_MAGNITUDE * scale:
                return False
            # Calls of max would take as long as all the rest.
            if (moved := abs(new - old) / scale) > jump:
                jump = moved
            if (off := abs(old - wanted) / size) > error:
                error = off
        if self._accepted is not None:
            rule = self._activity, self.glitch_jump, self.glitch_ticks
            if self._doubted < ticks_to_doubt(jump, error, *rule):
                self._doubted += 1
                return False
            self._doubted, self._activity = 0, next_activity(self._activity, jump)
        self._accepted = x[:]
        return True

    def errors(self, x_ref: list[float]) -> list[list[float]]:
        """Per reading that was believed, newest first, each state's distance in scales."""
        believed = (self._angles.placed(x, x_ref) for x, _ in self.history if x is not None)
        return [
            [abs(a - b) / scale for a, b, scale in zip(x, x_ref, self._error_scale, strict=True)]
            for x in believed
        ]
