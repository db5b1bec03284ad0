"""A steady-state Kalman filter for a lag model's states and for the load on each of them."""

import math

import numpy as np

from controller_service.adaptive.lag.history import (
    BLOCKS,
    READ,
    History,
    block,
    block_so_far,
    completed,
    oldest,
)
from controller_service.adaptive.lag.model import LagModel, difference_weight
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Matrix, Vector, Workspace
from controller_service.planning.riccati import Regulator, resize, solve_steady
from protocol.arrays import Array

_DOUBLINGS, _TOLERANCE = 16, 1e-4
# A new filter is run over this many blocks, by which time it has forgotten how it began.
_REPLAYED_BLOCKS = 100
# With more states than inputs, this share of a load's variance is the state's own.
_OWN_LOAD = 1e-3
_TINY = 1e-30


class Observer(Workspace):
    """An estimate is [c, x(t − 1) … x(t − order)] for t = `next`. Row i of L is its gain on xᵢ."""

    model: LagModel
    history: History
    L: Matrix
    estimate: Vector
    next: int
    # The estimate, corrected by the readings of the block under way.
    present: Vector
    predicted: Vector
    partial: Vector
    column: Matrix
    KEPT = ("L", "estimate", "next")

    def __init__(self, model: LagModel, history: History) -> None:
        n, size = model.n, model.n * (len(model.A) + 1)
        self.model, self.history, self.L = model, history, np.zeros((n, size))
        self.column = np.zeros((model.m, n))
        self.estimate, self.present = np.zeros((2, size))
        self.predicted, self.partial = np.zeros(n), np.zeros(n + model.width)


@kernel
def design(observer: Observer, lq: Regulator, variances: Array, speed: float, reset: float) -> bool:
    """Let each load wander so fast that the filter's bandwidth is ω = `speed` over the mean of
    rise time and dead time.

    For readings of variance v, that takes a variance per block of v ω² |1 − Σ Aₖe⁻ⁱᵏω|².
    """
    model, n = observer.model, observer.model.n
    size = n * (model.order + 1)
    resize(lq, size, n)
    for i in range(n):
        lq.A[i, i] = lq.A[i, n + i] = lq.B[n + i, i] = 1.0
        for place in range(n * model.order):
            lq.A[n + place, n + i] = model.A[place // n, i, place % n]
        omega = 2.0 * speed / (model.rise_time[i] + min(model.dead[i], model.rise_time[i]))
        lq.R[i, i] = variances[i]
        lq.Q[i, i] = variances[i] * (reset * omega) ** 2 * _stiffness(model, i, omega)
        observer.predicted[i] = math.sqrt(1.0 - reset**2) / (reset * omega)
    if n > model.m:
        _enter_with_inputs(model, lq.Q, observer.column)
    for i in range(n):
        for j in range(n):
            lq.Q[n + i, n + j] = observer.predicted[i] * lq.Q[i, j] * observer.predicted[j]
    for place in range(2 * n, size):
        lq.A[place - n, place] = 1.0
    converged = solve_steady(lq, _DOUBLINGS, _TOLERANCE)
    mx.transpose(lq.K, lq.PB)
    mx.solve(lq.H, lq.K, n)
    for i in range(n):
        for place in range(size):
            observer.L[i, place] = lq.K[i, place]
    return converged


@kernel
def _enter_with_inputs(model: LagModel, Q: Array, column: Array) -> None:
    """With more states than inputs, independent loads would make the steady state jump about.
    Most of the load is then taken to act as the inputs do."""
    n, m = model.n, model.m
    for j in range(m):
        hold = 0.0
        for i in range(n):
            column[j, i] = 0.0
            for k in range(model.taps):
                column[j, i] += model.B[k, i, j]
            hold += column[j, i] ** 2 / Q[i, i]
        for i in range(n):
            column[j, i] /= math.sqrt(hold + _TINY)
    for i in range(n):
        Q[i, i] *= _OWN_LOAD
        for other in range(n):
            for j in range(m):
                Q[i, other] += column[j, i] * column[j, other]


@kernel
def _stiffness(model: LagModel, i: int, omega: float) -> float:
    """|1 − Σ Aₖe⁻ⁱᵏω|² for state i, by its asymptotes, so that a resonance makes no dip in it."""
    squared = 0.0
    for power in range(model.order + 1):
        term = 1.0 if power == 0 else 0.0
        for k in range(model.order):
            term -= model.A[k, i, i] * difference_weight(k + 1, power)
        squared += term**2 * omega ** (2 * power)
    return squared


@kernel
def restart(observer: Observer) -> None:
    """Bring the estimate up to now from the history alone, so that a new model causes no bump."""
    history, model, n = observer.history, observer.model, observer.model.n
    first = completed(history, model.level) - _REPLAYED_BLOCKS
    observer.next = max(first, oldest(history, model.level) + 1)
    for i in range(n):
        observer.estimate[i] = model.c[i]
        for k in range(model.order):
            observer.estimate[n + k * n + i] = block(history, model.level, observer.next - 1 - k)[i]
    _catch_up(observer)


@kernel
def observe(observer: Observer) -> None:
    """Update `present`. A load is thus answered on the tick that shows it, whatever the stride."""
    model, partial, n = observer.model, observer.partial, observer.model.n
    _catch_up(observer)
    mx.copy_vector(observer.present, observer.estimate)
    share = block_so_far(observer.history, model.level, partial)
    if share > 0.0:
        for j in range(n, n + model.width):
            partial[j] /= share
        _predict(observer, partial)
        for i in range(n):
            last = observer.estimate[n + i]
            expected = last + 0.5 * (1.0 + share) * (observer.predicted[i] - last)
            _correct(observer, observer.present, i, partial[i] - share * expected)


@kernel
def _catch_up(observer: Observer) -> None:
    history, model, estimate, n = (
        observer.history,
        observer.model,
        observer.estimate,
        observer.model.n,
    )
    observer.next = max(observer.next, completed(history, model.level) - BLOCKS)
    while observer.next < completed(history, model.level):
        sample = block(history, model.level, observer.next)
        _predict(observer, sample)
        for place in range(n * (model.order + 1) - 1, 2 * n - 1, -1):
            estimate[place] = estimate[place - n]
        for i in range(n):
            estimate[n + i] = observer.predicted[i]
        if sample[READ] > 0.0:
            for i in range(n):
                _correct(observer, estimate, i, sample[i] - observer.predicted[i])
        observer.next += 1


@kernel
def _predict(observer: Observer, sample: Array) -> None:
    """`predicted` = x(next), given that block's inputs in `sample`."""
    model, estimate, n = observer.model, observer.estimate, observer.model.n
    for i in range(n):
        x = estimate[i]
        for k in range(model.order):
            for j in range(n):
                x += model.A[k, i, j] * estimate[n + k * n + j]
        for j in range(model.width):
            for k in range(model.taps):
                age = int(model.delay[i, j]) + k
                inputs = (
                    block(observer.history, model.level, observer.next - age) if age else sample
                )
                x += model.B[k, i, j] * inputs[n + j]
        observer.predicted[i] = x


@kernel
def _correct(observer: Observer, estimate: Array, i: int, innovation: float) -> None:
    for place in range(observer.model.n * (observer.model.order + 1)):
        estimate[place] += observer.L[i, place] * innovation
