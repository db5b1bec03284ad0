"""From a lag model to the input: an observer, a predictor over the dead time, and a regulator."""

import math

import numpy as np

from controller_service.lag.history import History, block, block_so_far, completed, oldest
from controller_service.lag.model import STEP_BLOCKS, LagModel, difference_weight
from controller_service.lag.fit import MAX_TERMS
from controller_service.lag.tunables import LagTunables
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.simd import as_row
from controller_service.numerics.workspace import Matrix, Vector, Workspace
from controller_service.planning.riccati import Regulator, resize, solve_steady
from protocol.arrays import Array

_DOUBLINGS, _TOLERANCE = 12, 1e-3
_REPLAYED_BLOCKS = 100


class LagLaw(Workspace):
    n: int
    m: int
    model: LagModel
    history: History
    tunables: LagTunables
    lq: Regulator
    Q: Matrix
    R: Matrix
    # The estimate [c, x(t − 1) … x(t − order)], the block t that it awaits, and its gain.
    estimate: Vector
    next: int
    L: Matrix
    # The dead time common to all, the past inputs of each input in the regulator's state, its gain.
    lead: int
    depth: Vector
    K: Matrix
    H: Matrix
    # Steady state
    lag_sum: Matrix
    gain_sum: Matrix
    W: Matrix
    to_error: Matrix
    rest_curvature: Matrix
    rest_u: Vector
    rest_x: Vector
    noise: Vector
    move_weight: Vector
    ahead: Vector
    predicted: Vector
    partial: Vector
    mismatch: Vector
    pull: Vector
    wanted: Vector
    square: Matrix
    column: Matrix
    input_square: Matrix
    KEPT = ()

    def __init__(self, model: LagModel, history: History, tunables: LagTunables, order: int, delay: int) -> None:
        self.n, self.m = n, m = model.n, model.m
        self.model, self.history, self.tunables = model, history, tunables
        size = n * (order + 1) + m * (delay + MAX_TERMS)
        self.lq = Regulator(np.zeros((size, size)), np.eye(max(n, m)))
        self.Q, self.R, self.H = mx.zeros(n, n), mx.zeros(m, m), mx.zeros(m, m)
        self.estimate, self.ahead = np.zeros((2, n * (order + 1)))
        self.L, self.K = np.zeros((n, n * (order + 1))), np.zeros((m, size))
        self.depth, self.partial = np.zeros(m), np.zeros(n + m)
        self.lag_sum, self.W, self.to_error, self.square = (mx.zeros(n, n) for _ in range(4))
        self.gain_sum, self.rest_curvature = mx.zeros(n, m), mx.zeros(m, m)
        self.rest_u, self.pull, self.wanted, self.move_weight = (mx.zeros(m) for _ in range(4))
        self.rest_x, self.noise, self.predicted, self.mismatch = (mx.zeros(n) for _ in range(4))
        self.column, self.input_square = mx.zeros(m, 1), mx.zeros(m, m)


@kernel
def predict(law: LagLaw, estimate: Array, index: int, known: int, inputs: float) -> None:
    """law.predicted = x(index). Inputs from block `known` on are taken as the last known."""
    model, n = law.model, law.n
    for i in range(n):
        x = estimate[i]
        for k in range(model.order):
            for j in range(n):
                x += model.A[k, i, j] * estimate[n + k * n + j]
        for j in range(law.m):
            for k in range(model.taps):
                age = index - int(model.delay[i, j]) - k
                u = block(law.history, model.rung, age)[n + j] if age < known else law.partial[n + j]
                x += inputs * model.B[k, i, j] * u
        law.predicted[i] = x


@kernel
def shift_in(law: LagLaw, estimate: Array) -> None:
    n = law.n
    for place in range(n * (law.model.order + 1) - 1, 2 * n - 1, -1):
        estimate[place] = estimate[place - n]
    for i in range(n):
        estimate[n + i] = law.predicted[i]


@kernel
def correct(law: LagLaw, estimate: Array, i: int, innovation: float) -> None:
    for place in range(law.n * (law.model.order + 1)):
        estimate[place] += law.L[i, place] * innovation


@kernel
def observe(law: LagLaw) -> None:
    history, rung, n = law.history, law.model.rung, law.n
    while law.next < completed(history, rung):
        predict(law, law.estimate, law.next, law.next + 1, 1.0)
        shift_in(law, law.estimate)
        sample = block(history, rung, law.next)
        for i in range(n if sample[n + law.m] > 0.0 else 0):
            correct(law, law.estimate, i, sample[i] - law.predicted[i])
        law.next += 1


