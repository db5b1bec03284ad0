"""The lag model as a difference equation between blocks, and what its step response shows."""

import math

import numpy as np

from controller_service.adaptive.lag import fit as lag
from controller_service.adaptive.lag.fit import LagFit
from controller_service.adaptive.lag.structure import DELAYS, MAX_TERMS, ORDER, TAPS
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Matrix, Stack, Vector, Workspace
from protocol.arrays import Array

# How far a step response is followed.
STEP_BLOCKS = 96
# In the second half of that, a ramp grows by a factor of 2, and a parabola by 4.
_RUNAWAY_GROWTH = 3.0


class LagModel(Workspace):
    """xᵢ(t) = Σₖ A[k, i]·x(t − 1 − k) + Σⱼ Σₖ B[k, i, j] uⱼ(t − delay[i, j] − k) + cᵢ.

    t counts blocks of 2^level ticks. A is (order, n, n) and B (taps, n, m), with room for more.
    Measured loads follow the m inputs in B and `delay`, up to `width`.
    """

    n: int
    m: int
    width: int
    level: int
    order: int = 1
    taps: int = 1
    A: Stack
    B: Stack
    delay: Matrix
    c: Vector
    # For each input, the response (blocks, n) to its unit step.
    step: Stack
    # Per state, in blocks: its rise time, and how much of that is dead time.
    rise_time: Vector
    dead: Vector
    # Per input, the size of step by which the rise time is measured.
    unit: Vector
    KEPT = ("level", "order", "taps", "A", "B", "delay", "c", "step", "rise_time", "dead", "unit")

    def __init__(self, n: int, m: int, order: int, loads: int = 0) -> None:
        self.n, self.m, self.width = n, m, m + loads
        self.A, self.B = np.zeros((order, n, n)), np.zeros((MAX_TERMS, n, self.width))
        self.delay, self.c, self.rise_time = np.zeros((n, self.width)), np.zeros(n), np.ones(n)
        self.dead, self.unit = np.ones(n), np.ones(m)
        self.step = np.zeros((m, STEP_BLOCKS, n))


@kernel
def set_row(model: LagModel, fit: LagFit, theta: Array) -> None:
    """Expand the powers of σ = Δ/ω in the fit's equation, with `theta` for its coefficients."""
    i, order, omega = fit.row, int(fit.structure[ORDER]), lag.bandwidth(fit)
    model.order, model.taps = (
        max(model.order, order),
        min(max(model.taps, int(fit.structure[TAPS]) + 1), len(model.B)),
    )
    A, B, size = model.A, model.B, omega**order
    for age in range(len(A)):
        for j in range(model.n):
            A[age, i, j] = 0.0
        A[age, i, i] = -difference_weight(order, age + 1)
        for j in lag.states(fit):
            A[age, i, j] += size * _weight(theta, lag.state_index(fit, j), order, age, omega)
    taps = int(fit.structure[TAPS])
    for age in range(len(B)):
        for j in range(model.width):
            first, late = lag.input_index(fit, j), fit.structure[DELAYS + j] % 1.0
            B[age, i, j] = size * (1.0 - late) * _weight(theta, first, taps, age, omega)
            if age:
                B[age, i, j] += size * late * _weight(theta, first, taps, age - 1, omega)
    c = theta[0]
    for j in lag.states(fit):
        c -= theta[lag.state_index(fit, j)] * fit.centre[j]
    for j in range(model.width):
        c -= theta[lag.input_index(fit, j)] * fit.centre[model.n + j]
        model.delay[i, j] = int(fit.structure[DELAYS + j])
    model.c[i] = size * c


@kernel
def _weight(theta: Array, first: int, terms: int, age: int, omega: float) -> float:
    weight = 0.0
    for k in range(age, terms):
        weight += theta[first + k] * difference_weight(k, age) / omega**k
    return weight


@kernel
def difference_weight(power: int, age: int) -> float:
    """The weight of the sample `age` blocks old in Δ^power."""
    weight = 1.0
    for k in range(age):
        weight *= (k - power) / (k + 1)
    return weight


@kernel
def measure_rise_time(model: LagModel) -> None:
    """Fill `step`, `dead` and `rise_time`: when a step in use brings 1, or half of its effect."""
    for j in range(model.m):
        _simulate_step(model, j)
    for i in range(model.n):
        rise_time, strongest, dead = 0.0, 0.0, 0.0
        for j in range(model.m):
            step, mean = model.step[j], 0.0
            for t in range(STEP_BLOCKS):
                mean += step[t, i] / STEP_BLOCKS
            height, t, sign = (
                min(1.0 / model.unit[j], 0.5 * abs(mean)),
                0,
                _direction(model, i, j, mean),
            )
            while t < STEP_BLOCKS - 1 and not step[t, i] * sign >= height:
                t += 1
            # Each input counts by how fast it moves the state.
            weight = (abs(step[min(2 * t + 1, STEP_BLOCKS - 1), i]) / (t + 1)) ** 2
            rise_time += weight * (t + 1)
            dead += weight * (model.delay[i, j] + 1.0)
            strongest += weight
        model.dead[i] = dead / strongest if 0.0 < strongest < math.inf else STEP_BLOCKS
        model.rise_time[i] = rise_time / strongest if 0.0 < strongest < math.inf else STEP_BLOCKS


@kernel
def runs_away(model: LagModel) -> bool:
    """Whether the step responses grow faster than a ramp."""
    early = late = 0.0
    for j in range(model.m):
        for t in range(STEP_BLOCKS):
            for i in range(model.n):
                size = abs(model.step[j, t, i])
                early, late = max(early, size * (2 * t < STEP_BLOCKS)), max(late, size)
    return late > _RUNAWAY_GROWTH * early


@kernel
def _direction(model: LagModel, i: int, j: int, mean: float) -> float:
    """Where input j takes state i in the end. An inverse response may outlast `step`, so the
    coefficients are asked, unless other states have a say."""
    lasting = others = 0.0
    for k in range(model.taps):
        lasting += model.B[k, i, j]
    for other in range(model.n):
        others += abs(model.A[0, i, other]) * (other != i)
    return math.copysign(1.0, mean if others else lasting)


@kernel
def _simulate_step(model: LagModel, j: int) -> None:
    step = model.step[j]
    for t in range(STEP_BLOCKS):
        for i in range(model.n):
            x = 0.0
            for k in range(min(model.taps, t + 1 - int(model.delay[i, j]))):
                x += model.B[k, i, j]
            for k in range(min(model.order, t)):
                for other in range(model.n):
                    x += model.A[k, i, other] * step[t - 1 - k, other]
            step[t, i] = x
