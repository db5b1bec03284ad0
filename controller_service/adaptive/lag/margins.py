"""The loop's sensitivity, and how far the model's uncertainty could move it.

With q = e⁻ⁱω for one block, the plant, the observer's innovation ν and the law are

    Â y − B̂ u = w,      A y − B u − (A + N) ν = 0,      Dᵤ u − Gᵧ y − G_ν ν = 0,

where Â and B̂ are the estimate, A and B the law's optimistic model, and w an error of the equation.
Solving for y = X w and u = U w gives the sensitivity X Â at the readings, or I + U B̂ at the inputs.
Each loop is opened in turn, on the side that has fewer.

An error δθ in row i's coefficients is itself such a w, δθᵀz. So by the small-gain theorem the loop
is stable for every model within β deviations if β² zᴴC z < 1 at each frequency.
"""

import math

import numpy as np

from controller_service.adaptive.lag import fit as lag
from controller_service.adaptive.lag.fit import LagFit
from controller_service.adaptive.lag.model import LagModel
from controller_service.adaptive.lag.regulator import LagRegulator
from controller_service.adaptive.lag.structure import DELAYS, ORDER, TAPS
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.simd import reshaped
from controller_service.numerics.workspace import Matrix, Stack, Vector, Workspace
from protocol.arrays import Array

# Radians a block, 12% apart. The lowest lies well below the crossover of any law at its level.
FREQUENCIES = np.geomspace(0.01, math.pi, 52)


class LoopResponse(Workspace):
    """The law fills in the first two, each (m, n)."""

    # The input that a unit of estimated load asks for, and the same for a unit of innovation.
    on_load: Matrix
    on_innovation: Matrix
    # Per loop and frequency, the sensitivity's real and imaginary part.
    sensitivity: Stack
    # The largest |S|, and the largest √(zᴴC z).
    peak: float
    doubt: float
    # Σ |X|²/ω²: the squared error that a step of w leaves, weighted by how long it lasts.
    load_error: float
    # Row k holds the real and imaginary part of qᵏ at each frequency.
    powers: Stack
    # Complex unknowns take two rows and columns each.
    system: Matrix
    solution: Matrix
    real: Vector
    imaginary: Vector
    KEPT = ("sensitivity", "peak", "doubt")

    def __init__(self, n: int, m: int, ages: int, unknowns: int) -> None:
        self.on_load, self.on_innovation = np.zeros((2, m, n))
        self.sensitivity = np.zeros((min(n, m), len(FREQUENCIES), 2))
        angles = -np.outer(FREQUENCIES, np.arange(ages + 2))
        self.powers = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
        size = 2 * (2 * n + m)
        self.system, self.solution = mx.zeros(size, size), mx.zeros(size, n)
        self.real, self.imaginary = mx.zeros(unknowns), mx.zeros(unknowns)


@kernel
def evaluate(
    response: LoopResponse,
    regulator: LagRegulator,
    L: Array,
    estimate: LagModel,
    fits: tuple[LagFit, ...],
) -> None:
    """Fill in `sensitivity`, `peak` and `doubt`, for this regulator and the observer's gain L."""
    n, m, solution = estimate.n, estimate.m, response.solution
    peak = doubt = response.load_error = 0.0
    for f in range(len(response.powers)):
        q = response.powers[f]
        _load(response, regulator, L, estimate, q)
        mx.solve(response.system, solution, 2 * (2 * n + m))
        for loop in range(min(n, m)):
            S = complex(1.0 * (m <= n), 0.0)
            for i in range(n):
                if m <= n:
                    S += _unknown(solution, 2 * n + loop, i) * _numerator(estimate, i, loop, q)
                else:
                    S += _unknown(solution, loop, i) * _denominator(estimate, i, loop, q)
            response.sensitivity[loop, f, 0], response.sensitivity[loop, f, 1] = S.real, S.imag
            size = S.real**2 + S.imag**2
            peak = max(peak, size) if size < math.inf else math.inf
        for i in range(n):
            X = _unknown(solution, i, i)
            response.load_error += (X.real**2 + X.imag**2) / FREQUENCIES[f] ** 2
            # A model that was handed in has no confidence set but a guess.
            if lag.is_significant(fits[i]) and fits[i].start >= 0:
                doubt = max(doubt, _variance(response, fits[i], q))
    response.peak, response.doubt = math.sqrt(peak), math.sqrt(doubt)


