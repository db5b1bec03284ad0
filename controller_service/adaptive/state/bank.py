"""Rank-one estimators side by side, each weighted by how well it has predicted."""

import math

import numpy as np

from controller_service.adaptive.state.layout import Layout
from controller_service.adaptive.state.tunables import StateTunables
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Matrix, Stack, Vector, Workspace
from protocol.arrays import Array

# One for each of the priors.
MEMBERS = 25
# A member whose log-weight falls to this is no longer updated, and its place is free.
RETIRED = -14.0
# A member this far behind the best, in log-weight, is left out of the blend to save time.
NEGLIGIBLE = -5.0
# The log-weight of a free place. It is finite because snapshots hold only finite numbers.
VACANT = -1e300
# No prediction is trusted beyond this share of ‖z‖, which bounds the condition number of C.
PRECISION = 1e-4


class Bank(Workspace):
    """Member k holds y = Θₖᵀz + w, for y = x′ − x (n,) and the regressor z (d,).

    wᵢ has variance noise[k, i], and column i of Θₖ (d, n) has covariance noise[k, i] · Cₖ (d, d).
    """

    n: int
    m: int
    d: int
    layout: Layout
    tunables: StateTunables
    theta: Stack
    C: Stack
    noise: Matrix
    # How many samples each member's noise rests on.
    noise_samples: Vector
    # The logarithms of probabilities that sum to 1.
    weight: Vector
    # The samples at which each member joined, last took the plant to change, and last set a
    # sample aside.
    joined_at: Vector
    changed_at: Vector
    outlier_at: Vector
    best: int
    samples: int
    # Per member: the mean of `noise`, and −½ Σ ln noiseᵢ.
    level: Vector
    log_norm: Vector

    # The sample at hand, and whether the set-point moved just before it.
    z: Vector
    y: Vector
    origin_moved: int
    # Per member: Cz, the error y − Θᵀz, its variance over the noise's, Σ errorᵢ² / noiseᵢ, the
    # log-likelihood, and whether it learns from the sample.
    gain: Matrix
    error: Matrix
    spread: Vector
    surprise: Vector
    likelihood: Vector
    learns: Vector
    # The last sample's error under the member that was best before it, and its log density.
    last_error: Vector
    log_density: float
    # Scratch: the diagonal that a change adds to C, and the parts of `blend`.
    reopening: Vector
    blend_weight: Vector
    difference: Matrix
    difference_rows: Matrix
    disagreement: Matrix

    KEPT = (
        *("theta", "C", "noise", "noise_samples", "weight", "level", "log_norm"),
        *("joined_at", "changed_at", "outlier_at", "best", "samples", "z", "last_error"),
        "origin_moved",
    )

    def __init__(self, layout: Layout, tunables: StateTunables) -> None:
        self.n, self.m, self.d = n, _, d = layout.n, layout.m, layout.d
        self.layout, self.tunables = layout, tunables
        self.theta, self.C = mx.zeros(d, n, count=MEMBERS), mx.zeros(d, d, count=MEMBERS)
        self.noise, self.error = mx.zeros(n, count=MEMBERS), mx.zeros(n, count=MEMBERS)
        self.gain = mx.zeros(d, count=MEMBERS)
        self.z, self.y, self.last_error = mx.zeros(d), mx.zeros(n), mx.zeros(n)
        self.noise_samples, self.weight, self.changed_at, self.outlier_at = np.zeros((4, MEMBERS))
        self.level, self.log_norm, self.spread, self.surprise = np.zeros((4, MEMBERS))
        self.joined_at, self.likelihood, self.learns, self.blend_weight = np.zeros((4, MEMBERS))
        self.difference, self.difference_rows = mx.zeros(d, n), mx.zeros(n, d)
        self.reopening, self.disagreement = mx.zeros(d), mx.zeros(d, d)


@kernel
def predict(bank: Bank, k: int) -> None:
    """Fill in member k's gain, error, spread, surprise and likelihood for the sample at hand."""
    z, error, noise = bank.z, bank.error[k], bank.noise[k]
    mx.combine_rows(bank.gain[k], z, bank.C[k])
    mx.combine_rows(error, z, bank.theta[k])
    surprise = 0.0
    for i in range(bank.n):
        error[i] = bank.y[i] - error[i]
        surprise += error[i] ** 2 / noise[i]
    imprecision = PRECISION**2 * (mx.dot(z, z) - 1.0) / bank.level[k]
    bank.spread[k] = 1.0 + imprecision + abs(mx.dot(z, bank.gain[k]))
    bank.surprise[k] = surprise
    bank.likelihood[k] = log_likelihood(bank, k, surprise, bank.spread[k])


@kernel
def log_likelihood(bank: Bank, k: int, surprise: float, spread: float) -> float:
    """The log Student density of an error, but for a constant that all members share."""
    n, freedom = bank.n, bank.tunables.memory
    tail = (freedom + n) * math.log(1.0 + surprise / (spread * freedom))
    return bank.log_norm[k] - 0.5 * (n * math.log(spread) + tail)


@kernel
def update(bank: Bank, k: int) -> None:
    """Sherman–Morrison with directional forgetting. For g = Cz, the spread s and the memory N:

        Θ += g errorᵀ/s,    C −= (1/s − 1/(N zᵀg)) g gᵀ.

    Only what the sample measures afresh is forgotten, so C does not wind up in a quiet loop.
    """
    gain, spread = bank.gain[k], bank.spread[k]
    mx.add_outer(bank.theta[k], 1.0 / spread, gain, bank.error[k])
    factor = 1.0 / spread - 1.0 / (bank.tunables.memory * (spread - 1.0) + PRECISION)
    # Scaling both sides alike keeps C exactly symmetric.
    root = math.sqrt(abs(factor))
    for j in range(bank.d):
        gain[j] *= root
    mx.add_outer(bank.C[k], -math.copysign(1.0, factor), gain, gain)
    _update_noise(bank, k)


