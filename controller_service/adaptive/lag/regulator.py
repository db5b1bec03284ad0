"""The linear-quadratic law of a lag model, dead time included.

It minimises Σ eᵀQe + ũᵀRũ + ΔuᵀSΔu over the blocks, with e and ũ taken from the steady state:

    Δu(t) = Σₖ Gₓ[k] e(t − 1 − k) + Σₖ Gᵤ[k] ũ(t − 1 − k).

The dead time that all inputs share is left out of the Riccati equation and predicted across.
"""

import math

import numpy as np

from controller_service.adaptive.lag.model import STEP_BLOCKS, LagModel
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Matrix, Stack, Vector, Workspace
from controller_service.planning.riccati import Regulator, resize, solve_steady
from protocol.arrays import Array

_DOUBLINGS, _TOLERANCE = 12, 1e-3
# S is at least this share of R, so that it has an inverse.
_LEAST_MOVE_WEIGHT = 0.01
_SWEEPS = 12


class LagRegulator(Workspace):
    """Gₓ is (m, order · n) and Gᵤ (m, ages, m). H (m, m) is the cost's curvature in u."""

    model: LagModel
    Q: Matrix
    R: Matrix
    S: Vector
    G_x: Matrix
    G_u: Stack
    ages: int
    H: Matrix
    # Whether the last Riccati equation had a stabilising solution.
    converged: int
    # The shared dead time, and where each input's past begins in the Riccati equation's state.
    shared: int
    first: Vector
    KEPT = ("G_x", "G_u", "ages", "H", "converged")

    def __init__(self, model: LagModel, most_delay: int) -> None:
        n, m, terms = model.n, model.m, len(model.A)
        self.model, self.Q, self.R, self.H = model, mx.zeros(n, n), mx.zeros(m, m), mx.zeros(m, m)
        self.G_x, self.G_u = np.zeros((m, n * terms)), np.zeros((m, most_delay + len(model.B), m))
        self.S, self.first = np.zeros(m), np.zeros(m + 1)


@kernel
def weigh_moves(regulator: LagRegulator, share: float, slowness: Array) -> None:
    """Choose S so that an input takes about `share` of the rise time to make a move.

    slowness[j] is the error over the most that input j can move in a block, which adds its square.
    """
    model = regulator.model
    for j in range(model.m):
        weight = _LEAST_MOVE_WEIGHT * regulator.R[j, j] + slowness[j] ** 2
        for i in range(model.n):
            effect = model.step[j, min(int(2.0 * model.rise_time[i]), STEP_BLOCKS - 1), i]
            weight += regulator.Q[i, i] * (share * model.rise_time[i] * effect) ** 2
        regulator.S[j] = weight


@kernel
def solve(regulator: LagRegulator, lq: Regulator) -> float:
    """Solve the model's Riccati equation in `lq`. Returns the cost of unit errors, summed."""
    _load(regulator, lq)
    regulator.converged = solve_steady(lq, _DOUBLINGS, _TOLERANCE)
    n, cost = regulator.model.n, 0.0
    for row in range(n * regulator.model.order):
        for column in range(row % n, n * regulator.model.order, n):
            cost += lq.P[row, column]
    return cost if math.isfinite(cost + mx.inner(lq.K, lq.K)) else math.inf


@kernel
def _load(regulator: LagRegulator, lq: Regulator) -> None:
    """The state is [e(t − 1) … e(t − order), then each input's past], and the input is Δu."""
    model, first, n, m = regulator.model, regulator.first, regulator.model.n, regulator.model.m
    shared = model.delay[0, 0]
    for i in range(n):
        for j in range(m):
            shared = min(shared, model.delay[i, j])
    first[0], regulator.shared = n * model.order, int(shared)
    for j in range(m):
        depth = 1.0
        for i in range(n):
            depth = max(depth, model.delay[i, j] - shared + model.taps - 1)
        first[j + 1] = first[j] + depth
    resize(lq, int(first[m]), m)
    for i in range(n):
        for j in range(n):
            lq.Q[i, j] = regulator.Q[i, j]
        for place in range(n * model.order):
            lq.A[i, place] = model.A[place // n, i, place % n]
    for place in range(n, n * model.order):
        lq.A[place, place - n] = 1.0
    for j in range(m):
        latest = int(first[j])
        lq.A[latest, latest] = lq.B[latest, j] = 1.0
        lq.R[j, j] = regulator.S[j]
        for place in range(latest + 1, int(first[j + 1])):
            lq.A[place, place - 1] = 1.0
        for other in range(m):
            lq.Q[latest, int(first[other])] = regulator.R[j, other]
        for i in range(n):
            for k in range(model.taps):
                age = int(model.delay[i, j] - shared) + k
                lq.A[i, latest + max(age - 1, 0)] += model.B[k, i, j]
                lq.B[i, j] += model.B[k, i, j] * (age == 0)


@kernel
def adopt(regulator: LagRegulator, lq: Regulator) -> None:
    """Take the gain from `lq`, and carry it back across the shared dead time, block by block."""
    model, first, n, m = regulator.model, regulator.first, regulator.model.n, regulator.model.m
    size, regulator.ages = n * model.order, 1
    mx.copy(regulator.H, lq.H)
    for a in range(m):
        G_x, G_u, newest = regulator.G_x[a], regulator.G_u[a], lq.closed_loop[0]
        for place in range(size):
            G_x[place] = lq.K[a, place]
        for j in range(m):
            depth = int(first[j + 1] - first[j])
            regulator.ages = max(regulator.ages, depth + regulator.shared)
            for age in range(len(G_u)):
                G_u[age, j] = lq.K[a, int(first[j]) + age] if age < depth else 0.0
        for ahead in range(regulator.shared - 1, -1, -1):
            for i in range(n):
                newest[i] = G_x[i]
            for place in range(size):
                G_x[place] = G_x[place + n] if place + n < size else 0.0
                for i in range(n):
                    G_x[place] += newest[i] * model.A[place // n, i, place % n]
            for i in range(n):
                for j in range(m):
                    for k in range(model.taps):
                        G_u[int(model.delay[i, j]) + k - ahead - 1, j] += (
                            newest[i] * model.B[k, i, j]
                        )


@kernel
def project(u: Array, H: Array, low: Array, high: Array, pull: Array) -> None:
    """Move u to the nearest point in the box, in the metric H. `pull` is scratch."""
    m, clipped = len(low), False
    mx.apply(pull, H, u)
    for a in range(m):
        clipped |= u[a] < low[a] or u[a] > high[a]
        u[a] = _bounded(u[a], low[a], high[a])
    for _ in range(_SWEEPS if clipped and m > 1 else 0):
        for a in range(m):
            u[a] = _bounded(u[a] + (pull[a] - mx.dot(H[a], u)) / H[a, a], low[a], high[a])


@kernel
def _bounded(value: float, low: float, high: float) -> float:
    """NaN passes, to be caught as a failure."""
    return low if value < low else high if value > high else value
