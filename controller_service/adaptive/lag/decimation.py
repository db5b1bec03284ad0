"""Choosing how many ticks make a block: 2 to the power of the level."""

import math

from controller_service.adaptive.lag import fit as lag
from controller_service.adaptive.lag import learner as knows
from controller_service.adaptive.lag.history import LEVELS
from controller_service.adaptive.lag.learner import ROUND_BLOCKS, LagLearner
from controller_service.adaptive.lag.search import refit_at
from controller_service.numerics.kernels import kernel

# The shortest rise time is kept between these numbers of blocks: enough to resolve it, and few
# enough for the history to hold many. They are over a factor of two apart, so a choice stays.
FEWEST_BLOCKS, MOST_BLOCKS = 5.0, 14.0
# The same for the longest dead time, as shares of the most that a model may have.
_ROOMY, _CRAMPED = 0.35, 0.9
# Its dead times reach 1,500 ticks, and a longer block would only delay the answer.
_LAST_BLIND_LEVEL = 6
_SLOWEST_SENSOR = 8


@kernel
def suit_to_model(learner: LagLearner) -> None:
    """Go one level up or down if the model calls for it."""
    level, rise_time, trial = learner.level, math.inf, learner.search.trial
    delay = knows.longest_delay(learner) / learner.search.most_delay
    for i in range(learner.n):
        if lag.is_significant(learner.fits[i]):
            rise_time = min(rise_time, learner.law.model.rise_time[i])
    finest = _finest_level(learner)
    if (rise_time > MOST_BLOCKS or delay > _CRAMPED or level < finest) and level < LEVELS - 1:
        level += 1
    elif rise_time < FEWEST_BLOCKS and delay < _ROOMY and level > finest:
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
    level = max(learner.least_level, _finest_level(learner))
    while learner.waited >> level > learner.search.most_delay and level < _LAST_BLIND_LEVEL:
        level += 1
    if level != learner.level:
        change_level(learner, level)


@kernel
def _finest_level(learner: LagLearner) -> int:
    """A block holds a new reading. Longer gaps than this may be a coarse sensor's."""
    return math.ceil(math.log2(min(max(learner.sensors.period, 1), _SLOWEST_SENSOR)))


@kernel
def change_level(learner: LagLearner, level: int) -> None:
    for i in range(learner.n):
        refit_at(learner.search, learner.fits[i], learner.fits[i], learner.level, level)
    learner.level, learner.credit = level, ROUND_BLOCKS * learner.n