@kernel
def restart_observer(law: LagLaw) -> None:
    history, model, n = law.history, law.model, law.n
    first = completed(history, model.rung) - _REPLAYED_BLOCKS
    law.next = max(first, oldest(history, model.rung) + 1)
    for i in range(n):
        law.estimate[i] = model.c[i]
        for k in range(model.order):
            law.estimate[n + k * n + i] = block(history, model.rung, law.next - 1 - k)[i]
    observe(law)


@kernel
def design(law: LagLaw) -> bool:
    if not _design_regulator(law):
        return False
    _design_rest(law)
    speed = law.tunables.observer_speed
    for _ in range(6):
        _design_observer(law, speed)
        excess = _input_noise(law) / law.tunables.input_noise
        if excess < 1.0:
            break
        speed *= max(0.5, min(0.9, excess**-0.5))
    restart_observer(law)
    return True


@kernel
def _design_regulator(law: LagLaw) -> bool:
    model, lq, n, m = law.model, law.lq, law.n, law.m
    lead = model.delay[0, 0]
    for i in range(n):
        for j in range(m):
            lead = min(lead, model.delay[i, j])
    size = n * model.order
    for j in range(m):
        law.depth[j] = 1.0
        for i in range(n):
            law.depth[j] = max(law.depth[j], model.delay[i, j] - lead + model.taps - 1)
        size += int(law.depth[j])
    law.lead = int(lead)
    resize(lq, size, m)
    for i in range(n):
        for j in range(n):
            lq.Q[i, j] = law.Q[i, j]
            for k in range(model.order):
                lq.A[i, k * n + j] = model.A[k, i, j]
    for place in range(n, n * model.order):
        lq.A[place, place - n] = 1.0
    first = n * model.order
    for j in range(m):
        lq.A[first, first] = lq.B[first, j] = 1.0
        for k in range(1, int(law.depth[j])):
            lq.A[first + k, first + k - 1] = 1.0
        weight = law.move_weight[j] + 0.01 * law.R[j, j]
        for i in range(n):
            for k in range(model.taps):
                age = int(model.delay[i, j] - lead) + k
                lq.A[i, first + max(age - 1, 0)] += model.B[k, i, j]
                if age == 0:
                    lq.B[i, j] = model.B[k, i, j]
            grip = model.grip[i]
            effect = model.step[j, min(int(2.0 * grip), STEP_BLOCKS - 1), i]
            weight += law.Q[i, i] * (law.tunables.move_weight * grip * effect) ** 2
        lq.R[j, j] = weight
        other = n * model.order
        for b in range(m):
            lq.Q[first, other] = law.R[j, b]
            other += int(law.depth[b])
        first += int(law.depth[j])
    stable = solve_steady(lq, _DOUBLINGS, _TOLERANCE)
    if not math.isfinite(mx.inner(lq.K, lq.K)):
        return False
    for j in range(m):
        for place in range(size):
            law.K[j, place] = lq.K[j, place]
    mx.copy(law.H, lq.H)
    return True


