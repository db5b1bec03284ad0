"""From an uncertain model of scaled signals to its regulator and its steady state."""

import math

import numpy as np

from controller_service.estimation.regressor import Layout
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Matrix, Vector, Workspace
from controller_service.planning.riccati import Regulator, solve_steady
from controller_service.planning.steady_state import SteadyState, find_steady_state
from controller_service.planning.temperament import Temperament
from protocol.arrays import Array

DOUBLINGS, TOLERANCE = 13, 1e-2
# Keeps the steady input from chasing an effect too small to be of use.
_MIN_DAMPING = 1e-4


class Plan(Workspace):
    """The model x′ − x = Θᵀz, where column i of Θ (d, n) has covariance share[i] · C (d, d).

    The regulator's state is the part of z before u, with the set-point taken off x: `error`.
    """

    layout: Layout
    temperament: Temperament
    lq: Regulator
    rest: SteadyState
    theta: Matrix
    C: Matrix
    share: Vector
    noise: float
    discount: float
    # Falls from 1 as samples gather and A becomes known.
    youth: float
    z: Vector
    reference: Vector
    error: Vector
    # The regressor at the steady state that was last aimed for.
    z_rest: Vector
    KEPT = ("z_rest",)

    def __init__(self, layout: Layout, temperament: Temperament, z: Array) -> None:
        n, m, d, size = layout.n, layout.m, layout.d, layout.n
        self.layout, self.temperament, self.z = layout, temperament, z
        self.lq = Regulator(np.zeros((size, size)), np.eye(m))
        self.rest = SteadyState(size, m)
        self.theta, self.C, self.z_rest = mx.zeros(d, n), mx.zeros(d, d), mx.zeros(d)
        self.share, self.reference, self.error = mx.zeros(n), mx.zeros(n), mx.zeros(size)


@kernel
def load_model(plan: Plan, theta: Array) -> None:
    """Set the regulator's A and B from the model `theta`."""
    layout, lq = plan.layout, plan.lq
    n = layout.n
    for i in range(n):
        for j in range(n):
            lq.A[i, j] = theta[j, i]
        for j in range(layout.m):
            lq.B[i, j] = theta[n + j, i]
        lq.A[i, i] += 1.0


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
def choose_outlook(plan: Plan, samples: float) -> None:
    """Set `discount` and `youth`: look only as far ahead as the model can be trusted.

    A poor model is full of unstable modes that barely respond, and that do not exist. Planning
    to the end of time for them is what makes adaptive controllers burst.
    """
    layout, temperament, C = plan.layout, plan.temperament, plan.C
    everywhere, along, length = 0.0, 0.0, 1e-300
    for i in range(layout.n):
        everywhere += C[i, i]
        length += plan.error[i] ** 2
        for j in range(layout.n):
            along += plan.error[i] * C[i, j] * plan.error[j]
    doubt = temperament.impatience * everywhere
    doubt += temperament.state_impatience * layout.n * abs(along) / length
    plan.discount = 1.0 / (1.0 + doubt)
    unknowns = 2.0 * (layout.n + layout.m)
    plan.youth = unknowns / (unknowns + samples) * everywhere / (everywhere + temperament.known_A)


@kernel
def error_price(plan: Plan) -> float:
    """τ, such that not knowing Θ adds τ · zᵀCz to the expected cost-to-go."""
    n, P, price = plan.layout.n, plan.lq.P, 0.0
    for i in range(n):
        price += plan.share[i] * P[i, i]
    return price


@kernel
def input_doubt(plan: Plan, out: Array, first: int, last: int) -> None:
    """out (m, m) = the sum of C's blocks for each age of input from z[first] up to z[last]."""
    m = plan.layout.m
    mx.clear(out)
    for block in range(first, last, m):
        for a in range(m):
            for b in range(m):
                out[a, b] += plan.C[block + a, block + b]


@kernel
def gain_doubt(plan: Plan) -> float:
    """The variance of BK, summed over its entries: how little is known of what the gain does."""
    layout, lq = plan.layout, plan.lq
    input_doubt(plan, lq.input_square, layout.n, layout.constant)
    result = 0.0
    for a in range(layout.m):
        for b in range(layout.m):
            result += lq.input_square[a, b] * mx.dot(lq.K[a], lq.K[b])
    return layout.n * result


@kernel
def aim(plan: Plan, theta: Array) -> None:
    """Find the steady state of the model `theta`, which the regulator has just solved."""
    layout, rest, n = plan.layout, plan.rest, plan.layout.n
    for i in range(n):
        drift = theta[layout.constant, i]
        for j in range(n):
            drift += theta[j, i] * plan.reference[j]
        # Optimism tilts the model about the steady state, so that it adds no steady error.
        for j in range(layout.d):
            drift += (plan.theta[j, i] - theta[j, i]) * plan.z_rest[j]
        rest.drift[i] = drift
    input_doubt(plan, rest.damping, layout.n, layout.constant)
    mx.scale(rest.damping, plan.temperament.steady_caution * error_price(plan), rest.damping)
    for a in range(layout.m):
        rest.damping[a, a] += _MIN_DAMPING
    find_steady_state(rest, plan.lq, plan.error)


@kernel
def remember_rest(plan: Plan, low: Array, high: Array) -> None:
    """Move `z_rest` halfway to the steady state, with its input held between low and high."""
    layout, rest, z_rest = plan.layout, plan.rest, plan.z_rest
    for i in range(layout.n):
        # The state will not be hurried to a resting point beyond it, so the tilt stays near.
        near = 1.0 + abs(plan.error[i])
        z_rest[i] += 0.5 * (plan.reference[i] + min(max(rest.error[i], -near), near) - z_rest[i])
    for j in range(layout.n, layout.constant):
        a = j - layout.n
        z_rest[j] += 0.5 * (min(max(rest.u[a], low[a]), high[a]) - z_rest[j])
    z_rest[layout.constant] = 1.0
