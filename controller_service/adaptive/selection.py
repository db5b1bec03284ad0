"""Which of `auto`'s two learners is in charge: the one that has lately predicted better.

Their predictions can be compared only while the lag learner takes every tick as a block. At any
longer stride it has found the plant slow, and stays in charge.
"""

import math

import numpy as np

from controller_service.adaptive.lag import learner as knows
from controller_service.adaptive.lag.decimation import change_level
from controller_service.adaptive.lag.fit import is_significant
from controller_service.adaptive.lag.history import BLOCKS, EXCITED, block
from controller_service.adaptive.lag.learner import LagLearner
from controller_service.adaptive.lag.structure import ORDER, SMOOTHING
from controller_service.adaptive.lag.update import LOG_NORMALISER
from controller_service.adaptive.lag_loop import starts_with_lags
from controller_service.adaptive.state.learner import StateLearner
from controller_service.core.tick import Loop
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace
from protocol.settings import Settings

# Marks a tick that the state learner did not score.
_UNSCORED = 1e300
# With a smaller error, in scales, the state learner has had no cause to stir the plant.
_EXCITED = 0.2
# Out of charge, the lag learner works only this long after a start or a cause for suspicion.
_WAKING_TICKS = 64
# The errors' correlation from tick to tick is taken over about this many. For white errors its
# deviation is 1/√(2 n ticks), and this many deviations mean that the model lacks something.
_MEMORY_TICKS, _COLOURED, _LEAST_CORRELATION = 32, 3.5, 0.35
# Predictions within this many scales are all as good as each other.
_GOOD_ENOUGH = 0.1
# Less dead time than this is no more than the sampling brings.
_PROMPT_BLOCKS = 0.3
# No tick counts for more, per state, or the first ticks after an abrupt change would decide.
_MOST_GAIN = 2.5
# The usual lead is needed this many times over by a learner that looks unfit for the plant.
_UNSURE = 3.0
# A plant is quick if the whole range moves it by this many scales within a tick.
_QUICK = 0.3
# It always may for so many ticks, which takes an input to a quarter of its range.
_FREE_TICKS = 2
# On trial, the state learner may widen its moves once it is this far on the way to passing.
_PROMISING = 0.4
# A steady drift goes twice as far in twice the time. A runaway goes this many times as far.
_RUNAWAY_GROWTH = 2.5
# An error that grows within so many ticks of the start leaves the lag learner's search no time.
_QUICK_TICKS = 12
# A plant whose every move is this uncertain, in scales, is being jostled.
_JOSTLED = 0.05
# With a smaller share of ticks read, the state learner hardly sees two readings in a row.
_LEAST_READ = 0.6


class Selection(Workspace):
    lag: LagLearner
    lag_allowed: int
    two_sided: int
    has_range: int
    lag_in_charge: int
    # The log-density that the state learner gave each recent tick, and its last error (n,).
    scores: Vector
    last_error: Vector
    covariance: float
    variance: float
    read_share: float = 1.0
    awake_ticks: int = _WAKING_TICKS
    erring_ticks: int
    # Whether the state learner is taking in a change, which it does sooner than the other could.
    has_just_changed: int
    # While these last, the state learner is on trial, and may make only small moves.
    trial_ticks: int
    holds_back: int = 1
    promising_ticks: int
    # The lag learner is in charge only because the trial ran out.
    by_default: int
    KEPT = (
        *("lag_in_charge", "scores", "last_error", "covariance", "variance", "read_share"),
        *("awake_ticks", "erring_ticks", "trial_ticks", "holds_back"),
        *("promising_ticks", "by_default"),
    )

    def __init__(self, lag: LagLearner, settings: Settings) -> None:
        self.lag, self.lag_allowed = lag, settings.past_samples
        self.scores, self.last_error = np.full(BLOCKS, _UNSCORED), mx.zeros(lag.n)
        span = settings.u_max - settings.u_min
        self.has_range = bool(np.isfinite(span).all())
        self.lag_in_charge = self.lag_allowed and starts_with_lags(settings)
        self.two_sided = not starts_with_lags(settings)
        if self.lag_allowed and self.has_range and settings.model is None and self.two_sided:
            if settings.n == 1:
                self.lag_in_charge = self.by_default = 1
            else:
                self.trial_ticks = 2 * (settings.n + settings.m + 1)