@kernel
def _load(
    response: LoopResponse, regulator: LagRegulator, L: Array, estimate: LagModel, q: Array
) -> None:
    """The unknowns are [y, ν, u], and the equations stand in that order too."""
    model, system, n, m = regulator.model, response.system, estimate.n, estimate.m
    back = _power(q, 1)
    summed = back * (1.0 - back).conjugate() * (0.5 / (1.0 - back.real))
    # On average, this share of a block's innovation is acted on within the block.
    early = 0.5 - 0.5 / (1 << model.level)
    mx.clear(system)
    mx.clear(response.solution)
    for i in range(n):
        response.solution[2 * i, i] = 1.0
        for j in range(n):
            A = _denominator(model, i, j, q)
            _add(system, i, j, _denominator(estimate, i, j, q))
            _add(system, n + i, j, A)
            _add(system, n + i, n + j, -A - summed * L[j, i])
        for a in range(m):
            _add(system, i, 2 * n + a, -_numerator(estimate, i, a, q))
            _add(system, n + i, 2 * n + a, -_numerator(model, i, a, q))
            on_innovation = early * response.on_innovation[a, i] + 0j
            for j in range(n):
                on_innovation += summed * (response.on_load[a, j] * L[i, j])
            _add(system, 2 * n + a, n + i, -on_innovation)
        for j in range(n):
            # What ν of state j has added to the estimate of state i, k blocks back.
            added = 0j
            for k in range(model.order):
                added = back * (added + 0j) + back * L[j, n + k * n + i]
                own = _power(q, k + 1) * (1.0 * (i == j))
                for row in range(n):
                    _add(system, n + row, n + j, -model.A[k, row, i] * added)
                for a in range(m):
                    _add(system, 2 * n + a, n + j, regulator.G_x[a, k * n + i] * (own - added))
                    _add(system, 2 * n + a, j, -regulator.G_x[a, k * n + i] * own)
    for a in range(m):
        for j in range(m):
            D = (1.0 - back) * (1.0 * (a == j))
            for age in range(regulator.ages):
                D -= regulator.G_u[a, age, j] * _power(q, age + 1)
            _add(system, 2 * n + a, 2 * n + j, D)


@kernel
def _variance(response: LoopResponse, fit: LagFit, q: Array) -> float:
    """zᴴC z, for the regressor z that an error in this fit's equation brings about."""
    n, omega, C = fit.n, lag.bandwidth(fit), lag.covariance(fit)
    real, imaginary = reshaped(response.real, (len(C),)), reshaped(response.imaginary, (len(C),))
    sigma, size = (1.0 - _power(q, 1)) * (1.0 / omega), omega ** fit.structure[ORDER]
    for place in range(len(C)):
        real[place] = imaginary[place] = 0.0
    for s in range(n + fit.m):
        if s >= n:
            delay, first = fit.structure[DELAYS + s - n], lag.input_index(fit, s - n)
            newer, older = _power(q, int(delay)), _power(q, int(delay) + 1)
            z = (newer + (delay % 1.0) * (older - newer)) * _unknown(
                response.solution, n + s, fit.row
            )
        elif s == fit.row or len(lag.states(fit)) > 1:
            first, z = (
                lag.state_index(fit, s),
                _power(q, 1) * _unknown(response.solution, s, fit.row),
            )
        else:
            continue
        for k in range(int(fit.structure[TAPS if s >= n else ORDER])):
            real[first + k], imaginary[first + k], z = size * z.real, size * z.imag, z * sigma
    return abs(mx.quadratic(C, real) + mx.quadratic(C, imaginary))


@kernel
def _denominator(model: LagModel, i: int, j: int, q: Array) -> complex:
    value = complex(1.0 * (i == j), 0.0)
    for k in range(model.order):
        value -= model.A[k, i, j] * _power(q, k + 1)
    return value


@kernel
def _numerator(model: LagModel, i: int, j: int, q: Array) -> complex:
    value = 0j
    for k in range(model.taps):
        value += model.B[k, i, j] * _power(q, int(model.delay[i, j]) + k)
    return value


@kernel
def _power(q: Array, k: int) -> complex:
    return complex(q[k, 0], q[k, 1])


@kernel
def _unknown(solution: Array, row: int, column: int) -> complex:
    return complex(solution[2 * row, column], solution[2 * row + 1, column])


@kernel
def _add(system: Array, row: int, column: int, value: complex) -> None:
    system[2 * row, 2 * column] += value.real
    system[2 * row + 1, 2 * column + 1] += value.real
    system[2 * row + 1, 2 * column] += value.imag
    system[2 * row, 2 * column + 1] -= value.imag
