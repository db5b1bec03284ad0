"""Internal: the values that a stepped actuator can take."""

import math
from collections.abc import Iterable

# In steps. Within this, a value is on its level.
GRID_TOLERANCE = 1e-9


def nearest_level(u: float, origin: float, step: float, within: tuple[float, float]) -> float:
    """The nearest origin + k · step between two bounds. If there is none, the one just below."""
    low, high = within
    k: float = round((min(max(u, low), high) - origin) / step)
    if origin + k * step < low - GRID_TOLERANCE * step:
        k += 1
    if origin + k * step > high + GRID_TOLERANCE * step:
        k = math.floor((high - origin) / step + GRID_TOLERANCE)
    return min(origin + k * step, high)


def whole_steps(move: float, step: float) -> float:
    """The part of a move that a stepped actuator can make. A `step` of 0 means none."""
    return step * math.floor(move / step + GRID_TOLERANCE) if step and move < math.inf else move


def same_levels(origins: Iterable[float], others: Iterable[float], steps: Iterable[float]) -> bool:
    """Whether steps counted from either origin are the same ones."""
    return all(
        not step or abs(math.remainder(origin - other, step)) <= GRID_TOLERANCE * step
        for origin, other, step in zip(origins, others, steps, strict=True)
    )
