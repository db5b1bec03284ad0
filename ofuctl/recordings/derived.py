"""Internal: what the export, the report and the panel derive from a loop's ticks."""

import numpy as np
from numpy.typing import NDArray

from controller_service.recording.file_format import Table
from protocol.angles import short_way
from protocol.arrays import Array
from protocol.settings import Settings


def nearest_allowed(x: Array, settings: Settings) -> Array:
    """States (k, n) brought within the soft limits, where a set-point beyond one is held."""
    low, high, period = settings.x_soft_min, settings.x_soft_max, settings.x_period
    with np.errstate(invalid="ignore"):
        # An angle's limits are an arc, and it has both or none.
        middle, on_arc = (low + high) / 2, np.isfinite(period) & np.isfinite(low)
        return np.where(on_arc, middle + short_way(x - middle, period), x).clip(low, high)


def deviation(x: Array, target: Array, settings: Settings) -> Array:
    """x − target (k, n): the short way for an angle, and 0 for a state that has no set-point."""
    return np.where(settings.x_free, 0.0, short_way(x - target, settings.x_period))


def stage_cost(ticks: Table, settings: Settings) -> Array:
    """(x − x_ref)ᵀ Q (x − x_ref) + uᵀ R u for each tick; NaN where the reading was unusable."""
    with np.errstate(all="ignore"):
        error, u = deviation(ticks["x"], ticks["x_ref"], settings), ticks["u"]
        return (error @ settings.Q * error).sum(axis=1) + (u @ settings.R * u).sum(axis=1)


class Timeline:
    """Places ticks on an axis that only rises, although their numbers may restart with an episode.

    A position is the first tick's number plus the ticks that have passed since, answered or not.
    """

    def __init__(self) -> None:
        self._tick: float | None = None
        self._position = 0.0

    def place(self, numbers: NDArray[np.int64]) -> tuple[Array, Array]:
        """For each of the next ticks, its position and how many were skipped just before it."""
        ticks = numbers.astype(float)
        if self._tick is None:
            self._tick = self._position = ticks[0] - 1
        steps = np.maximum(np.diff(ticks, prepend=self._tick), 1)
        positions = self._position + np.cumsum(steps)
        self._tick, self._position = ticks[-1], positions[-1]
        return positions, steps - 1

    def pause(self, ticks: float, next_number: int) -> None:
        """Leave this much room before the next tick, unless its number shows a gap by itself."""
        if self._tick is not None and next_number <= self._tick + 1:
            self._position += ticks

    def restart(self, ticks: float, next_number: int) -> None:
        """Leave this much room before the next tick, whatever its number."""
        if self._tick is not None:
            self._tick, self._position = next_number - 1, self._position + ticks


class HeldTruth:
    """The simulator sends A and B when they change; this gives them for every tick."""

    def __init__(self, n: int, m: int) -> None:
        self._held = {"A": np.full((1, n, n), np.nan), "B": np.full((1, n, m), np.nan)}
        self.known = False

    def at(self, ticks: Table, truths: Table) -> dict[str, Array]:
        """A (k, n, n) and B (k, n, m) for the next k ticks, NaN until known. Empty if none is."""
        self.known |= len(truths) > 0
        if not self.known:
            return {}
        latest = np.searchsorted(truths["time_ns"], ticks["time_ns"], side="right")
        series = {name: np.concatenate([held, truths[name]]) for name, held in self._held.items()}
        self._held = {name: values[-1:] for name, values in series.items()}
        return {name: values[latest] for name, values in series.items()}
