"""From an uncertain model of scaled signals to its regulator and its steady state."""

import math

import numpy as np

from controller_service.adaptive.state.layout import Layout, ages
from controller_service.adaptive.state.steady_state import SteadyState, find_steady_state
from controller_service.adaptive.state.tunables import StateTunables
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Matrix, Vector, Workspace
from controller_service.planning.riccati import Regulator, solve_steady
from protocol.arrays import Array

# The Riccati and Lyapunov solvers look 2¹³ ticks ahead at most, and stop at this relative change.
DOUBLINGS, TOLERANCE = 13, 1e-2
# An effect of the input below this is of no use, and is not chased.
_NEGLIGIBLE_EFFECT = 1e-2
# ε over ‖B‖²: enough to choose among inputs of equal effect, and too little to change that effect.
_SPARE_WEIGHT = 1e-6


class Plan(Workspace):
    """The model x′ − x = Θᵀz, where column i of Θ (d, n) has covariance share[i] · C (d, d).

    The noise on state i has variance share[i] · noise.
    """

    n: int
    m: int
    layout: Layout
    tunables: StateTunables
    lq: Regulator
    rest: SteadyState
    theta: Matrix
    C: Matrix
    share: Vector
    noise: float
    discount: float
    # The regressor (d,), the set-point (n,), and the regulator's state, in which x is an error.
    z: Vector
    reference: Vector
    error: Vector
    # The regressor at the steady state that was last aimed for.
    z_rest: Vector
    # Scratch: Bᵀ (m, n) summed over its ages, and an input (m, 1).
    effect: Matrix
    cheapest: Matrix
    KEPT = ("theta", "z", "z_rest")

    def __init__(self, layout: Layout, tunables: StateTunables) -> None:
        n, m, d, size = layout.n, layout.m, layout.d, layout.now
        self.n, self.m, self.layout, self.tunables = n, m, layout, tunables
        self.lq, self.rest = Regulator(np.zeros((size, size)), np.eye(m)), SteadyState(size, m)
        self.theta, self.C = mx.zeros(d, n), mx.zeros(d, d)
        self.z, self.z_rest = mx.zeros(d), mx.zeros(d)
        self.effect, self.cheapest = mx.zeros(m, n), mx.zeros(m, 1)
        self.share, self.reference, self.error = mx.zeros(n), mx.zeros(n), mx.zeros(size)


@kernel
def load_model(plan: Plan, theta: Array) -> None:
    """Set the regulator's A and B from the model `theta`."""
    n, m, layout, lq = plan.n, plan.m, plan.layout, plan.lq
    for row in range(layout.inputs):
        i = row if row < n else row - n
        for j in range(layout.now):
            lq.A[row, j] = theta[j, i]
        for a in range(m):
            lq.B[row, a] = theta[layout.now + a, i]
    for i in range(n):
        lq.A[i, i] += 1.0
    # Past inputs move one place along each tick.
    for age in range(m * layout.past_inputs):
        row = layout.inputs + age
        if age < m:
            lq.B[row, age] = 1.0
        else:
            lq.A[row, row - m] = 1.0


@kernel
def solve_model(plan: Plan, theta: Array, discount: float) -> bool:
    """Solve the regulator of `theta`, with each tick's cost worth `discount` of the one before.

    False if it cannot be stabilised. The regulator is left holding √discount times the model.
    """
    load_model(plan, theta)
    mx.scale(plan.lq.A, math.sqrt(discount), plan.lq.A)
    mx.scale(plan.lq.B, math.sqrt(discount), plan.lq.B)
    return solve_steady(plan.lq, DOUBLINGS, TOLERANCE)


@kernel
def choose_discount(plan: Plan) -> None:
    """Look only as far ahead as the model can be trusted: γ = 1/(1 + δ tr C_AA).

    A poor model is full of unstable modes that barely respond, and that do not exist. Planning
    to the end of time for them is what makes adaptive controllers burst.
    """
    variance = 0.0
    for i in range(plan.n):
        variance += plan.C[i, i]
    plan.discount = 1.0 / (1.0 + plan.tunables.discounting * variance)


