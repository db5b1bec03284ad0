"""Abrupt change: when a sample surprises the best member, rival explanations join the bank.

Each rival is a copy of the best member, restarted in the part that it blames: the covariance is
reopened and the mean is kept. The samples that follow decide between them.
"""

from controller_service.estimation.bank import (
    Bank,
    enter,
    log_likelihood,
    predict,
    settle_noise,
)
from controller_service.estimation.drift import input_power, state_power
from controller_service.estimation.gains import GainFit, offer_gains
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel

# In squared standard deviations per state.
_STRONG_SURPRISE, _LOW_SURPRISE, _NO_SURPRISE = 5.0, 0.1, 0.01
# Reopens B as for an unknown plant, which is how an actuator that was dead can come to life.
_ANEW = -1.0


@kernel
def offer_changes(bank: Bank, fit: GainFit, prior_weight: float) -> None:
    """Add the rivals that explain the sample at hand better than the best member does.

    `prior_weight` is the best member's log-weight before this sample.
    """
    beliefs, best = bank.beliefs, bank.best
    surprise = bank.surprise[best] / (bank.layout.n * bank.spread[best])
    if surprise < beliefs.mild_surprise:
        return
    offer_gains(bank, fit, prior_weight)
    A, B = beliefs.A_change**2 * state_power(bank, best), beliefs.B_change**2
    _offer_restart(bank, prior_weight, beliefs.B_odds, 0.0, B, 0.0)
    _offer_restart(bank, prior_weight, beliefs.A_odds, A, 0.0, 0.0)
    _offer_restart(bank, prior_weight, beliefs.dynamics_odds, A, B, 0.0)
    offset = surprise * bank.spread[best] * bank.level[best]
    _offer_restart(bank, prior_weight, beliefs.load_odds, 0.0, 0.0, offset)
    if surprise > _STRONG_SURPRISE:
        A += beliefs.A_std**2
        for other_offset in (0.0, offset):
            _offer_restart(bank, prior_weight, beliefs.everything_odds, A, _ANEW, other_offset)
        _offer_outlier(bank, prior_weight + beliefs.outlier_odds, surprise)


@kernel
def offer_noise_level(bank: Bank, prior_weight: float) -> None:
    """Add a member with the noise level of this sample, if that is far from the best one's."""
    best = bank.best
    surprise = bank.surprise[best] / (bank.layout.n * bank.spread[best])
    # A level that rests on few samples may have come from a single push.
    recent = bank.noise_samples[best] < bank.beliefs.recent_noise_samples < bank.samples
    if (_LOW_SURPRISE if recent else _NO_SURPRISE) < surprise < _STRONG_SURPRISE:
        return
    factor = max(surprise, _NO_SURPRISE if recent else _LOW_SURPRISE)
    if recent and factor < 1.0:
        prior_weight += bank.beliefs.recent_noise_odds
    if factor < 1.0 and bank.level[best] * factor < bank.noise_floor[0]:
        return
    likelihood = log_likelihood(bank, best, bank.surprise[best], factor * bank.spread[best])
    k = enter(bank, prior_weight + bank.beliefs.noise_odds + likelihood)
    if k >= 0:
        for i in range(bank.layout.n):
            bank.noise[k, i] *= factor
        # New noise does not make old knowledge worse, while less noise was probably always so.
        mx.scale(bank.C[k], min(1.0, 1.0 / factor), bank.C[k])
        bank.noise_samples[k] = bank.beliefs.noise_guess_samples
        settle_noise(bank, k)
        predict(bank, k)


@kernel
def _offer_restart(
    bank: Bank, prior_weight: float, odds: float, A: float, B: float, offset: float
) -> None:
    """Reopen the variances of A by `A`, of B by `B` times its own square, and of the offset."""
    best, d = bank.best, bank.layout.d
    spread = bank.spread[best]
    for j in range(d):
        spread += _reopening(bank, j, A, B, offset) * bank.z[j] ** 2
    likelihood = log_likelihood(bank, best, bank.surprise[best], spread)
    if likelihood <= log_likelihood(bank, best, bank.surprise[best], bank.spread[best]):
        return
    k = enter(bank, prior_weight + odds + likelihood)
    if k >= 0:
        for j in range(d):
            bank.C[k, j, j] += _reopening(bank, j, A, B, offset)
        bank.changed_at[k] = bank.samples
        predict(bank, k)


@kernel
def _reopening(bank: Bank, j: int, A: float, B: float, offset: float) -> float:
    layout, best = bank.layout, bank.best
    if j < layout.n:
        variance = A
    elif j == layout.constant:
        variance = offset
    else:
        power = input_power(bank, best, j)
        variance = power + bank.beliefs.B_std**2 if B == _ANEW else B * power
    return variance / bank.level[best]


@kernel
def _offer_outlier(bank: Bank, weight: float, surprise: float) -> None:
    """A push or a glitch: the plant is as it was, and this sample is not to be learned."""
    best = bank.best
    spread = surprise * bank.spread[best]
    k = enter(bank, weight + log_likelihood(bank, best, bank.surprise[best], spread))
    if k >= 0:
        bank.learns[k] = 0.0
        bank.outlier_at[k] = bank.samples
