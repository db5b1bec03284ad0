"""The search for each state's order, dead times and smoothing.

A challenger is fitted afresh to the recent blocks. It replaces the fit in use if it would have
predicted them better, the price of learning its own coefficients included.
"""

import math

import numpy as np

from controller_service.lag import fit as lag
from controller_service.lag.fit import COUPLED, DELAYS, ORDER, RESTED, SMOOTHING, TAPS, LagFit
from controller_service.lag.history import History, completed, oldest
from controller_service.lag.sensors import Sensors, block_variance
from controller_service.lag.tunables import LagTunables
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.randomness import Generator, uniform
from controller_service.numerics.workspace import Matrix, Workspace

_MAX_SMOOTHING = 10
_SEARCHED_TERMS = 3
# A challenger that has fallen this far behind is not fitted to the end.
_HOPELESS = -60.0


class StructureSearch(Workspace):
    history: History
    sensors: Sensors
    generator: Generator
    trial: LagFit
    most_order: int
    most_delay: int
    direction: Matrix
    restless: int
    KEPT = ("generator", "restless")

    def __init__(
        self,
        history: History,
        sensors: Sensors,
        generator: Generator,
        trial: LagFit,
        most_order: int,
        most_delay: int,
    ) -> None:
        self.history, self.sensors, self.generator, self.trial = history, sensors, generator, trial
        self.most_order, self.most_delay = min(most_order, _SEARCHED_TERMS), most_delay
        self.direction = np.zeros((trial.n, trial.m))


@kernel
def refit(search: StructureSearch, fit: LagFit, rung: int, start: int, rival: LagFit) -> float:
    """Fit `fit`'s structure afresh from block `start`. Returns its lead over `rival`."""
    sensors, history = search.sensors, search.history
    first = max(start, oldest(history, rung) + 1)
    if first > 0:
        fit.structure[RESTED] = lag.MOVING
    elif fit.structure[RESTED] == lag.AT_REST and search.restless:
        fit.structure[RESTED] = lag.TAKEN_OVER
    lag.set_prior(fit, block_variance(sensors, fit.row, 1 << rung))
    lag.attach(fit, history, rung, first, block_variance(sensors, fit.row, 1))
    if fit.structure[RESTED] == lag.AT_REST:
        lag.covariance(fit)[0, 0] = fit.transient
    return lag.catch_up(fit, history, rung, rival.scores, _HOPELESS)


@kernel
def simplest(fit: LagFit) -> None:
    """Give `fit` the structure of one lag without dead time."""
    for place in range(len(fit.structure)):
        fit.structure[place] = 0.0
    fit.structure[ORDER] = fit.structure[TAPS] = fit.structure[SMOOTHING] = 1.0


@kernel
def refit_at(search: StructureSearch, out: LagFit, fit: LagFit, old: int, rung: int) -> None:
    """Fit afresh on another rung than the `old`, with the same times in ticks."""
    out.row = fit.row
    mx.copy_vector(out.structure, fit.structure)
    out.structure[SMOOTHING] -= 2 * (rung - old)
    for place in range(DELAYS, len(out.structure)):
        out.structure[place] = max((out.structure[place] + 0.5) * 2.0 ** (old - rung) - 0.5, 0.0)
    bound_structure(search, out.structure)
    refit(search, out, rung, (fit.start << old) >> rung, out)


@kernel
def challenge(search: StructureSearch, fit: LagFit, rung: int) -> bool:
    """Try one neighbour of `fit`. Returns whether it has taken `fit`'s place."""
    trial, tunables, count = search.trial, fit.tunables, completed(search.history, rung)
    trial.row = fit.row
    mx.copy_vector(trial.structure, fit.structure)
    start, kind = fit.start, _draw(search, 8)
    if kind == 0 and fit.surprised_at > start:
        start = fit.surprised_at
    elif kind == 1 and count - start > 32:
        start = max(start, count - (16 << _draw(search, 4)))
    else:
        _mutate(search, count - start)
    if _draw(search, 8) == 0:
        _simplify(search)
    while _draw(search, 2):
        _mutate(search, count - start)
    lead = refit(search, trial, rung, start, fit)
    lead += _plausibility(search, trial) - _plausibility(search, fit)
    if trial.start <= fit.start:
        lead += _overcharge(trial) - _overcharge(fit)
    elif lag.is_as_certain(trial, fit):
        # Data that only the fit in use has seen are not given up lightly.
        lead -= tunables.restart_odds
    else:
        return False
    for j in range(fit.m):
        if lag.evidence(fit, j) > tunables.significance:
            # A direction that has been acted on is not given up for a hair's breadth either.
            effects = fit.theta[lag.input_index(fit, j)], trial.theta[lag.input_index(trial, j)]
            lead -= 0.5 * tunables.restart_odds * (effects[0] * effects[1] < 0.0)
    if not (lead > 0.0 and trial.next == fit.next):
        return False
    lag.copy_fit(fit, trial)
    return True


