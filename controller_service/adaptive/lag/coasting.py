"""Leaving alone a plant that is on its way to the set-point by itself.

An oven that starts too hot cools whatever its heater does. Stairs taken meanwhile would get the
credit, and the heater would pass for a cooler.
"""

from controller_service.adaptive.lag import learner as knows
from controller_service.adaptive.lag.learner import LagLearner
from controller_service.adaptive.lag.learning import LEAST_MOVE, doubt_rest
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Workspace

# The plant gets this long to move, which is what a cooler's start loses. Each move earns it as
# long again as it has had so far.
_WATCH_TICKS = 24


class Coasting(Workspace):
    ticks: int
    ticks_left: int = _WATCH_TICKS
    least_error: float
    moved: int
    KEPT = ("ticks", "ticks_left", "least_error", "moved")


@kernel
def is_coasting(coasting: Coasting, learner: LagLearner) -> bool:
    """Called on each tick for which the input is left at rest."""
    error, noise = knows.largest_error(learner), 0.0
    for i in range(learner.n):
        noise = max(noise, knows.noise_band(learner, i))
    if coasting.ticks == 0:
        coasting.least_error = error
    coasting.ticks += 1
    coasting.ticks_left -= 1
    if error < coasting.least_error - LEAST_MOVE - noise:
        coasting.least_error, coasting.ticks_left = error, max(coasting.ticks, _WATCH_TICKS)
        coasting.moved = 1
        doubt_rest(learner)
    return coasting.ticks_left > 0
