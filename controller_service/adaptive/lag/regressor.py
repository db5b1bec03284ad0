"""Passing the history through a fit's lags, to make its regressor z."""

from controller_service.adaptive.lag import fit as lag
from controller_service.adaptive.lag.fit import LagFit
from controller_service.adaptive.lag.history import History, block, oldest
from controller_service.adaptive.lag.structure import (
    BEFORE,
    DELAYS,
    MAX_TERMS,
    ORDER,
    TAKEN_OVER,
    TAPS,
)
from controller_service.numerics.kernels import kernel, unrolled_kernel

# The lags have forgotten how they began after this many of their time constants.
_SETTLING = 4.0
_ARRIVED = 0.999


@kernel
def attach(fit: LagFit, history: History, level: int, start: int, centres: bool) -> None:
    """Make the lags ready for block `start`, by running them over the blocks before it."""
    n, omega = fit.n, lag.bandwidth(fit)
    first = max(start - 1 - settling_blocks(fit), oldest(history, level))
    for s in range(n + fit.width):
        delay = 0 if s < n else int(fit.structure[DELAYS + s - n])
        value = block(history, level, first - delay)[s]
        fit.centre[s] = value if centres else fit.centre[s]
        rest_at(fit, s, value)
    # Leaving an unknown input is a load that arrives with the dead time.
    rest_at(fit, n + fit.width, 0.0 if fit.structure[BEFORE] == TAKEN_OVER else 1.0)
    for k in range(len(fit.z)):
        fit.z[k] = 0.0
    for index in range(first + 1, start):
        advance(fit, history, level, index, omega)


@kernel
def settling_blocks(fit: LagFit) -> int:
    return int(_SETTLING * fit.structure[ORDER] / lag.bandwidth(fit))


@kernel
def rest_at(fit: LagFit, s: int, value: float) -> None:
    for k in range(MAX_TERMS):
        fit.lags[s, k], fit.rates[s, k + 1] = value, 0.0
    fit.rates[s, 0] = value


@kernel
def has_full_load(fit: LagFit) -> bool:
    return fit.z[0] > _ARRIVED


@kernel
def advance(fit: LagFit, history: History, level: int, index: int, omega: float) -> float:
    """Take in one block and fill z. Returns σᵖx(t)."""
    z, rates, n, load, place = fit.z, fit.rates, fit.n, fit.n + fit.width, 1
    order, taps = int(fit.structure[ORDER]), int(fit.structure[TAPS])
    sample = block(history, level, index)
    if fit.structure[BEFORE] == TAKEN_OVER and index >= fit.structure[DELAYS]:
        _smooth(fit, load, 1.0, omega, order, 1)
    z[0] = rates[load, 0]
    for i in lag.states(fit):
        for k in range(order):
            z[place + k] = rates[i, k]
        z[place] -= fit.centre[i]
        _smooth(fit, i, sample[i], omega, order, order + 1)
        place += order
    for s in range(n, load):
        delay = fit.structure[DELAYS + s - n]
        newer = block(history, level, index - int(delay))[s]
        older = block(history, level, index - int(delay) - 1)[s]
        _smooth(fit, s, newer + (delay - int(delay)) * (older - newer), omega, order, taps)
        for k in range(taps):
            z[place + k] = rates[s, k]
        z[place] -= fit.centre[s]
        place += taps
    fit.transient *= 1.0 - omega / order
    return rates[fit.row, order]


@unrolled_kernel
def _smooth(fit: LagFit, s: int, value: float, omega: float, order: int, terms: int) -> None:
    lags, rates, per_omega = fit.lags[s], fit.rates[s], 1.0 / omega
    for k in range(order):
        value = lags[k] = lags[k] + omega * (value - lags[k])
    for k in range(terms):
        rates[k], value = value, (value - rates[k]) * per_omega
