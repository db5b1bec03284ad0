"""Rank-one estimators side by side, each weighted by how well it has predicted."""

import math

import numpy as np

from controller_service.estimation.beliefs import Beliefs
from controller_service.estimation.regressor import Layout
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Matrix, Stack, Vector, Workspace
from protocol.arrays import Array

MEMBERS = 17
MIN_NOISE_VARIANCE = 1e-8
# A member whose log-weight falls below this is no longer updated, and its place is free.
RETIRED = -16.0
# No state is believed quieter than this share of the mean, or a change in it would look absurd.
_MIN_NOISE_SHARE = 1e-3


class Bank(Workspace):
    """Member k believes x′ − x = Θₖᵀz + w, with wᵢ of variance noise[k, i].

    Θₖ is (d, n). Its column i has covariance noise[k, i] · Cₖ, so Cₖ (d, d) plays the part of V⁻¹.
    """

    layout: Layout
    beliefs: Beliefs
    theta: Stack
    C: Stack
    noise: Matrix
    noise_samples: Vector
    # Logarithms that sum, as weights, to 1.
    weight: Vector
    drift: Vector
    # The samples at which each member last believed in a change, and in an outlier.
    changed_at: Vector
    outlier_at: Vector
    best: int
    samples: int
    holds_set_point: int

    # The sample at hand, and the previous one's error under the best member.
    z: Vector
    y: Vector
    last_error: Vector
    noise_floor: Vector
    freedom: float
    log_density: float
    # Per member: Cz, y − Θᵀz, the error's variance over the noise's, and Σ errorᵢ² / noiseᵢ.
    gain: Matrix
    error: Matrix
    spread: Vector
    surprise: Vector
    # Per member: the mean of `noise`, −½ Σ ln noiseᵢ, and whether it learns from this sample.
    level: Vector
    log_norm: Vector
    learns: Vector
    # Scratch for `blend`.
    blend_weight: Vector
    difference: Matrix
    difference_rows: Matrix
    disagreement: Matrix

    KEPT = (
        *("theta", "C", "noise", "noise_samples", "weight", "drift", "changed_at", "outlier_at"),
        *("best", "samples", "z", "last_error", "level", "log_norm"),
    )

    def __init__(self, layout: Layout, beliefs: Beliefs, noise_floor: Array) -> None:
        n, d = layout.n, layout.d
        self.layout, self.beliefs, self.noise_floor = layout, beliefs, noise_floor
        self.theta, self.C = mx.zeros(d, n, count=MEMBERS), mx.zeros(d, d, count=MEMBERS)
        self.noise, self.error = mx.zeros(n, count=MEMBERS), mx.zeros(n, count=MEMBERS)
        self.gain = mx.zeros(d, count=MEMBERS)
        self.z, self.y, self.last_error = mx.zeros(d), mx.zeros(n), mx.zeros(n)
        for name in ("noise_samples", "weight", "drift", "changed_at", "outlier_at", "spread"):
            setattr(self, name, np.zeros(MEMBERS))
        self.surprise, self.level, self.log_norm, self.learns = np.zeros((4, MEMBERS))
        self.blend_weight, self.disagreement = np.zeros(MEMBERS), mx.zeros(d, d)
        self.difference, self.difference_rows = mx.zeros(d, n), mx.zeros(n, d)


@kernel
def predict(bank: Bank, k: int) -> None:
    """Fill in member k's gain, error, spread and surprise for the sample at hand."""
    z, error, noise = bank.z, bank.error[k], bank.noise[k]
    mx.combine_rows(bank.gain[k], z, bank.C[k])
    mx.combine_rows(error, z, bank.theta[k])
    surprise = 0.0
    for i in range(bank.layout.n):
        error[i] = bank.y[i] - error[i]
        surprise += error[i] ** 2 / noise[i]
    # Counting a share of large signals as noise also keeps C well conditioned.
    nonlinear = bank.beliefs.linearity**2 * mx.dot(bank.y, bank.y) / bank.level[k]
    bank.spread[k] = 1.0 + nonlinear + abs(mx.dot(z, bank.gain[k]))
    bank.surprise[k] = surprise


@kernel
def log_likelihood(bank: Bank, k: int, surprise: float, spread: float) -> float:
    """The Student density of an error, up to a constant that all members share."""
    n, freedom = bank.layout.n, bank.freedom
    tail = (freedom + n) * math.log(1.0 + surprise / (spread * freedom))
    return bank.log_norm[k] - 0.5 * (n * math.log(spread) + tail)


@kernel
def learn(bank: Bank, k: int) -> None:
    """Sherman–Morrison, with g = Cz and s the spread: Θ += g errorᵀ/s and C −= g gᵀ/s."""
    gain, root = bank.gain[k], 1.0 / math.sqrt(bank.spread[k])
    for j in range(len(gain)):
        gain[j] *= root
    mx.add_outer(bank.theta[k], root, gain, bank.error[k])
    mx.add_outer(bank.C[k], -1.0, gain, gain)
    _learn_noise(bank, k)


