"""The lag learner's part of a tick.

`record` and `learn` are done on every tick. `search` and `renew_law` are done as time allows.
"""

import math

from controller_service.adaptive.lag import decimation, load_timing, update
from controller_service.adaptive.lag import fit as lag
from controller_service.adaptive.lag import history as past
from controller_service.adaptive.lag import law as laws
from controller_service.adaptive.lag import learner as knows
from controller_service.adaptive.lag import scout as scouting
from controller_service.adaptive.lag.history import READ, block, completed
from controller_service.adaptive.lag.learner import ROUND_BLOCKS, LagLearner
from controller_service.adaptive.lag.search import challenge, refit
from controller_service.adaptive.lag.sensors import block_variance, note_reading
from controller_service.numerics.kernels import kernel

# In blocks fitted: one unit of search, and setting a challenger up. Beyond this many coefficients
# a block costs more, with their square.
_UNIT_BLOCKS, _SET_UP_BLOCKS, _SMALL_FIT = 300, 8, 12
# At rest, the law is renewed only after so many blocks.
_RESTING_BLOCKS = 32
# While a limit holds the plant back and all goes as foreseen, the search runs after so many.
_HELD_BLOCKS = 16
# An error of this many deviations is not noise, and a model is failing at this many variances.
_STIRRING, _FAILING = 5.0, 20.0
# Smaller moves and errors than this, in scales, neither teach nor call for a test.
LEAST_MOVE = 0.1
# Old data are only discarded for new that hold an error of this many scales.
_RESTART_ERROR = 0.3
# A plant that moves by itself mimics an answer, so its first needs this much more significance.
_RESTLESS = 1.5


@kernel
def begin(learner: LagLearner) -> None:
    """`sample` is the first of a run. What has been learned is kept."""
    past.begin(learner.history, learner.sample)
    learner.waited = learner.unread = learner.deaf_until = learner.second_chance = 0
    learner.scout.left = learner.quiet = learner.awoke = 0
    if not learner.has_law:
        learner.level = learner.least_level
    for i in range(learner.n):
        if learner.has_law:
            update.carry_over(learner.fits[i], learner.history)
        else:
            refit(learner.search, learner.fits[i], learner.level, 0, learner.fits[i])
    if learner.has_law:
        _design(learner)


@kernel
def record(learner: LagLearner) -> None:
    """Add `sample` to the history."""
    history, was_read = learner.history, learner.sample[READ] > 0.0
    if was_read:
        note_reading(learner.sensors, learner.sample, block(history, 0, history.ticks - 1))
    past.append(history, learner.sample)
    learner.waited += 1
    learner.unread = 0 if was_read else learner.unread + 1
    if learner.waiting and not learner.has_law:
        decimation.watch_for_awakening(learner)


@kernel
def learn(learner: LagLearner) -> bool:
    """Learn the blocks that have been completed. Returns whether there were any."""
    history, level, tunables = learner.history, learner.level, learner.tunables
    if learner.fits[0].next == completed(history, level):
        return False
    latest = block(history, level, completed(history, level) - 1)
    excited, failing, learner.surprised, worst = learner.waiting != 0, False, 0, 0
    for i in range(learner.n):
        fit = learner.fits[i]
        if fit.next <= past.oldest(history, level):
            # It has slept while the other learner was in charge.
            refit(learner.search, fit, level, 0, fit)
        update.set_floor(fit, block_variance(learner.sensors, i, 1 << level))
        update.catch_up(fit, history, level, fit.scores, -math.inf)
        error = (1.0 - learner.free[i]) * abs(latest[i] - learner.reference[i])
        noise = _STIRRING * math.sqrt(knows.block_noise(learner, i))
        excited |= error > max(noise, LEAST_MOVE)
        learner.search.restarts |= error > noise + _RESTART_ERROR
        failing |= fit.load_variance + fit.noise > _FAILING * fit.floor
        learner.surprised |= fit.load_variance > fit.floor
        if abs(fit.error) > abs(learner.fits[worst].error):
            worst = i
    learner.quiet = 0 if excited else learner.quiet + 1
    learner.search.restarts &= not knows.is_at_rest(learner)
    learner.search.restarts |= learner.waiting
    # A retest that goes unanswered is a failure of the model too.
    unexplained = learner.has_law != 0 and (failing or learner.waiting != 0)
    learner.trouble += unexplained and knows.real_error(learner) > 1.0
    load_timing.note_block(learner.load_timing)
    decimation.send_scout(learner, worst, failing)
    foreseen = learner.held_back and learner.has_rested and not (learner.surprised or failing)
    due = not foreseen or learner.fits[0].next % _HELD_BLOCKS == 0
    if due and learner.quiet < 2.0 * tunables.timeout * knows.longest_rise_time(learner):
        learner.credit, learner.stale = ROUND_BLOCKS * learner.n, 1
    learner.stale |= due and learner.quiet % _RESTING_BLOCKS == 0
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
    if learner.scout.left and (tried == 0 or learner.level == 0):
        tried += 1
        if scouting.go_on(learner.scout):
            decimation.hear_scout(learner)
    return tried


