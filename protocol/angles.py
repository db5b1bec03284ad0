"""Internal: states that wrap, for `Link`, the controller and the tools alike."""

import math
from collections.abc import Sequence

import numpy as np

from protocol.arrays import Array
from protocol.settings import Settings


def nearest_turn(value: float, near: float, period: float) -> float:
    """`value` plus the whole number of periods that brings it nearest to `near`."""
    turns = (near - value) / period
    return value + period * round(turns) if math.isfinite(turns) else value


def whole_turns(difference: Array, period: Array | float) -> Array:
    """The multiple of a finite period that is nearest to each difference."""
    return period * np.rint(difference / period)


def short_way(difference: Array, period: Array | float) -> Array:
    """Differences of angles within half a period. One with an infinite period is unchanged."""
    wraps = np.isfinite(period)
    if not wraps.any():
        return difference
    with np.errstate(invalid="ignore"):
        return np.where(wraps, difference - whole_turns(difference, period), difference)


class Angles:
    """An angle with limits lies on the turn that holds them, so the way to its set-point never
    leads through the forbidden arc."""

    def __init__(self, settings: Settings) -> None:
        self.wrapping: list[tuple[int, float, float | None]] = []
        arcs = (settings.x_min, settings.x_max), (settings.x_soft_min, settings.x_soft_max)
        for i, period in enumerate(settings.x_period.tolist()):
            if period < math.inf:
                middles = (float(low[i] + high[i]) / 2 for low, high in arcs if high[i] < math.inf)
                self.wrapping.append((i, period, next(middles, None)))

    def placed(self, x: Sequence[float], near: Sequence[float]) -> list[float]:
        """x with each angle moved by whole turns, to where it is nearest to that in `near`."""
        result = list(x)
        for i, period, middle in self.wrapping:
            result[i] = nearest_turn(x[i], near[i] if middle is None else middle, period)
        return result
