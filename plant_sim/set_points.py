"""Internal: a scenario's set-points over an episode."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import Any

import numpy as np

from protocol.arrays import Array, as_vector
from protocol.settings import Count
from protocol.validation import Schema


class SetPoint(Schema):
    """In force from `tick` on; with `ramp`, reached in a straight line from the one before."""

    tick: Count = 0
    x_ref: Any
    ramp: bool = False


class SetPoints:
    """Steps and ramps at fixed ticks. The last entry holds for ever."""

    def __init__(self, points: Sequence[SetPoint], n: int) -> None:
        self._ticks = [point.tick for point in points]
        self._values = [
            as_vector(f"set_points.{index}.x_ref", point.x_ref, n)
            for index, point in enumerate(points)
        ]
        self._ramps = [point.ramp for point in points[1:]] + [False]
        self._slopes = np.zeros((len(points), n))
        for i in np.flatnonzero(self._ramps):
            rise, run = self._values[i + 1] - self._values[i], self._ticks[i + 1] - self._ticks[i]
            self._slopes[i] = rise / run

    def at(self, tick: int) -> Array | None:
        """None before the first entry. Outside a ramp, it is one object while it lasts."""
        index = bisect_right(self._ticks, tick) - 1
        if index < 0:
            return None
        if not self._ramps[index]:
            return self._values[index]
        return self._values[index] + self._slopes[index] * (tick - self._ticks[index])

    def between(self, first: int, last: int, before: Array | float) -> Array:
        """A row for each of these ticks, less those at the end that only repeat the one before.

        `before` stands for the ticks before the first entry.
        """
        latest = bisect_right(self._ticks, last) - 1
        if latest < 0:
            return np.full((1, self._slopes.shape[1]), before)
        ticks = np.arange(
            first, 1 + (last if self._ramps[latest] else max(first, self._ticks[latest]))
        )
        # Only the entries in force on these ticks, since a profile may have thousands.
        used = slice(max(bisect_right(self._ticks, first) - 1, 0), latest + 1)
        starts = np.array(self._ticks[used])
        index = np.searchsorted(starts, ticks, side="right") - 1
        rises = self._slopes[used][index] * (ticks - starts[index])[:, None]
        return np.where(index[:, None] < 0, before, np.array(self._values[used])[index] + rises)
