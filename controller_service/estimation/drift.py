"""Gradual change: the bank keeps one member for each rate of drift, and the data choose."""

from controller_service.estimation.bank import MEMBERS, RETIRED, Bank, clone, weakest
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel

STILL, LOAD, SLOW, MEDIUM, FAST = range(5)
# A rate's member is replaced once it has fallen this far, in log-weight, behind a fresh copy.
_PATIENCE = 1.0
# Changes are relative to what is there, but what is zero may change too.
_MIN_POWER = 3e-4


@kernel
def offer_drift_rates(bank: Bank) -> None:
    """Copy the best member to each other rate whose own member has fallen behind."""
    best = bank.best
    weight = bank.weight[best] + bank.beliefs.drift_odds
    for rate in range(FAST + 1):
        if rate == bank.drift[best]:
            continue
        place, held = -1, RETIRED
        for k in range(MEMBERS):
            if bank.drift[k] == rate and bank.weight[k] > held:
                place, held = k, bank.weight[k]
        if place < 0:
            place = weakest(bank)
        if bank.weight[place] < weight - _PATIENCE:
            clone(bank, place, best, weight)
            bank.drift[place] = rate
            if rate == LOAD:
                last = bank.layout.constant
                bank.C[place, last, last] += bank.beliefs.small_load


@kernel
def drift(bank: Bank, k: int) -> None:
    """Widen member k's covariance by one tick of drift, never beyond what it began with."""
    beliefs, layout, C, rate = bank.beliefs, bank.layout, bank.C[k], bank.drift[k]
    last, level = layout.constant, bank.level[k]
    if rate == STILL:
        # Integral action. In a slow plant a steady error hardly shows in any one prediction.
        if bank.holds_set_point:
            C[last, last] += beliefs.still_load_drift
        return
    if C[last, last] * level < beliefs.offset_std**2:
        C[last, last] += beliefs.load_drift * (1.0 if rate <= SLOW else beliefs.load_drift_share)
    if rate == LOAD:
        return
    step = beliefs.medium_drift if rate == MEDIUM else beliefs.fast_drift
    step = beliefs.slow_drift if rate == SLOW else step
    power = state_power(bank, k)
    for j in range(layout.n):
        if C[j, j] * level < power:
            C[j, j] += min(beliefs.A_drift_share * step * power / level, beliefs.max_drift)
    for j in range(layout.n, last):
        power = input_power(bank, k, j)
        if C[j, j] * level < power:
            C[j, j] += min(step * power / level, beliefs.max_drift)


@kernel
def state_power(bank: Bank, k: int) -> float:
    """The mean square entry of A − I, as member k sees it. It is small in a slow plant."""
    n, power = bank.layout.n, 0.0
    for j in range(n):
        power += mx.dot(bank.theta[k, j], bank.theta[k, j])
    return power / n**2 + _MIN_POWER


@kernel
def input_power(bank: Bank, k: int, j: int) -> float:
    """The mean square effect on a state of the input at z[j], as member k sees it."""
    return mx.dot(bank.theta[k, j], bank.theta[k, j]) / bank.layout.n + _MIN_POWER
