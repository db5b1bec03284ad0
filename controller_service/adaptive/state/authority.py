"""Going easy on the actuator: a gentle start, and gains that its rate limit allows."""

import numpy as np

from controller_service.adaptive.scaling import Scaling, scaled_input
from controller_service.adaptive.state.bounds import Bounds
from controller_service.core.tick import Loop
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace
from protocol.arrays import Array

# The first inputs stay this close to the last: a share of half the range, or without one of the
# input's scale or the error.
_FIRST_STEP, _FIRST_STEP_UNLIMITED = 0.1, 1.0
# The span tried so far then widens by this share of itself a tick. Without a range it widens more
# slowly, since nothing else stops a wrong model from asking for ever more.
_WIDENING, _WIDENING_UNLIMITED = 1.3, 0.5
# How fast the mean input follows the applied one, per tick.
_MEAN_RATE = 0.2
# A starting model earns a first step this many times larger.
_MODEL_TRUST = 10.0
# The law aims to use this share of du_max. The restraint moves by at most these factors a tick.
_RATE_SHARE, _RESTRAINT_FALL, _RESTRAINT_RISE, _MAX_RESTRAINT = 0.5, 0.95, 3.0, 1e5


class GentleStart(Workspace):
    """The least and greatest scaled inputs (m,) applied so far, and the bounds that they give."""

    has_model: int
    # The user's `u_probe`, scaled, or 0.
    given_step: Vector
    least: Vector
    greatest: Vector
    begun: int
    bounds: Bounds
    KEPT = ("least", "greatest", "begun", "bounds")

    def __init__(self, m: int, has_model: bool) -> None:
        self.has_model, self.bounds = has_model, Bounds(m)
        self.least, self.greatest = np.zeros((2, m))
        self.given_step = np.zeros(m)


@kernel
def bound_inputs(
    start: GentleStart, loop: Loop, scaling: Scaling, error: float, widens: bool
) -> None:
    """Take in the applied input and set the bounds. `error` is the scaled error's size."""
    bounds = start.bounds
    for a in range(loop.m):
        applied = scaled_input(scaling, a, loop.past_u[0, a])
        if not start.begun:
            start.least[a] = start.greatest[a] = bounds.mean[a] = applied
        if widens or abs(applied - scaled_input(scaling, a, loop.u[a])) > _FIRST_STEP:
            start.least[a] = min(start.least[a], applied)
            start.greatest[a] = max(start.greatest[a], applied)
        least, greatest = start.least[a], start.greatest[a]
        bounds.mean[a] += _MEAN_RATE * (applied - bounds.mean[a])
        half_range = 0.5 * (loop.u_max[a] - loop.u_min[a]) / scaling.u_unit[a]
        step = (_MODEL_TRUST if start.has_model else 1.0) * min(
            _FIRST_STEP * half_range, _FIRST_STEP_UNLIMITED * max(1.0, error)
        )
        if start.given_step[a] > 0.0 and not start.has_model:
            step = start.given_step[a]
        widening = _WIDENING if half_range < np.inf else _WIDENING_UNLIMITED
        step = max(step, widening * (greatest - least))
        bounds.trusted_low[a], bounds.trusted_high[a] = least - step, greatest + step
        low, high = scaled_input(scaling, a, loop.low[a]), scaled_input(scaling, a, loop.high[a])
        bounds.low[a] = min(max(bounds.trusted_low[a], low), high)
        bounds.high[a] = max(min(bounds.trusted_high[a], high), low)
    start.begun = 1


@kernel
def hurry(start: GentleStart) -> None:
    """The plant is running away, so the inputs that were allowed so far count as tried."""
    for a in range(len(start.least)):
        start.least[a], start.greatest[a] = start.bounds.low[a], start.bounds.high[a]


@kernel
def restrain(bounds: Bounds, unbounded: Array, loop: Loop, scaling: Scaling) -> None:
    """Make input dearer while the law asks for more than du_max, and cheaper again after.

    An actuator at its rate limit lags, and a law that ignores this swings ever wider.
    """
    demand = 0.0
    for a in range(loop.m):
        wanted = scaling.u_origin[a] + scaling.u_unit[a] * unbounded[a]
        wanted = min(max(wanted, loop.u_min[a]), loop.u_max[a])
        demand = max(demand, abs(wanted - loop.past_u[0, a]) / loop.du_max[a])
    factor = min(max(demand / _RATE_SHARE, _RESTRAINT_FALL), _RESTRAINT_RISE)
    bounds.restraint = min(max(bounds.restraint * factor, 1.0), _MAX_RESTRAINT)