@kernel
def _design_observer(law: LagLaw, speed: float) -> None:
    model, lq, n = law.model, law.lq, law.n
    size = n * (model.order + 1)
    resize(lq, size, n)
    for i in range(n):
        lq.A[i, i] = lq.A[i, n + i] = lq.B[n + i, i] = 1.0
        for place in range(n * model.order):
            lq.A[n + place, n + i] = model.A[place // n, i, place % n]
        omega = speed / model.grip[i]
        # |1 − Σ A z⁻ᵏ| at that frequency, without the dips of resonances.
        size_at = 0.0
        for power in range(model.order + 1):
            term = 1.0 if power == 0 else 0.0
            for k in range(model.order):
                term -= model.A[k, i, i] * difference_weight(k + 1, power)
            size_at += term**2 * omega ** (2 * power)
        variance = law.noise[i] + law.tunables.accuracy**2
        lq.R[i, i] = variance
        lq.Q[i, i] = variance * size_at * omega**2
        lq.Q[n + i, n + i] = variance * size_at * law.tunables.t2
    for place in range(2 * n, size):
        lq.A[place - n, place] = 1.0
    solve_steady(lq, _DOUBLINGS, 1e-4)
    mx.transpose(lq.K, lq.PB)
    mx.solve(lq.H, lq.K, n)
    for i in range(n):
        for place in range(size):
            law.L[i, place] = lq.K[i, place]


@kernel
def _design_rest(law: LagLaw) -> None:
    model, n, m = law.model, law.n, law.m
    mx.clear(law.to_error)
    for i in range(n):
        for j in range(n):
            law.lag_sum[i, j] = 1.0 if i == j else 0.0
            for k in range(model.order):
                law.lag_sum[i, j] -= model.A[k, i, j]
        for j in range(m):
            law.gain_sum[i, j] = 0.0
            for k in range(model.taps):
                law.gain_sum[i, j] += model.B[k, i, j]
    mx.transpose(law.to_error, law.lag_sum)
    mx.copy(law.square, law.Q)
    mx.solve(law.square, law.to_error, n)
    mx.multiply(law.square, law.lag_sum, law.to_error)
    mx.clear(law.W)
    for i in range(n):
        law.square[i, i] += 1e-8 * (law.square[i, i] + mx.dot(law.gain_sum[i], law.gain_sum[i])) + 1e-30
        law.W[i, i] = 1.0
    mx.solve(law.square, law.W, n)
    for a in range(m):
        for b in range(m):
            entry = 0.01 * law.R[a, b]
            for i in range(n):
                for j in range(n):
                    entry += law.gain_sum[i, a] * law.W[i, j] * law.gain_sum[j, b]
            law.rest_curvature[a, b] = entry


@kernel
def solve_box(law: LagLaw, H: Array, u: Array, low: Array, high: Array) -> None:
    """Move u to the nearest point in the box, in the metric H."""
    m, clipped = law.m, False
    mx.apply(law.pull, H, u)
    for a in range(m):
        bounded = min(max(u[a], low[a]), high[a])
        clipped |= bounded != u[a]
        u[a] = bounded
    for _ in range(12 if clipped and m > 1 else 0):
        for a in range(m):
            u[a] = min(max(u[a] + (law.pull[a] - mx.dot(H[a], u)) / H[a, a], low[a]), high[a])


@kernel
def _aim(law: LagLaw, reference: Array, inputs: float) -> None:
    n, m, mismatch = law.n, law.m, law.mismatch
    last = block(law.history, law.model.rung, law.next - 1)
    for i in range(n):
        mismatch[i] = law.ahead[i] - inputs * mx.dot(law.lag_sum[i], reference)
    mx.apply(law.predicted, law.W, mismatch)
    mx.combine_rows(law.pull, law.predicted, law.gain_sum)
    for a in range(m):
        law.column[a, 0] = -law.pull[a]
        for b in range(m):
            law.column[a, 0] += inputs * 0.0099 * law.R[a, b] * last[n + b]
    mx.copy(law.input_square, law.rest_curvature)
    mx.solve(law.input_square, law.column, m)
    for a in range(m):
        law.rest_u[a] = law.column[a, 0]
    for i in range(n):
        mismatch[i] += mx.dot(law.gain_sum[i], law.rest_u)
    mx.apply(law.predicted, law.W, mismatch)
    mx.apply(law.rest_x, law.to_error, law.predicted)
    for i in range(n):
        law.rest_x[i] += inputs * reference[i]


@kernel
def _feed_back(law: LagLaw, inputs: float) -> None:
    n, m, model = law.n, law.m, law.model
    for t in range(law.lead):
        predict(law, law.ahead, law.next + t, law.next, inputs)
        shift_in(law, law.ahead)
    for a in range(m):
        u, place = inputs * block(law.history, model.rung, law.next - 1)[n + a], n * model.order
        for k in range(place):
            u += law.K[a, k] * (law.ahead[n + k] - law.rest_x[k % n])
        for j in range(m):
            for k in range(int(law.depth[j])):
                past = inputs * block(law.history, model.rung, law.next - 1 - k)[n + j]
                u += law.K[a, place] * (past - law.rest_u[j])
                place += 1
        law.wanted[a] = u


@kernel
def _input_noise(law: LagLaw) -> float:
    variance = 0.0
    for i in range(law.n):
        mx.copy_vector(law.ahead, law.L[i])
        _aim(law, law.noise, 0.0)
        _feed_back(law, 0.0)
        variance += law.noise[i] * mx.dot(law.wanted, law.wanted) / law.m
    return math.sqrt(variance)


@kernel
def demand(law: LagLaw, reference: Array, low: Array, high: Array) -> None:
    """law.wanted, for this tick."""
    n, m, partial = law.n, law.m, law.partial
    observe(law)
    mx.copy_vector(law.ahead, law.estimate)
    share = block_so_far(law.history, law.model.rung, partial)
    if share > 0.0:
        for j in range(n, n + m):
            partial[j] /= share
        predict(law, law.estimate, law.next, law.next, 1.0)
        for i in range(n):
            last = law.estimate[n + i]
            expected = last + 0.5 * (1.0 + share) * (law.predicted[i] - last)
            correct(law, law.ahead, i, partial[i] - share * expected)
    _aim(law, reference, 1.0)
    solve_box(law, law.rest_curvature, law.rest_u, low, high)
    _feed_back(law, 1.0)
