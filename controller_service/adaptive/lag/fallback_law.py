"""A law simple enough for the rig to apply by itself, with only its last few samples.

The regulator's law needs an observer and every input within the dead time. Here the state is a
level and a slope, and the inputs in transit are all taken to be the last one:

    u = u₋₁ + α (d Gₚ e + √d G_d Δe + Gᵤ ũ₋₁).

That is a filtered PD law about the steady state. The detuning d is chosen by simulation.
"""

import math

import numpy as np

from controller_service.adaptive.lag.model import STEP_BLOCKS
from controller_service.adaptive.lag.regulator import LagRegulator
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Matrix, Vector, Workspace
from protocol.arrays import Array

_DETUNINGS = (1.0, 0.3, 0.1, 0.03, 0.0)
# The law must also hold a plant that answers this much more strongly than the model.
_GAIN_MARGIN = 1.3


class FallbackLaw(Workspace):
    """Scaled gains a tick: on the error (m, n), on its change a tick (m, n), and on ũ₋₁ (m, m)."""

    regulator: LagRegulator
    on_error: Matrix
    on_slope: Matrix
    on_input: Matrix
    # The stride of the model that they came from, or 0 if there are none.
    stride: int
    G_p: Matrix
    G_d: Matrix
    G_u: Matrix
    block_share: Vector
    x: Matrix
    u: Matrix
    KEPT = ("on_error", "on_slope", "on_input", "stride")

    def __init__(self, regulator: LagRegulator) -> None:
        self.regulator, n, m = regulator, regulator.model.n, regulator.model.m
        self.on_error, self.on_slope, self.G_p, self.G_d = np.zeros((4, m, n))
        self.on_input, self.G_u = np.zeros((2, m, m))
        self.x, self.u = np.zeros((STEP_BLOCKS, n)), np.zeros((STEP_BLOCKS, m))
        self.block_share = np.zeros(m)


@kernel
def derive(law: FallbackLaw, noise: Array) -> bool:
    """Renew the gains, for readings of variance `noise` (n,). False if none would be stable."""
    model = law.regulator.model
    stride, best, least = 1 << model.level, 0.0, math.inf
    _lump(law)
    for detuning in _DETUNINGS:
        cost = _simulated_cost(law, detuning, noise)
        if cost < least:
            best, least = detuning, cost
        elif least < math.inf:
            break
    if least == math.inf:
        return False
    law.stride = stride
    for a in range(model.m):
        alpha = _alpha(law, a)
        for i in range(model.n):
            law.on_error[a, i] = alpha * best * law.G_p[a, i]
            law.on_slope[a, i] = alpha * math.sqrt(best) * law.G_d[a, i] * stride
        for j in range(model.m):
            law.on_input[a, j] = alpha * law.G_u[a, j] + (a == j)
    return True


@kernel
def _lump(law: FallbackLaw) -> None:
    regulator, model = law.regulator, law.regulator.model
    for a in range(model.m):
        for i in range(model.n):
            law.G_p[a, i] = law.G_d[a, i] = 0.0
            for k in range(model.order):
                law.G_p[a, i] += regulator.G_x[a, k * model.n + i]
                law.G_d[a, i] -= k * regulator.G_x[a, k * model.n + i]
        for j in range(model.m):
            law.G_u[a, j] = 0.0
            for age in range(regulator.ages):
                law.G_u[a, j] += regulator.G_u[a, age, j]
        alpha, stride = _alpha(law, a), 1 << model.level
        rate = max(alpha * abs(law.G_u[a, a]), 1e-9)
        law.block_share[a] = alpha * (1.0 - (1.0 - rate) ** stride) / rate


@kernel
def _alpha(law: FallbackLaw, a: int) -> float:
    """A block's move is spread over its ticks, and never overshoots where the filter is heading."""
    return 1.0 / max(1 << law.regulator.model.level, abs(law.G_u[a, a]))


@kernel
def _simulated_cost(law: FallbackLaw, detuning: float, noise: Array) -> float:
    """Of an error of one scale in every state, with that of noise. Infinite if the error grows."""
    regulator, model, x, u = law.regulator, law.regulator.model, law.x, law.u
    n, m, root, cost, tail = model.n, model.m, math.sqrt(detuning), 0.0, 0.0
    for t in range(STEP_BLOCKS):
        for a in range(m):
            move = 0.0
            for i in range(n):
                last, before = _past(x, t - 1, i, 1.0), _past(x, t - 2, i, 1.0)
                move += detuning * law.G_p[a, i] * last + root * law.G_d[a, i] * (last - before)
                cost += (
                    regulator.R[a, a] * noise[i] * (root * law.G_d[a, i] * law.block_share[a]) ** 2
                )
            for j in range(m):
                move += law.G_u[a, j] * _past(u, t - 1, j, 0.0)
            u[t, a] = _past(u, t - 1, a, 0.0) + law.block_share[a] * move
            cost += regulator.R[a, a] * u[t, a] ** 2
        for i in range(n):
            x[t, i] = 0.0
            for k in range(model.order):
                for other in range(n):
                    x[t, i] += model.A[k, i, other] * _past(x, t - 1 - k, other, 1.0)
            for k in range(model.taps):
                for j in range(m):
                    applied = _past(u, t - int(model.delay[i, j]) - k, j, 0.0)
                    x[t, i] += _GAIN_MARGIN * model.B[k, i, j] * applied
            cost += regulator.Q[i, i] * x[t, i] ** 2
            if 4 * t >= 3 * STEP_BLOCKS:
                tail = max(tail, abs(x[t, i]))
    return cost if tail <= 1.0 and cost < math.inf else math.inf


@kernel
def _past(signal: Array, t: int, channel: int, before: float) -> float:
    return signal[t, channel] if t >= 0 else before