@kernel
def renew_law(learner: LagLearner, revises_stride: bool) -> bool:
    """Design the law anew if that is due. Returns whether it did."""
    searching = learner.credit > 0 or (learner.waiting != 0 and learner.scout.left > 0)
    block_ends = (learner.history.ticks + 1) & ((1 << learner.level) - 1) == 0
    if not learner.stale or (searching and not block_ends):
        return False
    learner.stale = 0
    learner.moved |= _has_moved(learner)
    if learner.history.ticks < learner.deaf_until:
        return False
    if knows.is_significant(learner) and (learner.has_law or _is_first_answer(learner)):
        _design(learner)
        if learner.has_law and revises_stride:
            decimation.suit_to_model(learner)
        return learner.has_law != 0
    if not learner.has_law:
        decimation.suit_to_wait(learner)
    return False


@kernel
def _is_first_answer(learner: LagLearner) -> bool:
    scout = learner.scout.fit
    if learner.second_chance:
        # It has to be certain, and bear out what the scout saw.
        fit, agrees = learner.fits[scout.row], False
        for j in range(learner.m):
            contradicts = lag.effect(fit, j) * lag.effect(scout, j) < 0.0 and lag.is_significant(
                scout
            )
            agrees |= lag.is_certain(fit, j) and not contradicts
        return agrees
    clear = not learner.search.restless
    for i in range(learner.n):
        clear |= lag.best_evidence(learner.fits[i]) > _RESTLESS * learner.tunables.significance
    return clear and learner.moved != 0


@kernel
def _has_moved(learner: LagLearner) -> bool:
    """A few samples of noise can pass for an answer, but not for a move as large as this."""
    history, moved = learner.history, False
    latest = block(history, learner.level, completed(history, learner.level) - 1)
    for i in range(learner.n):
        noise = learner.tunables.significance * math.sqrt(block_variance(learner.sensors, i, 1))
        moved |= abs(latest[i] - history.first[i]) > LEAST_MOVE + noise
    return moved


@kernel
def _design(learner: LagLearner) -> None:
    for i in range(learner.n):
        fit, learner.law.noise[i] = learner.fits[i], knows.block_noise(learner, i)
        for j in range(learner.m):
            if lag.evidence(fit, j) > learner.tunables.significance:
                learner.search.acted_on[i, j] = math.copysign(1.0, lag.effect(fit, j))
    learner.has_law = laws.design(learner.law, learner.level, knows.real_error(learner))
    learner.waiting, learner.second_chance = not learner.has_law, 0


@kernel
def doubt_rest(learner: LagLearner) -> None:
    """The error has grown. Before the input is blamed, allow that it would have anyway."""
    if not learner.search.restless:
        learner.search.restless = 1
        decimation.change_level(learner, learner.level)