@kernel
def hears_state(selection: Selection) -> bool:
    lag = selection.lag
    return not selection.lag_in_charge or (
        selection.two_sided != 0 and lag.level == 0 and lag.sample[EXCITED] > 0.0
    )


@kernel
def hears_lag(selection: Selection) -> bool:
    return selection.lag_allowed != 0 and (
        selection.lag_in_charge != 0 or selection.awake_ticks > 0
    )


@kernel
def favours_lag(selection: Selection, in_use: StateLearner) -> bool:
    """At the start and within a range, the lag learner need only beat the plain bank.

    It deals better with a noisy sensor, but worse with a plant that is jostled on every tick.
    """
    quiet = in_use.bank.level[in_use.bank.best] <= _JOSTLED**2
    return selection.has_range != 0 and selection.lag.history.ticks <= _WAKING_TICKS and quiet


@kernel
def may_widen(selection: Selection) -> bool:
    return not (
        selection.trial_ticks and selection.holds_back and selection.lag.history.ticks > _FREE_TICKS
    )


@kernel
def note_gap(selection: Selection, unread: int, was_read: bool) -> None:
    """The history has just taken so many ticks without a reading, and then perhaps one with."""
    last = selection.lag.history.ticks - was_read
    for tick in range(last - min(unread, BLOCKS), last):
        selection.scores[tick & (BLOCKS - 1)] = _UNSCORED
    # One long gap says nothing of the next.
    selection.read_share -= selection.read_share * min(unread, 2) / _MEMORY_TICKS
    selection.read_share += (1.0 - selection.read_share) * was_read / _MEMORY_TICKS


@kernel
def note_score(selection: Selection, state: StateLearner) -> None:
    """Keep the state learner's record for this tick."""
    score, keep = _UNSCORED, 1.0 - 1.0 / _MEMORY_TICKS
    selection.awake_ticks = max(selection.awake_ticks - 1, 0)
    bank = state.bank
    selection.has_just_changed = bank.changed_at[bank.best] > max(
        bank.samples - _MEMORY_TICKS, _WAKING_TICKS
    )
    if state.scored:
        score = state.log_density
        selection.covariance = keep * selection.covariance + mx.dot(
            state.error, selection.last_error
        )
        selection.variance = keep * selection.variance + mx.dot(state.error, state.error)
        mx.copy_vector(selection.last_error, state.error)
        erring = knows.real_error(selection.lag) > _EXCITED
        selection.erring_ticks = selection.erring_ticks + 1 if erring else 0
        if _is_coloured(selection) or selection.erring_ticks > _WAKING_TICKS:
            selection.awake_ticks = _WAKING_TICKS
    selection.scores[(selection.lag.history.ticks - 1) & (BLOCKS - 1)] = score


@kernel
def _is_coloured(selection: Selection) -> bool:
    """Errors too small to matter count as white."""
    n = selection.lag.n
    variance = selection.variance + n * _MEMORY_TICKS * selection.lag.tunables.accuracy**2
    by_chance = _COLOURED / math.sqrt(2.0 * n * _MEMORY_TICKS)
    return abs(selection.covariance) > max(by_chance, _LEAST_CORRELATION) * variance


@kernel
def judge(selection: Selection, loop: Loop, looks_back: bool, favoured: bool, proven: bool) -> bool:
    """Returns whether the charge has just changed hands."""
    lag, before = selection.lag, selection.lag_in_charge
    odds = lag.tunables.restart_odds
    if selection.read_share <= _LEAST_READ:
        selection.lag_in_charge = selection.lag_allowed
    elif selection.trial_ticks:
        _try_state(selection, loop)
    elif not before and hears_lag(selection) and not (selection.has_just_changed and lag.n > 1):
        if not _has_found_lag(lag):
            odds *= _UNSURE * max(lag.n, _UNSURE * (lag.history.ticks > _WAKING_TICKS))
        else:
            # A state learner that cannot get rid of an error has no benefit of the doubt.
            odds *= lag.n * (selection.erring_ticks < _WAKING_TICKS)
        adequate = not _is_coloured(selection) if lag.history.ticks > _MEMORY_TICKS else looks_back
        risky = not selection.has_range or (looks_back and not favoured)
        if (adequate and risky) or (looks_back and not knows.is_significant(lag)):
            # A handover may lose an unstable plant, so a model that may lack nothing is kept.
            odds = math.inf
        selection.lag_in_charge = _lead_of_lag(selection, lag.tunables.accuracy) > odds
    elif before and _is_running_away(selection):
        selection.lag_in_charge, selection.by_default, selection.awake_ticks = 0, 0, _WAKING_TICKS
        change_level(lag, 0)
    elif before and not proven and hears_state(selection) and _may_be_plain(selection):
        if _is_coloured(selection):
            odds *= _UNSURE
        elif selection.two_sided and knows.is_significant(lag) and not _has_found_lag(lag):
            # Where both would do and the plant may be unstable, the quicker learner is safer.
            odds = -odds / _UNSURE
        selection.lag_in_charge = _lead_of_lag(selection, _GOOD_ENOUGH) > -odds
        selection.awake_ticks = _WAKING_TICKS
    if selection.lag_in_charge:
        selection.trial_ticks = 0
    return selection.lag_in_charge != before


