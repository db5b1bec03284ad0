"""The config's set-points, tick by tick, with those that are coming."""

import math
from bisect import bisect_right

import numpy as np

from protocol.arrays import Array
from protocol.settings import MAX_AHEAD

# Sending and reading so many numbers takes about a hundredth of the period.
_NUMBERS_PER_SECOND = 20_000
_FEWEST_ROWS = 32
_ROUNDING = 1e-9


class Schedule:
    def __init__(self, set_points: list[tuple[float, Array]], dt: float) -> None:
        self._ticks = [math.ceil(seconds / dt - _ROUNDING) for seconds, _ in set_points]
        self._values = np.array([x_ref for _, x_ref in set_points])
        numbers = min(_NUMBERS_PER_SECOND * dt, MAX_AHEAD)
        self._reach = max(_FEWEST_ROWS, int(numbers / self._values.shape[1]))

    def at(self, tick: int) -> Array:
        return self._values[bisect_right(self._ticks, tick) - 1]

    def after(self, tick: int) -> Array | None:
        """A row for each next tick up to the last change within reach; None without a change."""
        first, end = (bisect_right(self._ticks, at) for at in (tick, tick + self._reach))
        if first == end:
            return None
        coming = self._ticks[first:end]
        lengths = np.diff([tick + 1, *coming, coming[-1] + 1])
        return np.repeat(self._values[first - 1 : end], lengths, axis=0)