@kernel
def _update_noise(bank: Bank, k: int) -> None:
    """A running mean of errorᵢ²/s, pooled over the states at first."""
    tunables, n, noise, error = bank.tunables, bank.n, bank.noise[k], bank.error[k]
    # An error that the model's own uncertainty explains says little about the noise.
    worth = 1.0 / math.sqrt(bank.spread[k])
    samples = bank.noise_samples[k] = min(bank.noise_samples[k] + worth, tunables.memory)
    pooled, mean = tunables.noise_samples / samples, mx.dot(error, error) / n
    for i in range(n):
        seen = (pooled * mean + (1.0 - pooled) * error[i] ** 2) / bank.spread[k]
        noise[i] += worth * (seen - noise[i]) / samples
    settle_noise(bank, k)


@kernel
def settle_noise(bank: Bank, k: int) -> None:
    """Hold member k's noise above its floor, and bring `level` and `log_norm` up to date."""
    n, noise = bank.n, bank.noise[k]
    level, shares = 0.0, 1.0
    for i in range(n):
        noise[i] = max(noise[i], PRECISION**2)
        level += noise[i] / n
    for i in range(n):
        shares *= noise[i] / level
    bank.level[k] = level
    bank.log_norm[k] = -0.5 * (n * math.log(level) + math.log(shares))


@kernel
def branch(bank: Bank, weight: float) -> int:
    """Copy the best member to the weakest one's place, or return −1 if `weight` is weaker still."""
    best = bank.best
    k = 1 if best == 0 else 0
    for other in range(MEMBERS):
        if other != best and bank.weight[other] < bank.weight[k]:
            k = other
    if not weight > max(bank.weight[k], bank.weight[best] + RETIRED):
        return -1
    mx.copy(bank.theta[k], bank.theta[best])
    mx.copy(bank.C[k], bank.C[best])
    mx.copy_vector(bank.noise[k], bank.noise[best])
    bank.noise_samples[k] = bank.noise_samples[best]
    bank.level[k], bank.log_norm[k] = bank.level[best], bank.log_norm[best]
    bank.changed_at[k], bank.outlier_at[k] = bank.changed_at[best], bank.outlier_at[best]
    bank.weight[k], bank.joined_at[k], bank.learns[k] = weight, bank.samples, 1.0
    return k


@kernel
def log_total(bank: Bank) -> float:
    """ln Σ exp(weight)."""
    top, total = -math.inf, 0.0
    for k in range(MEMBERS):
        top = max(top, bank.weight[k])
    for k in range(MEMBERS):
        if not bank.weight[k] <= top + RETIRED:
            total += math.exp(bank.weight[k] - top)
    return top + math.log(total)


@kernel
def normalise(bank: Bank) -> None:
    """Make the probabilities sum to 1, retire the least likely members, and find the best."""
    weight, total = bank.weight, log_total(bank)
    for k in range(MEMBERS):
        weight[k] = weight[k] - total if weight[k] - total > RETIRED else VACANT
    for k in range(MEMBERS):
        if weight[k] > weight[bank.best]:
            bank.best = k


@kernel
def move_origin(bank: Bank, k: int, shift: Array) -> None:
    """Rewrite member k for the regressor z − shift, where shift (d,) ends in 0."""
    theta, C, last = bank.theta[k], bank.C[k], bank.d - 1
    moved, gain = bank.error[k], bank.gain[k]
    mx.combine_rows(moved, shift, theta)
    for i in range(bank.n):
        theta[last, i] += moved[i]
    mx.combine_rows(gain, shift, C)
    C[last, last] += 2.0 * gain[last] + mx.dot(gain, shift)
    for j in range(last):
        C[j, last] = C[last, j] = C[last, j] + gain[j]


@kernel
def blend(bank: Bank, theta: Array, C: Array, share: Array) -> float:
    """The mean `theta` (d, n) and covariance of the weighted members. Returns the noise level.

    Column i of Θ has covariance share[i] · C, which includes the members' disagreement.
    """
    n, best, total, level = bank.n, bank.best, 0.0, 0.0
    mx.clear(theta)
    mx.clear(C)
    weights, lowest = bank.blend_weight, bank.weight[best] + NEGLIGIBLE
    for k in range(MEMBERS):
        weights[k] = math.exp(bank.weight[k]) if bank.weight[k] >= lowest else 0.0
        total += weights[k]
    for k in range(MEMBERS):
        if weights[k] > 0.0:
            weights[k] /= total
            mx.add(theta, weights[k], bank.theta[k])
            mx.add(C, weights[k] * bank.level[k], bank.C[k])
            level += weights[k] * math.log(bank.level[k])
    for k in range(MEMBERS):
        if 0.0 < weights[k] < 1.0:
            mx.copy(bank.difference, bank.theta[k])
            mx.add(bank.difference, -1.0, theta)
            mx.transpose(bank.difference_rows, bank.difference)
            mx.multiply(bank.disagreement, bank.difference, bank.difference_rows)
            mx.add(C, weights[k] / n, bank.disagreement)
    for i in range(n):
        share[i] = bank.noise[best, i] / bank.level[best]
    return math.exp(level)
