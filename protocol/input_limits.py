"""Internal: the range and the rate limit of the inputs, for `Link` and the controller alike."""

import math

from protocol.levels import whole_steps
from protocol.settings import Settings

# An input this many ranges outside its range is a fault of the report, not of the actuator.
WILD_RANGES = 100.0
# Squares of larger values would overflow in the estimators.
MAX_MAGNITUDE = 1e60

Window = list[tuple[float, float]]


class InputLimits:
    """It works on lists of floats: at these sizes NumPy's call overhead would dominate a tick."""

    def __init__(self, settings: Settings) -> None:
        self.u_safe: list[float] = settings.u_safe.tolist()
        self.range: Window = list(
            zip(settings.u_min.tolist(), settings.u_max.tolist(), strict=True)
        )
        moves = map(whole_steps, settings.du_max.tolist(), settings.u_step.tolist())
        self._steps = list(moves) if settings.du_max.min() < math.inf else None

    def plausible(self, u_applied: list[float]) -> bool:
        """Whether a reported input could have driven the plant, even with some overshoot."""
        return all(
            abs(u) < MAX_MAGNITUDE and max(u - high, low - u) <= WILD_RANGES * (high - low)
            for u, (low, high) in zip(u_applied, self.range, strict=True)
        )

    def window(self, last: list[float]) -> Window:
        """Per input, the lowest and highest value that may follow `last`."""
        if self._steps is None:
            return self.range
        return [
            (max(u - step, low), min(u + step, high))
            for u, (low, high), step in zip(
                clamped(last, self.range), self.range, self._steps, strict=True
            )
        ]

    def towards_safe(self, applied: list[float], sent: list[float] | None) -> list[float]:
        """One step of the ramp to u_safe. `sent` is its last step, if it has begun.

        An actuator that rounds a small step away would hold the ramp up for ever, so it goes on
        from whichever of the two is nearer.
        """
        starts = zip(applied, sent or applied, self.u_safe, strict=True)
        last = [
            one if abs(one - safe) < abs(other - safe) else other for one, other, safe in starts
        ]
        return clamped(self.u_safe, self.window(last))


def clamped(u: list[float], window: Window) -> list[float]:
    return list(map(_clamp, u, window))


def _clamp(value: float, bounds: tuple[float, float]) -> float:
    low, high = bounds
    return low if value < low else high if value > high else value