@kernel
def error_price(plan: Plan) -> float:
    """τ = κ n Σ shareᵢ Pᵢᵢ, at which zᵀCz is charged.

    The sum prices one tick of model error, and learning the model takes some n ticks.
    """
    price, n = 0.0, plan.n
    for i in range(n):
        # An error lands in x and in its last move alike.
        for row in range(i, plan.layout.inputs, n):
            for column in range(i, plan.layout.inputs, n):
                price += plan.share[i] * plan.lq.P[row, column]
    return plan.tunables.caution * plan.n * price


@kernel
def input_covariance(plan: Plan, out: Array, factor: float) -> None:
    """out (m, m) = factor times C_BB, the block of C that belongs to B, summed over its ages."""
    mx.clear(out)
    for first in ages(plan.layout, 0):
        for a in range(plan.m):
            for b in range(plan.m):
                out[a, b] += factor * plan.C[first + a, first + b]


@kernel
def gain_variance(plan: Plan) -> float:
    """tr KᵀC_BB K, the variance of a row of BK: how little is known of what the gain does."""
    K, block, result = plan.lq.K, plan.lq.input_square, 0.0
    input_covariance(plan, block, 1.0)
    for a in range(plan.m):
        for b in range(plan.m):
            result += block[a, b] * mx.dot(K[a], K[b])
    return result


@kernel
def anchor_rest(plan: Plan, mean: Array) -> None:
    """Tie the steady input to the cheapest one that does to the plant what `mean` (m,) does.

    That is `mean` itself unless there are more inputs than states. Spare inputs would otherwise
    stay wherever the start left them, working against each other.
    """
    m, rest, system, effect = plan.m, plan.rest, plan.lq.input_square, plan.effect
    mx.copy_vector(rest.anchor, mean)
    if m <= plan.n:
        return
    mx.clear(effect)
    for a in range(m):
        for j in ages(plan.layout, a):
            for i in range(plan.n):
                effect[a, i] += plan.theta[j, i]
    # The minimum of ‖B(u − mean)‖² + ε uᵀRu.
    mx.scale(system, _SPARE_WEIGHT * (mx.inner(effect, effect) + _NEGLIGIBLE_EFFECT**2), plan.lq.R)
    mx.clear(plan.cheapest)
    for a in range(m):
        for b in range(m):
            product = mx.dot(effect[a], effect[b])
            system[a, b] += product
            plan.cheapest[a, 0] += product * mean[b]
    mx.solve(system, plan.cheapest, m)
    for a in range(m):
        rest.anchor[a] = plan.cheapest[a, 0]


@kernel
def aim(plan: Plan, theta: Array) -> None:
    """Find the steady state of the model `theta`, which the regulator has just solved."""
    rest, n, last = plan.rest, plan.n, plan.layout.constant
    for i in range(n):
        drift = theta[last, i]
        for j in range(n):
            drift += theta[j, i] * plan.reference[j]
        for j in range(plan.layout.loads, last):
            drift += theta[j, i] * plan.z[j]
        # Optimism shifts the model about the steady state, so that it adds no steady error.
        for j in range(last + 1):
            drift += (plan.theta[j, i] - theta[j, i]) * plan.z_rest[j]
        for row in range(i, plan.layout.inputs, n):
            rest.drift[row] = drift
    input_covariance(plan, rest.damping, error_price(plan))
    for a in range(plan.m):
        rest.damping[a, a] += _NEGLIGIBLE_EFFECT**2
    find_steady_state(rest, plan.lq, plan.error)


@kernel
def remember_rest(plan: Plan, low: Array, high: Array) -> None:
    """Move `z_rest` to the steady state, with its input held between low and high (m,)."""
    n, rest, z_rest = plan.n, plan.rest, plan.z_rest
    for i in range(n):
        # The state will not be hurried to a resting point beyond it, so the shift stays near.
        near = 1.0 + abs(plan.error[i])
        z_rest[i] = plan.reference[i] + min(max(rest.error[i], -near), near)
    for a in range(plan.m):
        for j in ages(plan.layout, a):
            z_rest[j] = min(max(rest.u[a], low[a]), high[a])
    for j in range(plan.layout.loads, plan.layout.d):
        z_rest[j] = plan.z[j]
