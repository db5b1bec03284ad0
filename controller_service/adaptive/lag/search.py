"""The search for each state's order, dead times and smoothing.

A challenger is fitted afresh to the recent blocks. It replaces the fit in use if it would have
predicted them better, the price of learning its own coefficients included. One that starts later
than the fit in use is a restart.
"""

import math

import numpy as np

from controller_service.adaptive.lag import fit as lag
from controller_service.adaptive.lag import structure as forms
from controller_service.adaptive.lag import update
from controller_service.adaptive.lag.fit import LagFit
from controller_service.adaptive.lag.history import BLOCKS, History, completed, oldest
from controller_service.adaptive.lag.sensors import Sensors, block_variance
from controller_service.adaptive.lag.structure import BEFORE, DELAYS, ORDER, TAPS, draw
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.randomness import Generator
from controller_service.numerics.workspace import Matrix, Workspace

# One challenger in this many restarts at the last surprise, one at random, and one is simplified.
_RARE = 8
# A random restart keeps this many blocks, doubled up to three times.
_LEAST_BLOCKS, _DOUBLINGS = 16, 4
# A challenger this far behind, in log-odds, is not fitted to the end.
_HOPELESS = -60.0
# A load has come through the lags after this many blocks, and twice their time.
_FIRST_BLOCKS = 4
# The log-odds against a direction that is known. They are more than a load can fake.
_KNOWN_ODDS = 30.0
# Small steps suggest a strong actuator: the prior of a gain widens by this power of their size.
_PRIOR_POWER = 0.7


class StructureSearch(Workspace):
    history: History
    sensors: Sensors
    generator: Generator
    trial: LagFit
    most_order: int
    most_delay: int
    # The user's hint (n, m), and whether the plant may not be taken to have rested at the start.
    direction: Matrix
    restless: int
    # The direction (n, m) that the law has been acting on, or 0.
    acted_on: Matrix
    # The direction (n, m) of each state's main input when it last held a set-point, or 0.
    known: Matrix
    # Whether the recent data hold enough for a fit to be restarted on them.
    restarts: int
    # The smallest step that an input is making, at most 1. A small one is for a strong actuator.
    unit: float = 1.0
    KEPT = ("generator", "restless", "restarts", "acted_on", "known", "unit")

    def __init__(
        self, history: History, sensors: Sensors, trial: LagFit, limits: tuple[int, int], seed: int
    ) -> None:
        self.history, self.sensors, self.trial = history, sensors, trial
        self.most_order, self.most_delay = limits
        self.generator = Generator(seed)
        self.direction, self.acted_on, self.known = np.zeros((3, trial.n, trial.m))


@kernel
def refit(search: StructureSearch, fit: LagFit, level: int, start: int, rival: LagFit) -> float:
    """Fit `fit`'s structure afresh from block `start`. Returns its lead over `rival`."""
    sensors, history, structure = search.sensors, search.history, fit.structure
    first = max(start, oldest(history, level) + 1)
    forms.bound(structure, search.most_order, search.most_delay)
    if first > 0:
        structure[BEFORE] = forms.MOVING
    elif structure[BEFORE] == forms.AT_REST and search.restless:
        structure[BEFORE] = forms.TAKEN_OVER
    fit.gain_std = fit.tunables.gain_std / search.unit**_PRIOR_POWER
    block_noise = block_variance(sensors, fit.row, 1 << level)
    update.restart(fit, history, level, first, block_noise, block_variance(sensors, fit.row, 1))
    return update.catch_up(fit, history, level, rival.scores, _HOPELESS)


@kernel
def refit_at(search: StructureSearch, out: LagFit, fit: LagFit, old: int, level: int) -> None:
    """Fit `fit`'s structure and data afresh on another level than the `old`. `out` may be `fit`."""
    out.row = fit.row
    mx.copy_vector(out.structure, fit.structure)
    forms.rescale(out.structure, level - old)
    refit(search, out, level, (fit.scored_from << old) >> level, out)


