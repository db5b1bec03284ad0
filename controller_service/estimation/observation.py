"""One sample's way through a bank: predict, weigh, offer rivals, learn."""

import math

from controller_service.estimation.bank import (
    MEMBERS,
    RETIRED,
    Bank,
    learn,
    log_likelihood,
    normalise,
    predict,
)
from controller_service.estimation.changes import offer_changes, offer_noise_level
from controller_service.estimation.drift import drift, offer_drift_rates
from controller_service.estimation.gains import GainFit
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel

# Predicting across a discarded reading spans two steps of noise.
_TWO_STEP_SPREAD = 3.0
_MIN_CHANGE_RATE = 0.1
_TRIM_RATE = 0.04
_CONFIRMING_SAMPLES, _CONFIRMING_WEIGHT = 2, 0.995


@kernel
def observe(bank: Bank, fit: GainFit, detect_changes: bool, changes: float) -> tuple[float, bool]:
    """Learn from bank.z and bank.y. `changes` counts those detected so far.

    Returns the sample's log-likelihood, and whether the reading before it was a glitch. If so,
    `last_error` is still the size of that glitch.
    """
    beliefs = bank.beliefs
    bank.samples += 1
    bank.freedom = min(beliefs.first_freedom + 0.5 * bank.samples, beliefs.max_freedom)
    offer_drift_rates(bank)
    parent, glitched = bank.best, -1
    prior_weight = bank.weight[parent]
    density, total = -math.inf, 0.0
    for k in range(MEMBERS):
        bank.learns[k] = bank.weight[k] > RETIRED
        if bank.learns[k]:
            drift(bank, k)
            predict(bank, k)
            likelihood = log_likelihood(bank, k, bank.surprise[k], bank.spread[k])
            spread = 1.0 + abs(mx.dot(bank.z, bank.gain[k]))
            term = bank.weight[k] + log_likelihood(bank, k, bank.surprise[k], spread)
            density = max(density, term) + math.log1p(math.exp(-abs(density - term)))
            total += math.exp(bank.weight[k])
            if bank.outlier_at[k] == bank.samples - 1 > 0:
                if_glitch = _likelihood_after_glitch(bank, k)
                if if_glitch > likelihood:
                    likelihood, glitched, bank.learns[k] = if_glitch, k, 0.0
            bank.weight[k] += likelihood
    n, freedom = bank.layout.n, bank.freedom
    density += math.lgamma(0.5 * (freedom + n)) - math.lgamma(0.5 * freedom)
    bank.log_density = density - math.log(total) - 0.5 * n * math.log(freedom * math.pi)
    if parent != glitched:
        offer_noise_level(bank, prior_weight)
        if detect_changes:
            rate = (1.0 + beliefs.change_lesson * changes) / (
                1.0 + bank.samples / beliefs.calm_samples
            )
            offer_changes(bank, fit, prior_weight + math.log(max(rate, _MIN_CHANGE_RATE)))
    evidence = normalise(bank)
    was_glitch = bank.best == glitched and bank.outlier_at[glitched] == bank.samples - 1
    if not was_glitch:
        mx.copy_vector(bank.last_error, bank.error[parent])
    for k in range(MEMBERS):
        if bank.learns[k] and bank.weight[k] > RETIRED:
            learn(bank, k)
    return evidence, was_glitch


@kernel
def _likelihood_after_glitch(bank: Bank, k: int) -> float:
    """How well member k explains this sample if the last reading was off by `last_error`."""
    n, theta, surprise = bank.layout.n, bank.theta[k], 0.0
    for i in range(n):
        error = bank.error[k, i] + bank.last_error[i]
        for j in range(n):
            error += theta[j, i] * bank.last_error[j]
        surprise += error**2 / bank.noise[k, i]
    return log_likelihood(bank, k, surprise, _TWO_STEP_SPREAD * bank.spread[k])


@kernel
def changed_since(bank: Bank, sample: int) -> bool:
    """Whether the bank is now sure that the plant changed after that sample."""
    if not sample < bank.changed_at[bank.best] <= bank.samples - _CONFIRMING_SAMPLES:
        return False
    weight = 0.0
    for k in range(MEMBERS):
        if bank.changed_at[k] > sample:
            weight += math.exp(bank.weight[k])
    return weight > _CONFIRMING_WEIGHT


@kernel
def trim_offsets(bank: Bank) -> None:
    """Learn only the offset from bank.z and bank.y.

    A reading that flickers between two steps looks like a plant that forgets its state at once.
    """
    for k in range(MEMBERS):
        if bank.weight[k] > RETIRED:
            predict(bank, k)
            for i in range(bank.layout.n):
                bank.theta[k, bank.layout.constant, i] += _TRIM_RATE * bank.error[k, i]