@kernel
def _is_running_away(selection: Selection) -> bool:
    """Whether the plant has left its set-point at once, or ever faster, during a step test."""
    lag, history = selection.lag, selection.lag.history
    selection.by_default &= not lag.has_law and history.ticks < _WAKING_TICKS
    away = False
    for i in range(lag.n if selection.by_default else 0):
        early = 0.0
        for tick in range(history.ticks // 2 + 1):
            early = max(early, abs(block(history, 0, tick)[i] - history.first[i]))
        grown = abs(knows.error(lag, i)) - abs(lag.reference[i] - history.first[i])
        away |= grown > max(1.0, _RUNAWAY_GROWTH * early)
        away |= history.ticks <= _QUICK_TICKS and grown > knows.MOVE
    return away


@kernel
def _may_be_plain(selection: Selection) -> bool:
    """A single reading stays with the law that keeps its margins."""
    return selection.lag.n > 1 and knows.longest_delay(selection.lag) <= 1.0


@kernel
def _has_found_lag(lag: LagLearner) -> bool:
    """Whether some state has answered in a way that the state learner cannot describe."""
    found = knows.longest_delay(lag) > _PROMPT_BLOCKS
    for i in range(lag.n):
        structure = lag.fits[i].structure
        found |= is_significant(lag.fits[i]) and (structure[ORDER] > 1 or structure[SMOOTHING] > 1)
    return found


@kernel
def _try_state(selection: Selection, loop: Loop) -> None:
    """The trial is passed once the plant has moved by a scale, or is clearly or long quick."""
    lag, moved, certainty = selection.lag, 0.0, 0.0
    for i in range(loop.n):
        moved += (lag.sample[i] - lag.history.first[i]) ** 2
        for j in range(loop.m):
            effect = abs(loop.B[i, j]) * (loop.u_max[j] - loop.u_min[j]) / loop.x_scale[i]
            if effect > _QUICK:
                certainty = max(certainty, abs(loop.B[i, j]) / loop.B_std[i, j])
    promise = max(certainty / lag.tunables.significance, math.sqrt(moved))
    selection.holds_back = promise < _PROMISING
    selection.promising_ticks += not selection.holds_back
    if promise > 1.0 or selection.promising_ticks > _MEMORY_TICKS:
        selection.trial_ticks = 0
    elif selection.holds_back and knows.largest_error(lag) > _EXCITED:
        selection.trial_ticks -= 1
        selection.lag_in_charge = selection.by_default = selection.trial_ticks == 0


@kernel
def _lead_of_lag(selection: Selection, accuracy: float) -> float:
    """The log-odds for the lag learner, from recent ticks. Neither gains by beating `accuracy`."""
    lag, lead = selection.lag, 0.0
    enough = lag.n * (LOG_NORMALISER - math.log(accuracy))
    # The first ticks only score the priors.
    last = lag.fits[0].next
    for tick in range(max(last - _WAKING_TICKS, lag.m + 1), last):
        place = tick & (BLOCKS - 1)
        if selection.scores[place] < _UNSCORED and lag.fits[0].scores[place] != 0.0:
            score = 0.0
            for i in range(lag.n):
                score += lag.fits[i].scores[place]
            gain = min(score, enough) - min(selection.scores[place], enough)
            lead += min(gain, _MOST_GAIN * lag.n)
    return lead