@kernel
def challenge(search: StructureSearch, fit: LagFit, level: int) -> None:
    """Try one neighbour of `fit`, and let it take `fit`'s place if it is better."""
    trial, odds = search.trial, fit.tunables.restart_odds
    lead = refit(search, trial, level, _propose(search, fit, level), fit)
    lead += _plausibility(search, trial) - _plausibility(search, fit)
    if trial.start <= fit.start:
        lead += _overcharge(trial) - _overcharge(fit)
    elif fit.start < 0 and fit.surprised_at == fit.scored_from:
        # A model that was handed in stands until it is surprised.
        return
    elif search.restarts and lag.may_replace(trial, fit):
        # Data that only the fit in use has seen are not given up lightly, least of all better data.
        if 2.0 * lag.best_evidence(trial) < lag.best_evidence(fit):
            odds *= lag.CERTAIN
        lead -= odds + _lead_until_surprise(trial, fit)
    else:
        return
    if lead > 0.0 and trial.next == fit.next:
        lag.copy_fit(fit, trial)


@kernel
def _lead_until_surprise(trial: LagFit, fit: LagFit) -> float:
    """What the trial gained up to the first blocks of `fit`'s last surprise, which does not count:
    a fit that knows little explains any load better than one that knows the plant."""
    if not lag.is_significant(fit):
        return 0.0
    last = fit.surprised_at + _FIRST_BLOCKS + int(2.0 * fit.structure[ORDER] / lag.bandwidth(fit))
    lead = 0.0
    for index in range(trial.start, min(last, trial.next)):
        lead += trial.scores[index & (BLOCKS - 1)] - fit.scores[index & (BLOCKS - 1)]
    return max(lead, 0.0)


@kernel
def _propose(search: StructureSearch, fit: LagFit, level: int) -> int:
    """Give the trial a structure near `fit`'s. Returns the block from which to fit it."""
    generator, structure, couples = search.generator, search.trial.structure, fit.n > 1
    count, start, kind = completed(search.history, level), fit.scored_from, draw(generator, _RARE)
    search.trial.row = fit.row
    mx.copy_vector(structure, fit.structure)
    if kind == 0:
        start = fit.surprised_at
    elif kind == 1 and count - start > 2 * _LEAST_BLOCKS:
        start = max(start, count - (_LEAST_BLOCKS << draw(generator, _DOUBLINGS)))
    if draw(generator, _RARE) == 0:
        forms.simplify(structure, generator, couples)
    again = start == fit.scored_from or draw(generator, 2) == 1
    while again:
        forms.mutate(structure, generator, couples, min(count - start, search.most_delay))
        again = draw(generator, 2) == 1
    return start


@kernel
def _plausibility(search: StructureSearch, fit: LagFit) -> float:
    """The log-odds of a fit before any data: few terms, stable, and in the direction that is
    hinted or acted on. Any octave of dead time is as likely as another."""
    tunables, structure, C = fit.tunables, fit.structure, lag.covariance(fit)
    own, unstable = lag.state_index(fit, fit.row), False
    for place in range(own, own + int(structure[ORDER])):
        unstable |= fit.theta[place] > math.sqrt(abs(C[place, place]))
    odds = -tunables.term_odds * (structure[ORDER] + structure[TAPS] + unstable)
    for j in range(fit.width):
        odds -= math.log(1.0 + structure[DELAYS + j])
    for j in range(fit.m):
        if search.direction[fit.row, j] * lag.effect(fit, j) < 0.0:
            odds -= tunables.restart_odds
        if search.acted_on[fit.row, j] * lag.effect(fit, j) < -lag.effect_std(fit, j):
            odds -= 0.5 * tunables.restart_odds
        if search.known[fit.row, j] * lag.effect(fit, j) < 0.0:
            odds -= _KNOWN_ODDS
    return odds


@kernel
def _overcharge(fit: LagFit) -> float:
    """What the gains' wide prior cost beyond a prior of their own size, since any size may be.

    Without it, a dead time so long that the input has not yet arrived would learn for free.
    """
    odds = 0.0
    for j in range(fit.width):
        odds += math.log(fit.gain_std / math.hypot(lag.effect(fit, j), lag.effect_std(fit, j)))
    return odds