@kernel
def _learn_noise(bank: Bank, k: int) -> None:
    beliefs, n, noise, error = bank.beliefs, bank.layout.n, bank.noise[k], bank.error[k]
    spread = bank.spread[k]
    # An error that the model's own uncertainty explains says little about the noise.
    trust = 1.0 / (1.0 + beliefs.noise_distrust * (spread - 1.0))
    samples = bank.noise_samples[k] = min(bank.noise_samples[k] + trust, beliefs.noise_memory)
    robust = (bank.freedom + n) / (bank.freedom * spread + bank.surprise[k])
    pooled = beliefs.noise_pooling / (beliefs.noise_pooling + samples**2 / 10.0)
    mean = mx.dot(error, error) / n
    for i in range(n):
        seen = robust * (pooled * mean + (1.0 - pooled) * error[i] ** 2)
        noise[i] += trust * (seen - noise[i]) / samples
    settle_noise(bank, k)


@kernel
def settle_noise(bank: Bank, k: int) -> None:
    """Hold member k's noise above its floors, and bring `level` and `log_norm` up to date."""
    n, noise = bank.layout.n, bank.noise[k]
    level, shares = 0.0, 1.0
    for i in range(n):
        noise[i] = max(noise[i], bank.noise_floor[i])
        level += noise[i] / n
    for i in range(n):
        noise[i] = max(noise[i], _MIN_NOISE_SHARE * level)
        shares *= noise[i] / level
    bank.level[k] = level
    bank.log_norm[k] = -0.5 * (n * math.log(level) + math.log(shares))


@kernel
def clone(bank: Bank, k: int, parent: int, weight: float) -> None:
    """Make member k a copy of `parent`, with its own log-weight."""
    mx.copy(bank.theta[k], bank.theta[parent])
    mx.copy(bank.C[k], bank.C[parent])
    mx.copy_vector(bank.noise[k], bank.noise[parent])
    bank.noise_samples[k], bank.drift[k] = bank.noise_samples[parent], bank.drift[parent]
    bank.level[k], bank.log_norm[k] = bank.level[parent], bank.log_norm[parent]
    bank.changed_at[k], bank.outlier_at[k] = bank.changed_at[parent], bank.outlier_at[parent]
    bank.weight[k] = weight


@kernel
def weakest(bank: Bank) -> int:
    """The member with the least weight, never the best one."""
    found = 1 if bank.best == 0 else 0
    for k in range(MEMBERS):
        if k != bank.best and bank.weight[k] < bank.weight[found]:
            found = k
    return found


@kernel
def enter(bank: Bank, weight: float) -> int:
    """Put a copy of the best member in the weakest one's place, or return −1 if it is weaker."""
    k = weakest(bank)
    if not weight > max(bank.weight[k], bank.weight[bank.best] + RETIRED):
        return -1
    clone(bank, k, bank.best, weight)
    bank.learns[k] = 1.0
    return k


@kernel
def normalise(bank: Bank) -> float:
    """Make the weights sum to 1 and find the best. Returns the logarithm of their former sum."""
    weight, top = bank.weight, -math.inf
    for k in range(MEMBERS):
        if weight[k] > top:
            bank.best, top = k, weight[k]
    rest = 0.0
    for k in range(MEMBERS):
        if k != bank.best and weight[k] > top - 12.0:
            rest += math.exp(weight[k] - top)
    total = top + math.log(1.0 + rest)
    for k in range(MEMBERS):
        alive = weight[k] - total > RETIRED
        weight[k] = weight[k] - total if alive else 1e6 * RETIRED
    return total


@kernel
def move_origin(bank: Bank, k: int, shift: Array, mean: bool, covariance: bool) -> None:
    """Rewrite member k's mean or covariance, or both, for the regressor z − shift."""
    theta, C, last = bank.theta[k], bank.C[k], bank.layout.constant
    moved, gain = bank.error[k], bank.gain[k]
    if mean:
        mx.combine_rows(moved, shift, theta)
        for i in range(bank.layout.n):
            theta[last, i] += moved[i]
    if covariance:
        mx.combine_rows(gain, shift, C)
        C[last, last] += 2.0 * gain[last] + mx.dot(gain, shift)
        for j in range(last):
            C[j, last] = C[last, j] = C[last, j] + gain[j]


@kernel
def blend(bank: Bank, theta: Array, C: Array, share: Array) -> float:
    """The mean `theta` (d, n) and covariance of the weighted members. Returns the noise level.

    Column i of Θ has covariance share[i] · C, which includes the members' disagreement.
    """
    n, best, total, level = bank.layout.n, bank.best, 0.0, 0.0
    mx.clear(theta)
    mx.clear(C)
    weights, lowest = bank.blend_weight, bank.weight[best] + bank.beliefs.blend_odds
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
