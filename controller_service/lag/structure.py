"""The search for each state's order, dead times and smoothing.

A challenger is fitted afresh to the recent blocks. It replaces the fit in use if it would have
predicted them better, the price of learning its own coefficients included.
"""

from controller_service.lag import fit as lag
from controller_service.lag.fit import COUPLED, DELAYS, ORDER, RESTED, SMOOTHING, TAPS, LagFit
from controller_service.lag.history import History, completed, oldest
from controller_service.lag.sensors import Sensors, block_variance
from controller_service.lag.tunables import LagTunables
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.randomness import Generator, uniform
from controller_service.numerics.workspace import Workspace

_MAX_SMOOTHING = 10
_SEARCHED_TERMS = 3


class StructureSearch(Workspace):
    history: History
    sensors: Sensors
    generator: Generator
    trial: LagFit
    most_order: int
    most_delay: int
    restarts: int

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


@kernel
def refit(search: StructureSearch, fit: LagFit, rung: int, start: int, rival: LagFit) -> float:
    """Fit `fit`'s structure afresh from block `start`. Returns its lead over `rival`."""
    sensors, history = search.sensors, search.history
    start = max(start, oldest(history, rung) + 1)
    lag.set_prior(fit, block_variance(sensors, fit.row, 1 << rung))
    lag.attach(fit, history, rung, start, sensors.variance[fit.row])
    if fit.structure[RESTED]:
        lag.covariance(fit)[0, 0] = sensors.variance[fit.row]
    return lag.catch_up(fit, history, rung, rival.scores)


@kernel
def challenge(search: StructureSearch, fit: LagFit, rung: int) -> bool:
    """Try one neighbour of `fit`. Returns whether it has taken `fit`'s place."""
    trial, tunables = search.trial, fit.tunables
    trial.row = fit.row
    mx.copy_vector(trial.structure, fit.structure)
    start = fit.start
    if search.restarts and fit.surprised_at > start and _draw(search, 4) == 0:
        start, trial.structure[RESTED] = fit.surprised_at, 0.0
    else:
        _mutate(search, completed(search.history, rung) - start)
    while _draw(search, 2):
        _mutate(search, completed(search.history, rung) - start)
    lead = refit(search, trial, rung, start, fit)
    lead += _plausibility(trial) - _plausibility(fit)
    # Data that only the fit in use has seen are not given up lightly.
    if trial.start > fit.start:
        lead = lead - tunables.restart_odds if lag.has_answered(trial) else 0.0
    if not (lead > 0.0 and trial.next == fit.next):
        return False
    lag.copy_fit(fit, trial)
    return True


@kernel
def _plausibility(fit: LagFit) -> float:
    """The log-odds of a structure before any data. Most rigs are stable."""
    own, odds = lag.state_index(fit, fit.row), 0.0
    for k in range(int(fit.structure[ORDER])):
        if fit.theta[own + k] > 0.0 and fit.theta[own + k]**2 > lag.covariance(fit)[own+k, own+k]:
            odds = -fit.tunables.t3
    return odds


@kernel
def _mutate(search: StructureSearch, blocks: int) -> None:
    structure, m = search.trial.structure, search.trial.m
    delay, step = DELAYS + _draw(search, m), 2 * _draw(search, 2) - 1
    kind = _draw(search, 8)
    if kind <= 1:
        # More terms explain part of what looked like dead time.
        structure[kind] += step
        shorter = step * _draw(search, 3)
        for j in range(m):
            structure[DELAYS + j] -= shorter
    elif kind <= 3:
        structure[SMOOTHING] += step * (1 + _draw(search, 2))
    elif kind == 4:
        flag = COUPLED if search.trial.n > 1 and step > 0 else RESTED
        structure[flag] = 1.0 - structure[flag]
    elif kind == 5:
        structure[delay] = _draw(search, min(blocks, search.most_delay) + 1)
    else:
        structure[delay] += step * (1 + _draw(search, 2))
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
