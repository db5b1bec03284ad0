"""The input itself. Within the bounds, u minimises

    (u − u*)ᵀH(u − u*) + τ (z − z_rest)ᵀC(z − z_rest) + h max(0, s − |ν|)².

u* and H come from the optimistic regulator, with its gain capped while A is uncertain. The second
term is the cost of the model's error, which keeps u small where its effect is unknown. The third is
the probe: along a direction v in which B is uncertain, ν is u's distance from the input that would
teach least, s the distance wanted, and h the curvature of the first two terms.
"""

import math

from controller_service.adaptive.state.bounds import Bounds
from controller_service.adaptive.state.layout import ages
from controller_service.adaptive.state.plan import (
    NEGLIGIBLE_EFFECT,
    Plan,
    error_price,
    input_covariance,
)
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.randomness import Generator, uniform
from controller_service.numerics.workspace import Matrix, Vector, Workspace

# Passes of coordinate descent that settle the free inputs once some are at a bound.
_BOX_SWEEPS = 12


class Action(Workspace):
    """The problem min uᵀ curvature u − 2 pullᵀu, for scaled inputs (m,)."""

    u: Vector
    # The minimum without the bounds and the probe.
    wanted: Vector
    curvature: Matrix
    pull: Vector
    system: Matrix
    solution: Matrix
    direction: Vector
    trial: Vector

    def __init__(self, m: int) -> None:
        self.u, self.wanted, self.pull, self.direction, self.trial = (mx.zeros(m) for _ in range(5))
        self.curvature, self.system, self.solution = mx.zeros(m, m), mx.zeros(m, m), mx.zeros(m, 1)


@kernel
def choose(action: Action, plan: Plan, bounds: Bounds) -> None:
    """Minimise the first two terms within the bounds."""
    now, m, lq, u, curvature = plan.layout.now, plan.m, plan.lq, action.u, action.curvature
    price = error_price(plan)
    input_covariance(plan, curvature, price)
    mx.apply(u, lq.K, plan.error)
    for a in range(m):
        u[a] += plan.rest.push[a]
    _cap_gain(action, plan)
    mx.clear(action.solution)
    for a in range(m):
        pull = mx.dot(lq.H[a], u)
        for j in range(now):
            pull -= price * plan.C[now + a, j] * (plan.z[j] - plan.z_rest[j])
        for b in range(m):
            pull += curvature[a, b] * plan.z_rest[now + b]
        action.solution[a, 0] = action.pull[a] = pull
    mx.add(curvature, 1.0, lq.H)
    mx.copy(action.system, curvature)
    mx.solve(action.system, action.solution, m)
    clipped = False
    for a in range(m):
        action.wanted[a] = action.solution[a, 0]
        u[a] = _bounded(bounds, a, action.wanted[a])
        clipped |= u[a] != action.wanted[a]
    # The inputs that are still free make up for those at a bound.
    for _ in range(_BOX_SWEEPS if clipped and m > 1 else 0):
        for a in range(m):
            step = (action.pull[a] - mx.dot(curvature[a], u)) / curvature[a, a]
            u[a] = _bounded(bounds, a, u[a] + step)


@kernel
def _cap_gain(action: Action, plan: Plan) -> None:
    """Hold u* to what the present error would cost if left for the whole horizon, 1/(1 − γ).

    An uncertain model often asks for a huge gain, to reach a mode that is not there. Where B is
    known to be next to nothing, as with a stuck sensor, the horizon is one tick.
    """
    u, away, lq = action.u, action.trial, plan.lq
    for a in range(plan.m):
        away[a] = u[a] - plan.z_rest[plan.layout.now + a]
    error_cost = mx.quadratic(lq.Q, plan.error) + plan.noise
    variance = effect = 0.0
    for j in range(plan.layout.inputs, plan.layout.loads):
        variance += plan.n * plan.C[j, j]
        effect += mx.dot(plan.theta[j], plan.theta[j])
    per_horizon = 1.0 if effect < variance < NEGLIGIBLE_EFFECT**2 else 1.0 - plan.discount
    excess = per_horizon * mx.quadratic(lq.R, away) / error_cost
    for a in range(plan.m if excess > 1.0 else 0):
        u[a] -= away[a] * (1.0 - 1.0 / math.sqrt(excess))


@kernel
def probe(
    action: Action, plan: Plan, bounds: Bounds, amount: float, at_rest: bool, generator: Generator
) -> None:
    """Move u along v to lower all three terms. `amount` is the user's factor on s."""
    now, m, v, u, trial = plan.layout.now, plan.m, action.direction, action.u, action.trial
    variance = _draw_direction(action, plan, generator)
    if not variance > 0.0:
        return
    size, distance, slope = amount * _probe_size(plan, v, variance), 0.0, 0.0
    for a in range(m):
        plan.z[now + a] = u[a]
    for a in range(m):
        distance += v[a] * mx.dot(plan.C[now + a], plan.z) / variance
        slope += v[a] * (mx.dot(action.curvature[a], u) - action.pull[a])
    # At exact rest the same input would only repeat the last sample.
    distance = 0.0 if at_rest else distance
    if not abs(distance) < size:
        return
    h, chosen = mx.quadratic(action.curvature, v), 0.0
    lowest = _cost(action, u) + h * (size - abs(distance)) ** 2
    # There is a minimum on each side of ν = 0. The slope is not zero only where u is at a bound.
    for side in (1.0, -1.0):
        step, reached = side * (size - side * distance - max(side * slope, 0.0) / h) / 2.0, distance
        for a in range(m):
            trial[a] = _bounded(bounds, a, u[a] + step * v[a])
            reached += v[a] * (trial[a] - u[a])
        cost = _cost(action, trial) + h * max(size - abs(reached), 0.0) ** 2
        if cost < lowest:
            lowest, chosen = cost, step
    for a in range(m):
        u[a] = _bounded(bounds, a, u[a] + chosen * v[a])


@kernel
def _draw_direction(action: Action, plan: Plan, generator: Generator) -> float:
    """Set v to C_BB times a random vector, at unit length. Returns vᵀC_BB v."""
    v, block = action.direction, action.system
    input_covariance(plan, block, 1.0)
    for a in range(plan.m):
        action.trial[a] = uniform(generator)
    mx.apply(v, block, action.trial)
    length = math.sqrt(mx.dot(v, v))
    if not length > 0.0:
        return 0.0
    for a in range(plan.m):
        v[a] /= length
    return mx.quadratic(block, v)


@kernel
def _probe_size(plan: Plan, v: Vector, variance: float) -> float:
    """s = η ‖e‖ · (the share of E‖Bv‖² that is variance) / √(1 + E‖Bv‖²), for the error e.

    It fades as B is learned and at rest, and is smaller for an actuator that may be strong. An
    actuator that seems dead goes on being probed, so its return is noticed.
    """
    n = plan.n
    square = n * variance
    for first in ages(plan.layout, 0):
        for i in range(n):
            effect = 0.0
            for a in range(plan.m):
                effect += plan.theta[first + a, i] * v[a]
            square += effect**2
    size = plan.tunables.probe_size * math.sqrt(mx.dot(plan.error, plan.error) / (1.0 + square))
    return size * n * variance / square


@kernel
def _cost(action: Action, u: Vector) -> float:
    return mx.quadratic(action.curvature, u) - 2.0 * mx.dot(action.pull, u)


@kernel
def _bounded(bounds: Bounds, a: int, value: float) -> float:
    """`value` within input a's bounds. NaN passes, to be caught as a failure."""
    if value < bounds.low[a]:
        return bounds.low[a]
    return bounds.high[a] if value > bounds.high[a] else value
