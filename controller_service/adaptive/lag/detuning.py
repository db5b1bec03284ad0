"""Slowing the law until it keeps its margins, and no further.

The regulator stays the one that Q and R ask for. For a detuning λ ≥ 1, the observer's bandwidth is
divided by λᵝ, and its rate of learning a load by λ¹⁻ᵝ. Dead time calls for a high β, and inertia
for a low one. Each β has its own λ, whose search goes on from one design to the next.
"""

import numpy as np

from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace
from protocol.settings import MAX_SENSITIVITY

SHARES = np.array([0.4, 0.0, -0.4])
# The bound of λ at the usual `max_sensitivity`, and the factor by which one try may change λ.
_MOST_DETUNING, _LARGEST_STEP = 12.0, 2.0
# The peak sensitivity falls about as this power of λ. If it falls more slowly than the second, the
# plant forbids the margin, and going slower is not worth it.
_USUAL_SLOPE, _LEAST_SLOPE = 0.25, 0.04
# A peak within this share below its limit is close enough.
_SLACK = 0.04


class Detuning(Workspace):
    """A candidate's `excess` is the factor by which it misses the worse margin."""

    # The λ of each β, the place of the β in force, and that of the last one tried against it.
    factors: Vector
    chosen: int
    rival: int
    KEPT = ("factors", "chosen", "rival")

    def __init__(self) -> None:
        self.factors = np.ones(len(SHARES))


@kernel
def most_detuning(max_sensitivity: float) -> float:
    """Mₛ − 1 falls about as the root of λ, so a lower limit allows more."""
    return _MOST_DETUNING * max((MAX_SENSITIVITY - 1.0) / (max_sensitivity - 1.0), 1.0) ** 2


@kernel
def next_factor(factor: float, excess: float, way: float, most: float) -> float:
    """The λ to try next, or the same if it will do. `way` is −1 to try less where more failed."""
    if 1.0 - _SLACK < excess <= 1.0:
        return factor
    step = (excess / (1.0 - _SLACK / 2)) ** (1.0 / _USUAL_SLOPE)
    step = min(max(step, 1.0 / _LARGEST_STEP), _LARGEST_STEP)
    return min(max(factor * step**way, 1.0), most)


@kernel
def shortfall(cost: float, excess: float) -> float:
    """What the search minimises: first the excess, and then λ or the error after a load."""
    return max(excess, 1.0) * cost**_LEAST_SLOPE
