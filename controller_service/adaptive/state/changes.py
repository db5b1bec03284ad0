"""When a sample surprises the best member, rival explanations join the bank.

Each rival is a copy of that member, with the covariance reopened in the part that it blames. Its
weight is the event's probability times the sample's likelihood, and the samples that follow decide.
"""

import math

from controller_service.adaptive.state.bank import (
    PRECISION,
    Bank,
    branch,
    log_likelihood,
    predict,
    settle_noise,
)
from controller_service.adaptive.state.layout import ages
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel

_NO_ACTUATOR = -1
# Changes are offered from this mean squared error on, in variances. Below it they only cost time.
_SURPRISING = 2.0


@kernel
def offer_changes(bank: Bank, prior: float) -> None:
    """Offer changes of the plant. `prior` is the best member's log-weight before this sample.

    event                      probability    variance added to A    to B         to the offset
    actuator a has reversed    p_c            0                      0            0
    A has changed              p_c            σ_c²                   0            0
    both at once               p_u            σ_c²                   0            0
    B has changed              p_c            0                      B²           0
    the plant is another       p_u            σ_A²/n                 B² + σ_B²    0
    a load has come            p_u            0                      0            error²
    """
    tunables, best = bank.tunables, bank.best
    if bank.surprise[best] < _SURPRISING * bank.n * bank.spread[best]:
        return
    change = prior + math.log(tunables.change_rate)
    upset = prior + math.log(tunables.upset_rate)
    _reopen(bank, 0.0, 0.0, 0.0, 0.0)
    for a in range(bank.m):
        _offer(bank, change, a)
    _reopen(bank, tunables.change_std**2, 0.0, 0.0, 0.0)
    _offer(bank, change, _NO_ACTUATOR)
    for a in range(bank.m):
        _offer(bank, upset, a)
    _reopen(bank, 0.0, 1.0, 0.0, 0.0)
    _offer(bank, change, _NO_ACTUATOR)
    _reopen(bank, tunables.A_std**2 / bank.n, 1.0, tunables.B_std**2, 0.0)
    _offer(bank, upset, _NO_ACTUATOR)
    _reopen(bank, 0.0, 0.0, 0.0, mx.dot(bank.error[best], bank.error[best]) / bank.n)
    _offer(bank, upset, _NO_ACTUATOR)


@kernel
def _reopen(bank: Bank, A: float, B_share: float, B: float, offset: float) -> None:
    """Set `reopening` from variances. Each column of B also gets B_share of its mean square."""
    n, theta, per_noise = bank.n, bank.theta[bank.best], 1.0 / bank.level[bank.best]
    for j in range(bank.layout.inputs):
        bank.reopening[j] = A * per_noise
    for j in range(bank.layout.inputs, bank.layout.constant):
        bank.reopening[j] = (B + B_share * mx.dot(theta[j], theta[j]) / n) * per_noise
    bank.reopening[bank.layout.constant] = offset * per_noise


@kernel
def _offer(bank: Bank, weight: float, reversed_actuator: int) -> None:
    """Add a rival with `reopening` on its C, if it explains the sample better than its parent."""
    n, best, z = bank.n, bank.best, bank.z
    rows = ages(bank.layout, reversed_actuator) if reversed_actuator != _NO_ACTUATOR else range(0)
    # A reversal predicts as its parent would for the opposite input. Under feedback that input has
    # never been tried, so the spread is not the parent's either.
    spread, surprise = bank.spread[best], 0.0
    for row in rows:
        spread -= 4.0 * z[row] * bank.gain[best, row]
        for column in rows:
            spread += 4.0 * z[row] * bank.C[best, row, column] * z[column]
    for j in range(bank.d):
        spread += bank.reopening[j] * z[j] ** 2
    for i in range(n):
        error = bank.error[best, i]
        for row in rows:
            error += 2.0 * bank.theta[best, row, i] * z[row]
        surprise += error**2 / bank.noise[best, i]
    likelihood = log_likelihood(bank, best, surprise, spread)
    k = branch(bank, weight + likelihood) if likelihood > bank.likelihood[best] else -1
    if k < 0:
        return
    C = bank.C[k]
    for row in rows:
        for i in range(n):
            bank.theta[k, row, i] *= -1.0
        for j in range(bank.d):
            C[row, j] *= -1.0
            C[j, row] *= -1.0
    for j in range(bank.d):
        C[j, j] += bank.reopening[j]
    # An offset that comes with a new set-point is the model's own error, not a change.
    if not (bank.origin_moved and bank.reopening[bank.d - 1] > 0.0):
        bank.changed_at[k] = bank.samples
    predict(bank, k)


@kernel
def offer_noise(bank: Bank, prior: float) -> None:
    """Offer that the noise has taken this sample's level, and that the sample is an outlier."""
    tunables, best = bank.tunables, bank.best
    # One small error proves little, so the noise falls by at most ρ at a time.
    factor = max(bank.surprise[best] / (bank.n * bank.spread[best]), 1.0 / tunables.prior_ratio**2)
    likelihood = log_likelihood(bank, best, bank.surprise[best], factor * bank.spread[best])
    # Akaike's rule: a number fitted to the sample must gain more than 1.
    if likelihood < bank.likelihood[best] + 1.0 or factor * bank.level[best] < PRECISION**2:
        return
    weight = prior + math.log(tunables.upset_rate) + likelihood
    k = branch(bank, weight)
    if k >= 0:
        for i in range(bank.n):
            bank.noise[k, i] *= factor
        bank.noise_samples[k] = tunables.noise_samples
        settle_noise(bank, k)
        predict(bank, k)
    k = branch(bank, weight) if factor > 1.0 else -1
    if k >= 0:
        bank.learns[k] = 0.0
        bank.outlier_at[k] = bank.samples
