"""The lag learner's part of a tick.

`record` and `learn` are done on every tick. `search` and `renew_law` are done as time allows.
"""

import math

from controller_service.adaptive.lag import decimation, load_timing, update
from controller_service.adaptive.lag import fit as lag
from controller_service.adaptive.lag import history as past
from controller_service.adaptive.lag import law as laws
from controller_service.adaptive.lag import learner as knows
from controller_service.adaptive.lag.fit import LagFit
from controller_service.adaptive.lag.history import EXCITED, READ, block, completed
from controller_service.adaptive.lag.learner import MOVE, ROUND_BLOCKS, LagLearner
from controller_service.adaptive.lag.search import challenge, refit
from controller_service.adaptive.lag.sensors import block_variance, note_reading
from controller_service.adaptive.lag.structure import simplest
from controller_service.numerics.kernels import kernel

# In blocks fitted: one unit of search, and setting a challenger up. Beyond this many coefficients
# a block costs more, with their square.
_UNIT_BLOCKS, _SET_UP_BLOCKS, _SMALL_FIT = 300, 8, 12
# While nothing is learned, the law is renewed only after so many blocks, for the sensor's noise.
_RESTING_BLOCKS = 32


@kernel
def begin(learner: LagLearner) -> None:
    """`sample` is the first of a run. What has been learned is kept."""
    past.begin(learner.history, learner.sample)
    learner.waited = learner.unread = 0
    if learner.has_law:
        inherit(learner, learner.fits, learner.level)
    else:
        start_over(learner, 0, learner.least_level)


@kernel
def inherit(learner: LagLearner, fits: tuple[LagFit, ...], level: int) -> None:
    """Go on from fits that were learned from other data than the history's."""
    learner.level = level
    for i in range(learner.n):
        lag.copy_fit(learner.fits[i], fits[i])
        update.carry_over(learner.fits[i], learner.history, level)
    _design(learner)


@kernel
def start_over(learner: LagLearner, tick: int, level: int) -> None:
    """Give up the model, and fit the data from `tick` on from the simplest structure."""
    for i in range(learner.n):
        simplest(learner.fits[i].structure)
        refit(learner.search, learner.fits[i], level, tick >> level, learner.fits[i])
    learner.level, learner.has_law = level, 0


@kernel
def record(learner: LagLearner) -> None:
    """Add `sample` to the history."""
    history, was_read = learner.history, learner.sample[READ] > 0.0
    if was_read:
        note_reading(
            learner.sensors, learner.sample, block(history, 0, history.ticks - 1), history.ticks
        )
    past.append(history, learner.sample)
    learner.waited += 1
    learner.unread = 0 if was_read else learner.unread + 1


@kernel
def learn(learner: LagLearner) -> bool:
    """Learn the blocks that have been completed. Returns whether there were any."""
    history, level = learner.history, learner.level
    count = completed(history, level)
    if learner.fits[0].next == count:
        return False
    latest = block(history, level, count - 1)
    for i in range(learner.n):
        fit = learner.fits[i]
        if fit.next <= past.oldest(history, level):
            # It has slept while the other learner was in charge.
            refit(learner.search, fit, level, 0, fit)
        update.set_floor(fit, block_variance(learner.sensors, i, 1 << level))
        update.catch_up(fit, history, level, fit.scores, -math.inf)
    load_timing.note_block(learner.load_timing)
    if latest[EXCITED] > 0.0:
        learner.credit, learner.stale = ROUND_BLOCKS * learner.n, 1
    learner.stale |= count % _RESTING_BLOCKS == 0
    return True


@kernel
def search(learner: LagLearner) -> int:
    """One unit of the search for structure. Returns how many models it tried."""
    tried, spent, trial = 0, 0, learner.search.trial
    if learner.load_timing.due and learner.has_law:
        learner.load_timing.due, learner.stale = 0, 1
        for i in range(learner.n):
            for j in range(learner.m, trial.width):
                load_timing.retime(learner.load_timing, learner.fits[i], learner.level, j)
        for j in range(len(learner.law.cancels)):
            learner.law.cancels[j] = max(learner.law.cancels[j], learner.load_timing.moved[j])
        return 1
    while spent < min(_UNIT_BLOCKS, learner.credit):
        learner.row = (learner.row + 1) % learner.n
        challenge(learner.search, learner.fits[learner.row], learner.level)
        weight = (1 + len(lag.covariance(trial)) // _SMALL_FIT) ** 2
        spent += weight * (trial.next - trial.start + _SET_UP_BLOCKS)
        tried += 1
    learner.credit -= spent
    return tried


@kernel
def renew_law(learner: LagLearner, revises_level: bool) -> bool:
    """Design the law anew if that is due. Returns whether it did."""
    block_ends = (learner.history.ticks + 1) & ((1 << learner.level) - 1) == 0
    if not learner.stale or (learner.credit > 0 and not block_ends):
        return False
    learner.stale = 0
    if (
        knows.is_significant(learner)
        and not knows.is_reversed(learner)
        and (learner.has_law or _is_first_answer(learner))
    ):
        _design(learner)
        if learner.has_law and revises_level:
            decimation.suit_to_model(learner)
        return learner.has_law != 0
    if not learner.has_law:
        decimation.suit_to_wait(learner)
    return False


@kernel
def _is_first_answer(learner: LagLearner) -> bool:
    """Of so many structures, one will fit a few samples of noise. None will fake a clear move."""
    tunables, evidence = learner.tunables, 0.0
    for i in range(learner.n):
        evidence = max(evidence, lag.best_evidence(learner.fits[i]))
    # A plant that moves by itself mimics an answer.
    least = tunables.significance * (1.0 + MOVE * learner.search.restless)
    return learner.has_answered != 0 and evidence > least


@kernel
def _design(learner: LagLearner) -> None:
    for i in range(learner.n):
        fit, learner.law.noise[i] = learner.fits[i], knows.block_noise(learner, i)
        for j in range(learner.m):
            if lag.evidence(fit, j) > learner.tunables.significance:
                learner.search.acted_on[i, j] = math.copysign(1.0, lag.effect(fit, j))
    learner.has_law = laws.design(learner.law, learner.level, knows.real_error(learner))
    learner.designs += 1


@kernel
def doubt_rest(learner: LagLearner) -> None:
    """Allow that the plant was already on the move, under an input that is not known."""
    if not learner.search.restless:
        learner.search.restless = 1
        decimation.change_level(learner, learner.level)
