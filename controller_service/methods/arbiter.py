"""Which of `auto`'s two learners is in charge: the one that has lately predicted better.

Their predictions can be compared only while the lag learner takes every tick as a block. At any
longer stride it has found the plant slow, and stays in charge.
"""

import math

import numpy as np

from controller_service.lag import learner as learning
from controller_service.lag.fit import LOG_NORMALISER
from controller_service.lag.history import BLOCKS
from controller_service.lag.learner import LagLearner
from controller_service.methods.loop import Loop
from controller_service.methods.state_learner import StateLearner
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace

# Marks a tick that the state learner did not score.
_UNSCORED = 1e300
# With a smaller error, in scales, the state learner has had no cause to stir the plant.
_STIRRED = 0.2
# Out of charge, the lag learner works only this long after a start or a cause for suspicion.
_WAKING_TICKS = 64
# The errors' correlation from tick to tick is taken over about this many. For white errors its
# deviation is 1/√(2 n ticks), and this many deviations mean that the model lacks something.
_MEMORY_TICKS, _COLOURED = 32, 3.5
# Predictions within this many scales are all as good as each other.
_GOOD_ENOUGH = 0.1
# With a smaller share of ticks read, the state learner hardly sees two readings in a row.
_LEAST_READ = 0.6


class Arbiter(Workspace):
    lag: LagLearner
    lag_allowed: int
    lag_in_charge: int
    # The log-density that the state learner gave each recent tick, and its last error (n,).
    scores: Vector
    last_error: Vector
    covariance: float
    variance: float
    read_share: float = 1.0
    awake_ticks: int = _WAKING_TICKS
    # While these last, the state learner is on trial, and may make only small moves.
    trial_ticks: int
    holds_back: int
    KEPT = (
        *("lag_in_charge", "scores", "last_error", "covariance", "variance", "read_share"),
        *("awake_ticks", "trial_ticks", "holds_back"),
    )

    def __init__(self, lag: LagLearner, lag_allowed: bool, lag_first: bool) -> None:
        self.lag, self.lag_allowed, self.lag_in_charge = lag, lag_allowed, lag_allowed and lag_first
        self.scores, self.last_error = np.full(BLOCKS, _UNSCORED), mx.zeros(lag.n)


@kernel
def hears_state(arbiter: Arbiter) -> bool:
    lag = arbiter.lag
    return not arbiter.lag_in_charge or (lag.rung == 0 and not learning.is_at_rest(lag))


@kernel
def hears_lag(arbiter: Arbiter) -> bool:
    return arbiter.lag_allowed != 0 and (arbiter.lag_in_charge != 0 or arbiter.awake_ticks > 0)


@kernel
def note_tick(arbiter: Arbiter, state: StateLearner, was_read: bool) -> None:
    """Keep the state learner's record. Call it for every sample of the history."""
    lag, score = arbiter.lag, _UNSCORED
    arbiter.read_share += (was_read - arbiter.read_share) / _MEMORY_TICKS
    arbiter.awake_ticks = max(arbiter.awake_ticks - 1, 0)
    if was_read and state.scored:
        keep = 1.0 - 1.0 / _MEMORY_TICKS
        arbiter.covariance = keep * arbiter.covariance + mx.dot(state.error, arbiter.last_error)
        arbiter.variance = keep * arbiter.variance + mx.dot(state.error, state.error)
        mx.copy_vector(arbiter.last_error, state.error)
        if _is_coloured(arbiter):
            arbiter.awake_ticks = _WAKING_TICKS
        score = state.log_density
    arbiter.scores[(lag.history.ticks - 1) & (BLOCKS - 1)] = score


@kernel
def _is_coloured(arbiter: Arbiter) -> bool:
    """Errors too small to matter count as white."""
    n = arbiter.lag.n
    variance = arbiter.variance + n * _MEMORY_TICKS * arbiter.lag.tunables.accuracy**2
    return abs(arbiter.covariance) > _COLOURED * variance / math.sqrt(2.0 * n * _MEMORY_TICKS)


@kernel
def judge(arbiter: Arbiter, loop: Loop) -> bool:
    """Returns whether the charge has just changed hands."""
    lag, before = arbiter.lag, arbiter.lag_in_charge
    odds = lag.tunables.restart_odds
    if arbiter.read_share <= _LEAST_READ:
        arbiter.lag_in_charge = arbiter.lag_allowed
    elif arbiter.trial_ticks:
        _try_state(arbiter, loop)
    elif not before and hears_lag(arbiter):
        odds *= lag.tunables.t20 if learning.has_answered(lag) else 4.0
        arbiter.lag_in_charge = _lead_of_lag(arbiter, math.inf) > odds
    elif before and hears_state(arbiter) and learning.longest_delay(lag) <= 1.0:
        odds *= 3.0 if _is_coloured(arbiter) else 1.0
        enough = lag.n * (LOG_NORMALISER - math.log(_GOOD_ENOUGH))
        arbiter.lag_in_charge = _lead_of_lag(arbiter, enough) > -odds
        arbiter.awake_ticks = _WAKING_TICKS
    if arbiter.lag_in_charge:
        arbiter.trial_ticks = 0
    return arbiter.lag_in_charge != before


@kernel
def _try_state(arbiter: Arbiter, loop: Loop) -> None:
    """The trial is passed by a plant that leaps, or that clearly answers within the tick."""
    lag, moved, certainty = arbiter.lag, 0.0, 0.0
    for i in range(loop.n):
        moved += (lag.sample[i] - lag.history.first[i]) ** 2
        for j in range(loop.m):
            effect = abs(loop.B[i, j]) * (loop.u_max[j] - loop.u_min[j]) / loop.x_scale[i]
            if effect > lag.tunables.t19:
                certainty = max(certainty, abs(loop.B[i, j]) / loop.B_std[i, j])
    promise = max(certainty / lag.tunables.significance, math.sqrt(moved) / lag.tunables.t14)
    arbiter.holds_back = promise < 0.4
    if promise > 1.0:
        arbiter.trial_ticks = 0
    elif learning.error_size(lag, 0.0) > _STIRRED:
        arbiter.trial_ticks -= 1
        arbiter.lag_in_charge = arbiter.trial_ticks == 0


@kernel
def _lead_of_lag(arbiter: Arbiter, enough: float) -> float:
    """The log-odds for the lag learner, from recent ticks. No score counts beyond `enough`."""
    lag, lead = arbiter.lag, 0.0
    last = lag.fits[0].next
    for tick in range(max(last - _WAKING_TICKS, 0), last):
        place = tick & (BLOCKS - 1)
        if arbiter.scores[place] < _UNSCORED and lag.fits[0].scores[place] != 0.0:
            score = 0.0
            for i in range(lag.n):
                score += lag.fits[i].scores[place]
            lead += min(score, enough) - min(arbiter.scores[place], enough)
    return lead
