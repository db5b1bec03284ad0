"""The input itself. Within the bounds, u minimises

    (u − u*)ᵀH(u − u*) + τ (z − z_rest)ᵀC(z − z_rest).

u* and H come from the optimistic regulator. The second term is the cost of the model's error, which
keeps u small where its effect is unknown. A probe then moves u along a direction v in which B is
uncertain, if it is within a distance s of the input that would teach least.
"""

import math

from controller_service.adaptive.state.bounds import Bounds
from controller_service.adaptive.state.layout import ages
from controller_service.adaptive.state.plan import (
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
    """Minimise both terms within the bounds."""
    now, m, lq, u, curvature = plan.layout.now, plan.m, plan.lq, action.u, action.curvature
    price = error_price(plan)
    input_covariance(plan, curvature, price)
    mx.apply(u, lq.K, plan.error)
    for a in range(m):
        u[a] += plan.rest.push[a]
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
def probe(
    action: Action, plan: Plan, bounds: Bounds, amount: float, at_rest: bool, generator: Generator
) -> None:
    """Move u along v, halfway to the distance s. `amount` is the user's factor on s."""
    now, m, v, u = plan.layout.now, plan.m, action.direction, action.u
    variance = _draw_direction(action, plan, generator)
    if not variance > 0.0:
        return
    distance = 0.0
    for a in range(m):
        plan.z[now + a] = u[a]
    # At exact rest the same input would only repeat the last sample.
    for a in range(0 if at_rest else m):
        distance += v[a] * mx.dot(plan.C[now + a], plan.z) / variance
    shortfall = amount * _probe_size(plan, v, variance) - abs(distance)
    for a in range(m if shortfall > 0.0 else 0):
        u[a] = _bounded(bounds, a, u[a] + math.copysign(shortfall / 2.0, distance) * v[a])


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
def _bounded(bounds: Bounds, a: int, value: float) -> float:
    """`value` within input a's bounds. NaN passes, to be caught as a failure."""
    if value < bounds.low[a]:
        return bounds.low[a]
    return bounds.high[a] if value > bounds.high[a] else value