@kernel
def _plausibility(search: StructureSearch, fit: LagFit) -> float:
    """The log-odds of a fit before any data. Most rigs are stable, and as the hint says."""
    own, odds, C = lag.state_index(fit, fit.row), 0.0, lag.covariance(fit)
    for place in range(own, own + int(fit.structure[ORDER])):
        if fit.theta[place] > math.sqrt(abs(C[place, place])):
            odds = -fit.tunables.t3
    for j in range(fit.m):
        odds -= fit.tunables.t6 * math.log(1.0 + fit.structure[DELAYS + j])
        if search.direction[fit.row, j] * fit.theta[lag.input_index(fit, j)] < 0.0:
            odds -= fit.tunables.restart_odds
    odds += fit.tunables.t22 * fit.structure[COUPLED] * (fit.n > fit.m)
    odds += fit.tunables.t23 * min(fit.structure[SMOOTHING], 5.0)
    return odds - fit.tunables.t12 * fit.structure[ORDER] - fit.tunables.t13 * fit.structure[TAPS]


@kernel
def _overcharge(fit: LagFit) -> float:
    """What the gains' wide prior cost beyond a prior of their own size, since any size may be.

    Without it, a dead time so long that the input has not yet arrived would learn for free.
    """
    odds = 0.0
    for j in range(fit.m):
        place = lag.input_index(fit, j)
        size = fit.theta[place] ** 2 + abs(lag.covariance(fit)[place, place])
        odds += 0.5 * math.log(fit.tunables.gain_std**2 / size)
    return odds


@kernel
def _simplify(search: StructureSearch) -> None:
    structure = search.trial.structure
    structure[ORDER], structure[TAPS] = 1 + _draw(search, 2), 1 + _draw(search, 2)
    structure[COUPLED], structure[SMOOTHING] = (
        _draw(search, 2) * (search.trial.n > 1),
        _draw(search, 8),
    )
    for place in range(DELAYS, len(structure)):
        structure[place] = _draw(search, 2) * _draw(search, int(structure[place]) + 3)
    bound_structure(search, structure)


@kernel
def _mutate(search: StructureSearch, blocks: int) -> None:
    structure, m = search.trial.structure, search.trial.m
    delay, step = DELAYS + _draw(search, m), 2 * _draw(search, 2) - 1
    kind = _draw(search, 8)
    if kind <= 1:
        # More terms explain part of what looked like dead time.
        structure[kind] += step
        shorter = step * 2.0 * uniform(search.generator) ** 2
        for j in range(m):
            structure[DELAYS + j] -= shorter
    elif kind <= 3:
        structure[SMOOTHING] += step * (1 + _draw(search, 2))
    elif kind == 4:
        if search.trial.n > 1 and step > 0:
            structure[COUPLED] = 1.0 - structure[COUPLED]
        else:
            structure[RESTED] = (structure[RESTED] + 1 + _draw(search, 2)) % 3
    elif kind == 5:
        structure[delay] = _draw(search, min(blocks, search.most_delay) + 1)
    else:
        structure[delay] += step * math.exp2(3.0 * abs(uniform(search.generator)) - 2.0)
    bound_structure(search, structure)


@kernel
def bound_structure(search: StructureSearch, structure: lag.Array) -> None:
    structure[ORDER] = min(max(structure[ORDER], 1), search.most_order)
    structure[TAPS] = min(max(structure[TAPS], 1), _SEARCHED_TERMS)
    structure[SMOOTHING] = min(max(structure[SMOOTHING], 0), _MAX_SMOOTHING)
    for place in range(DELAYS, len(structure)):
        structure[place] = min(max(structure[place], 0), search.most_delay)


@kernel
def _draw(search: StructureSearch, count: int) -> int:
    """A whole number from 0 up to, but not including, `count`."""
    return int(0.5 * (uniform(search.generator) + 1.0) * count)
