"""One sample's way through a bank: predict, weigh, offer rivals, update."""

import math

from controller_service.adaptive.state.bank import (
    MEMBERS,
    RETIRED,
    VACANT,
    Bank,
    log_likelihood,
    log_total,
    normalise,
    predict,
    update,
)
from controller_service.adaptive.state.changes import offer_changes, offer_noise
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel

# Predicting across a discarded reading spans two steps of noise.
_TWO_STEP_SPREAD = 2.0
# A glitch spoils two samples, so it takes two more than the first to rule one out.
_CONFIRMING_SAMPLES = 2
# The probability above which the best member alone decides what a search would find.
_CLEAR_LEAD = 0.9


@kernel
def observe(bank: Bank, detect_changes: bool) -> bool:
    """Learn from bank.z and bank.y. Returns whether the reading before this one was a glitch.

    If so, `last_error` is still the size of that glitch.
    """
    bank.samples += 1
    n, freedom = bank.n, bank.tunables.memory
    _retire_equals(bank)
    parent, glitched = bank.best, -1
    prior = bank.weight[parent]
    for k in range(MEMBERS):
        bank.learns[k] = bank.weight[k] > RETIRED
        if bank.learns[k]:
            predict(bank, k)
            likelihood = bank.likelihood[k]
            if bank.outlier_at[k] == bank.samples - 1 > 0:
                if_glitch = _likelihood_after_glitch(bank, k)
                if if_glitch > likelihood:
                    likelihood, glitched, bank.learns[k] = if_glitch, k, 0.0
            bank.weight[k] += likelihood
    constant = math.lgamma(0.5 * (freedom + n)) - math.lgamma(0.5 * freedom)
    bank.log_density = log_total(bank) + constant - 0.5 * n * math.log(freedom * math.pi)
    if parent != glitched:
        offer_noise(bank, prior)
        if detect_changes:
            offer_changes(bank, prior)
    normalise(bank)
    was_glitch = bank.best == glitched and bank.outlier_at[glitched] == bank.samples - 1
    if not was_glitch:
        mx.copy_vector(bank.last_error, bank.error[parent])
    for k in range(MEMBERS):
        if bank.learns[k] and bank.weight[k] > RETIRED:
            update(bank, k)
    return was_glitch


@kernel
def _retire_equals(bank: Bank) -> None:
    """A rival that a full memory of samples has not told from the best member only costs time."""
    best, oldest, found = bank.best, bank.samples - bank.tunables.memory, False
    for k in range(MEMBERS if bank.joined_at[best] < oldest else 0):
        if k != best and bank.weight[k] > RETIRED and bank.joined_at[k] < oldest:
            bank.weight[k], found = VACANT, True
    if found:
        normalise(bank)


@kernel
def is_settled(bank: Bank) -> bool:
    """Whether one member has led for a full memory of samples, and by far."""
    age = bank.samples - bank.joined_at[bank.best]
    return age > bank.tunables.memory and bank.weight[bank.best] > math.log(_CLEAR_LEAD)


@kernel
def _likelihood_after_glitch(bank: Bank, k: int) -> float:
    """How well member k explains this sample if the last reading was off by `last_error`."""
    n, theta, surprise = bank.n, bank.theta[k], 0.0
    for i in range(n):
        error = bank.error[k, i] + bank.last_error[i]
        for j in range(bank.layout.inputs):
            error += theta[j, i] * bank.last_error[j % n]
        surprise += error**2 / bank.noise[k, i]
    return log_likelihood(bank, k, surprise, _TWO_STEP_SPREAD * bank.spread[k])


@kernel
def changed_since(bank: Bank, sample: int) -> bool:
    """Whether every member that is left holds that the plant changed after that sample."""
    # Later than this, members are retired for being equal, which is no evidence.
    sample = max(sample, bank.samples - int(bank.tunables.memory))
    if not sample < bank.changed_at[bank.best] <= bank.samples - _CONFIRMING_SAMPLES:
        return False
    denied = False
    for k in range(MEMBERS):
        denied |= bank.weight[k] > RETIRED and bank.changed_at[k] <= sample
    return not denied
