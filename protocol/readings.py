"""Internal: the recent readings that `Link` believes, and the inputs that led up to them."""

import math
from collections import deque

from protocol.glitches import FIRST_ACTIVITY, LAG_TICKS, USUAL_JUMP, next_activity, ticks_to_doubt
from protocol.input_limits import MAX_MAGNITUDE

HISTORY_TICKS = 8


class Readings:
    """`history` holds (x, the input before it), newest first. x is None if it was not believed."""

    def __init__(self, x_scale: list[float]) -> None:
        self.x_scale = x_scale
        self.glitch_jump, self.glitch_ticks = USUAL_JUMP, LAG_TICKS
        self.history: deque[tuple[list[float] | None, list[float]]] = deque(maxlen=HISTORY_TICKS)
        self._accepted: list[float] | None = None
        self._activity, self._doubted = FIRST_ACTIVITY, 0

    def add(self, x: list[float] | None, x_ref: list[float], applied: list[float]) -> None:
        believed = x is not None and self._believes(x, x_ref)
        self.history.appendleft((self._accepted if believed else None, applied))

    def start_over(self) -> None:
        """The next reading need not be near the last."""
        self.history.clear()
        self._accepted = None

    def regressor(self, past_states: int, past_inputs: int) -> list[float]:
        """[x, x₋₁ … x₋ₚ, u₋₁ … u₋q]. For a sample that is unknown, the next newer stands in."""
        oldest, x = len(self.history) - 1, self.history[0][0] or []
        regressor = list(x)
        for age in range(1, past_states + 1):
            x = self.history[min(age, oldest)][0] or x
            regressor += x
        for age in range(past_inputs):
            regressor += self.history[min(age, oldest)][1]
        return regressor

    def _believes(self, x: list[float], x_ref: list[float]) -> bool:
        jump = error = 0.0
        for new, old, wanted, scale in zip(
            x, self._accepted or x, x_ref, self.x_scale, strict=True
        ):
            if not abs(new) + abs(wanted) < MAX_MAGNITUDE * scale:
                return False
            jump, error = max(jump, abs(new - old) / scale), max(error, abs(old - wanted) / scale)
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
        return [
            [math.fabs(a - b) / scale for a, b, scale in zip(x, x_ref, self.x_scale, strict=True)]
            for x, _ in self.history
            if x is not None
        ]
