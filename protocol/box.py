"""Internal: the one rule by which readings outside the box trip a loop, on either side."""

import math
from collections.abc import Sequence

from protocol.angles import Angles
from protocol.settings import Settings
from protocol.trips import Trip


class Box:
    """Counts the readings in a row beyond x_min or x_max. A missing one neither adds nor clears."""

    def __init__(self, settings: Settings) -> None:
        self.outside_ticks = 0
        self.set_limits(settings)

    def set_limits(self, settings: Settings) -> None:
        self._trip_ticks, self._angles = settings.trip_ticks, Angles(settings)
        sides = enumerate(zip(settings.x_min.tolist(), settings.x_max.tolist(), strict=True))
        self._sides = [
            (i, low, high) for i, (low, high) in sides if low > -math.inf or high < math.inf
        ]

    def check(self, x: Sequence[float]) -> Trip | None:
        """Take a tick's reading. Returns the trip that it calls for."""
        for i, low, high in self._sides:
            if not low <= x[i] <= high:
                break
        else:
            self.outside_ticks = 0
            return None
        trip = self.breach(x)
        if trip is None and all(math.isfinite(x[i]) for i, _, _ in self._sides):
            # An angle was read on another turn than that of its box.
            self.outside_ticks = 0
        self.outside_ticks += trip is not None
        return trip if self.outside_ticks >= self._trip_ticks else None

    def breach(self, x: Sequence[float]) -> Trip | None:
        """The first finite reading beyond its bounds."""
        x = self._angles.placed(x, x)
        for i, low, high in self._sides:
            if not low <= x[i] <= high and math.isfinite(x[i]):
                return Trip("x_min", i, x[i], low) if x[i] < low else Trip("x_max", i, x[i], high)
        return None
