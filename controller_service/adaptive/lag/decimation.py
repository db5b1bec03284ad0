"""Choosing how many ticks make a block."""

import math

from controller_service.adaptive.lag import fit as lag
from controller_service.adaptive.lag import learner as knows
from controller_service.adaptive.lag import scout as scouting
from controller_service.adaptive.lag.history import LEVELS, block, completed
from controller_service.adaptive.lag.learner import ROUND_BLOCKS, LagLearner
from controller_service.adaptive.lag.search import refit, refit_at
from controller_service.adaptive.lag.structure import simplest
from controller_service.numerics.kernels import kernel

# The shortest rise_time is kept between these numbers of blocks: enough to resolve it, and few enough
# for the history to hold many rise_times. They are over a factor of two apart, so a choice stays.
FEWEST_BLOCKS, MOST_BLOCKS = 5.0, 14.0
# The same for the longest dead time, as shares of the most that a model may have.
_ROOMY, _CRAMPED = 0.35, 0.9
# Its dead times reach 1,500 ticks, and a longer block would only delay the answer.
_LAST_BLIND_LEVEL = 6
_TROUBLED_BLOCKS = 48
# A move of this many scales ends a silence.
_AWAKENING = 0.5
# While nothing is known, a scout needs this many times the usual significance to be heard.
_HEARSAY = 1.5


@kernel
def suit_to_model(learner: LagLearner) -> None:
    """Go one level up or down if the model calls for it."""
    level, rise_time, trial = learner.level, math.inf, learner.search.trial
    delay = knows.longest_delay(learner) / learner.search.most_delay
    for i in range(learner.n):
        if lag.is_significant(learner.fits[i]):
            rise_time = min(rise_time, learner.law.model.rise_time[i])
    if (rise_time > MOST_BLOCKS or delay > _CRAMPED) and level < LEVELS - 1:
        level += 1
    elif rise_time < FEWEST_BLOCKS and delay < _ROOMY and level > 0:
        level -= 1
    else:
        return
    for i in range(learner.n):
        fit = learner.fits[i]
        refit_at(learner.search, trial, fit, learner.level, level)
        # The history may no longer hold what the fit was learned from.
        loses_data = trial.start << level > (fit.start + 2) << learner.level
        if loses_data and not lag.may_replace(trial, fit):
            return
    change_level(learner, level)


@kernel
def suit_to_wait(learner: LagLearner) -> None:
    """With no answer yet, any of the time waited may be dead time."""
    expired = 0 < learner.second_chance < learner.waited
    if expired:
        learner.second_chance, learner.waited = 0, learner.history.ticks
    level = learner.least_level
    while learner.waited >> level > learner.search.most_delay and level < _LAST_BLIND_LEVEL:
        level += 1
    if expired:
        start_over(learner, 0, level)
        # The dead time has to be found again, in data that are long by now.
        learner.credit *= 4
    elif level != learner.level:
        change_level(learner, level)


@kernel
def change_level(learner: LagLearner, level: int) -> None:
    for i in range(learner.n):
        refit_at(learner.search, learner.fits[i], learner.fits[i], learner.level, level)
    learner.level, learner.credit, learner.scout.left = level, ROUND_BLOCKS * learner.n, 0


@kernel
def start_over(learner: LagLearner, tick: int, level: int) -> None:
    """Fit the data from `tick` on afresh, on `level` and from the simplest structure."""
    for i in range(learner.n):
        simplest(learner.fits[i].structure)
        refit(learner.search, learner.fits[i], level, tick >> level, learner.fits[i])
    learner.level, learner.credit, learner.scout.left = level, ROUND_BLOCKS * learner.n, 0


@kernel
def send_scout(learner: LagLearner, row: int, failing: bool) -> None:
    """After a block in which state `row` was predicted worst."""
    scout, level = learner.scout, learner.level
    if knows.is_at_rest(learner):
        learner.trouble, scout.looks, learner.has_rested = 0, 0, 1
    elif scout.left:
        return
    elif learner.trouble > _TROUBLED_BLOCKS and level < LEVELS - 1:
        learner.trouble = 0
        scouting.look_up(scout, row, level)
    elif level > 1 and _may_be_too_coarse(learner, failing) and _has_input_moved(learner):
        scouting.look_down(scout, row, level)


@kernel
def _may_be_too_coarse(learner: LagLearner, failing: bool) -> bool:
    if learner.has_rested:
        return False
    if learner.waiting:
        return learner.second_chance == 0
    late = knows.longest_delay(learner) > scouting.SHORT_BLOCKS or not knows.is_significant(learner)
    return failing and learner.trouble > 0 and late


@kernel
def _has_input_moved(learner: LagLearner) -> bool:
    """Within the blocks that a look down covers. Otherwise there is nothing to see."""
    history, level, moved = learner.history, learner.level, False
    earlier = block(history, level, completed(history, level) - scouting.SHORT_BLOCKS)
    for s in range(learner.n, learner.n + learner.m):
        moved |= abs(learner.sample[s] - earlier[s]) > learner.tunables.input_noise
    return moved


@kernel
def hear_scout(learner: LagLearner) -> None:
    scout = learner.scout
    fit = learner.fits[scout.fit.row]
    least = learner.tunables.significance * (lag.CERTAIN if learner.has_law else _HEARSAY)
    if not scouting.contradicts(scout, fit, learner.level, least):
        return
    if scout.level > learner.level:
        start_over(learner, 0, scout.level)
        lag.copy_fit(fit, scout.fit)
    else:
        _give_second_chance(learner)
    learner.stale = 1


@kernel
def watch_for_awakening(learner: LagLearner) -> None:
    """A plant that moves only after the longest wait has most likely just been switched on."""
    if learner.level != _LAST_BLIND_LEVEL or learner.awoke:
        return
    before = block(learner.history, learner.level, completed(learner.history, learner.level) - 2)
    for i in range(learner.n):
        learner.awoke |= abs(learner.sample[i] - before[i]) > _AWAKENING + knows.noise_band(
            learner, i
        )
    if learner.awoke:
        _give_second_chance(learner)


@kernel
def _give_second_chance(learner: LagLearner) -> None:
    """A new step test tells whether the plant is quick. If it fails, the old data count again."""
    learner.second_chance = scouting.SHORT_BLOCKS << learner.level
    learner.has_law, learner.waiting, learner.waited, learner.wants_test = 0, 1, 0, 1
    start_over(learner, learner.history.ticks, 0)
