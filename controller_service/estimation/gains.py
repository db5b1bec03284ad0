"""A change in the actuators alone: each one's effect keeps its direction and takes a factor.

With m unknowns in place of n·m, one sample is often enough to find a weak or reversed actuator.
"""

import math

from controller_service.estimation.bank import Bank, enter, log_likelihood
from controller_service.estimation.drift import input_power, state_power
from controller_service.estimation.regressor import Layout
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Matrix, Workspace

_NONE = -1


class GainFit(Workspace):
    """Scratch. Row a of `effects` is actuator a's part of the prediction, and row m the error,
    both in standard deviations."""

    effects: Matrix
    normal: Matrix
    solution: Matrix

    def __init__(self, layout: Layout) -> None:
        n, m = layout.n, layout.m
        self.effects, self.normal = mx.zeros(m + 1, n), mx.zeros(m, m)
        self.solution = mx.zeros(m, m + 1)


@kernel
def offer_gains(bank: Bank, fit: GainFit, prior_weight: float) -> None:
    """Offer that the gains have moved anywhere, and that the likeliest actuator has reversed."""
    beliefs, layout, best, effects = bank.beliefs, bank.layout, bank.best, fit.effects
    m = layout.m
    mx.clear(effects)
    for i in range(layout.n):
        whiten = 1.0 / math.sqrt(bank.noise[best, i] * bank.spread[best])
        effects[m, i] = whiten * bank.error[best, i]
        for j in range(layout.n, layout.constant):
            effects[j - layout.n, i] += whiten * bank.theta[best, j, i] * bank.z[j]
    _offer(bank, fit, prior_weight + beliefs.gain_odds, beliefs.gain_change, _NONE, 0.0)
    flipped, most = _NONE, 0.0
    for a in range(m):
        explained = -mx.dot(effects[a], effects[m]) - mx.dot(effects[a], effects[a])
        if explained > most:
            flipped, most = a, explained
    if flipped == _NONE:
        return
    for i in range(layout.n):
        effects[m, i] += 2.0 * effects[flipped, i]
    weight = prior_weight + beliefs.reversal_odds
    _offer(bank, fit, weight, beliefs.reversal_change, flipped, 0.0)
    weight += beliefs.reversal_with_A_odds
    A = beliefs.A_change**2 * state_power(bank, best)
    _offer(bank, fit, weight, beliefs.reversal_change, flipped, A)


@kernel
def _offer(bank: Bank, fit: GainFit, weight: float, std: float, flipped: int, A: float) -> None:
    """Factors drawn from N(±1, std²), with A's variances reopened by `A`."""
    layout, best, effects, solution = bank.layout, bank.best, fit.effects, fit.solution
    m, spread = layout.m, bank.spread[best]
    widened = spread
    for j in range(layout.n):
        widened += A * bank.z[j] ** 2 / bank.level[best]
    narrowing = spread / widened
    mx.clear(solution)
    for a in range(m):
        for b in range(m):
            fit.normal[a, b] = narrowing * std**2 * mx.dot(effects[a], effects[b]) + (a == b)
        solution[a, a], solution[a, m] = 1.0, narrowing * std**2 * mx.dot(effects[a], effects[m])
    determinant = mx.solve(fit.normal, solution, m)
    left = mx.dot(effects[m], effects[m])
    for a in range(m):
        left -= solution[a, m] * mx.dot(effects[a], effects[m])
    likelihood = log_likelihood(bank, best, max(left, 0.0) * spread, widened)
    k = enter(bank, weight + likelihood - 0.5 * math.log(determinant))
    if k < 0:
        return
    for j in range(layout.n):
        bank.C[k, j, j] += A / bank.level[k]
    for j in range(layout.n, layout.constant):
        a = j - layout.n
        doubt = bank.beliefs.gain_doubt * std**2 * solution[a, a]
        bank.C[k, j, j] += doubt * input_power(bank, best, j) / bank.level[k]
        for i in range(layout.n):
            bank.theta[k, j, i] *= solution[a, m] + (-1.0 if a == flipped else 1.0)
    bank.learns[k] = 0.0
    bank.changed_at[k] = bank.samples
