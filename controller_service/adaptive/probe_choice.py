"""Choosing a test's input by the plants that are still plausible, and when the test may end."""

import math

from controller_service.adaptive import probe as probing
from controller_service.adaptive import step_models
from controller_service.adaptive.first_move import has_moved
from controller_service.adaptive.lag import learning
from controller_service.adaptive.lag.history import LEVELS, block, completed
from controller_service.adaptive.lag.learner import LEAST_MOVE, LagLearner
from controller_service.adaptive.lag.sensors import block_variance
from controller_service.adaptive.probe import LIKELY, SURE, Probe, is_sure, room
from controller_service.numerics.kernels import kernel

# A fit has three unknowns.
_FEWEST_BLOCKS = 3
# The odds that more input raises the reading, as it does on most rigs.
_USUAL_ODDS = 8.0
# An input has been answered after this share of the time that its whole answer takes.
ANSWER_SHARE = 0.6
# The test may end once the reading has come this share of the way, or after so many answers' time.
_HANDOVER, _LONG_TEST = 0.4, 6.0
# A squared error this many times the expected one shows that no plant on the grid fits.
_MISFIT = 3.0
# After so many ticks without a move, the first one may be a supply's that came on late.
_LONG_STILLNESS = 100


@kernel
def revise(probe: Probe, learner: LagLearner, tests: bool) -> None:
    """Once a block, weigh the plausible plants. If it `tests`, choose v."""
    models, ticks, move = probe.models, learner.history.ticks, probe.move
    level = _level(ticks - probe.since)
    if ticks >> level <= probe.weighed_at >> level:
        return
    probe.weighed_at = ticks
    if not _weigh(probe, learner, probe.since):
        return
    if tests and _may_have_woken(probe):
        if _answers_promptly(probe, learner):
            probing.start_afresh(probe, learner, ticks - move.moved_ticks)
            learning.doubt_rest(learner)
            level = _level(ticks - probe.since)
        _weigh(probe, learner, probe.since)
    probe.answer_ticks = int(models.answer_time * (1 << level)) + 1
    probe.dead_ticks = max(int(models.dead_time * (1 << level)), probe.least_wait)
    if learner.n == learner.m == 1:
        sign = math.copysign(1.0, (models.positive - 0.5) * probe.towards[0] * probe.side[0])
        learner.search.known[0, 0] = sign * is_sure(probe, SURE) * (models.misfit < _MISFIT)
    if tests:
        _choose(probe, level, learner.search.restless != 0)


@kernel
def _choose(probe: Probe, level: int, restless: bool) -> None:
    models, tunables = probe.models, probe.models.tunables
    age = max(ANSWER_SHARE * models.answer_time, probe.least_wait >> level)
    probe.answered = max(probe.answered, abs(models.v[max(models.count - 1 - int(age), 0)]))
    # A few blocks show too little of the plant's shape to go far on.
    growth = min(tunables.most_growth, models.count / 2)
    if restless:
        # Nor does an answer that is mixed with the plant's own motion.
        growth = min(growth, math.sqrt(tunables.most_growth))
    most = (1.0 if probing.is_strong_enough(probe) else growth) * probe.answered
    most = min(max(most, abs(probe.size)), max(models.high, -models.low))
    probe.v = step_models.best_input(models, probe.v, probe.size, most)
    if abs(probe.v) < abs(probe.size) and not has_moved(probe.move):
        probe.v = probe.size


@kernel
def answered_range(probe: Probe) -> tuple[float, float]:
    """The least and the greatest v that have outlasted the dead time."""
    models, least, greatest = probe.models, 0.0, 0.0
    for t in range(models.count - int(models.dead_time)):
        least, greatest = min(least, models.v[t]), max(greatest, models.v[t])
    return least, greatest


@kernel
def _level(ticks: int) -> int:
    """The finest at which the plausible plants can take in so many ticks."""
    level = 0
    while ticks >> level > step_models.BLOCKS and level < LEVELS - 1:
        level += 1
    return level


@kernel
def _weigh(probe: Probe, learner: LagLearner, since: int) -> bool:
    """On the data from the tick `since`. False if those are too few."""
    level = _level(learner.history.ticks - since)
    end = completed(learner.history, level)
    first = max(((since - 1) >> level) + 1, end - step_models.BLOCKS)
    if end - first < _FEWEST_BLOCKS:
        return False
    probe.models.count = end - first
    _give_data(probe, learner, level, first)
    _give_priors(probe, learner)
    step_models.weigh(probe.models)
    return True


@kernel
def is_conclusive(probe: Probe, learner: LagLearner, error: float) -> bool:
    """Whether a model may take over: the readings have followed the input, and have come a good
    part of the way, or have had the time to, or are not like a step response."""
    move = probe.move
    if probe.ticks < probe.least_wait:
        return False
    if _may_have_woken(probe) or move.still_ticks > max(4 * move.moved_ticks, _LONG_STILLNESS):
        return False
    followed = has_moved(move) and (is_sure(probe, LIKELY) or learner.n * learner.m > 1)
    if probe.may_balance and has_moved(move) and error > probe.start_error + LEAST_MOVE:
        # It may be falling, which leaves no time to be sure.
        return True
    # A single reading counts on its way back only, since it may have left by itself.
    come = move.reach if learner.n > 1 else probe.shrinkage
    return followed and (
        come > _HANDOVER * (come + error)
        or probe.ticks > move.still_ticks + _LONG_TEST * probe.answer_ticks
        or probe.models.misfit > _MISFIT
    )


@kernel
def _may_have_woken(probe: Probe) -> bool:
    """Whether no dead time explains a long stillness. A supply that came on late would."""
    move = probe.move
    is_long = 0 < move.moved_ticks < move.still_ticks > _LONG_STILLNESS
    return is_long and probe.models.misfit > _MISFIT


@kernel
def _answers_promptly(probe: Probe, learner: LagLearner) -> bool:
    """By the data since the first move alone."""
    move, models = probe.move, probe.models
    if not _weigh(probe, learner, learner.history.ticks - move.moved_ticks):
        return False
    prompt = _FEWEST_BLOCKS * models.dead_time < models.count
    return prompt and is_sure(probe, SURE) and models.misfit < _MISFIT


@kernel
def _give_data(probe: Probe, learner: LagLearner, level: int, first: int) -> None:
    """Several readings count as their part along the first error, and several inputs as a mean."""
    models, n, m = probe.models, learner.n, learner.m
    models.noise, models.size = learner.tunables.accuracy**2, 1.0
    models.longest_delay = probe.longest_delay / (1 << level)
    for i in range(n):
        models.noise += probe.towards[i] ** 2 * block_variance(learner.sensors, i, 1 << level)
    for t in range(models.count):
        sample = block(learner.history, level, first + t)
        models.y[t] = models.v[t] = 0.0
        for i in range(n):
            models.y[t] += probe.towards[i] * (sample[i] - learner.reference[i])
        for j in range(m):
            away = sample[n + j] - probing.input_at(probe, j, 0.0)
            # All inputs but one make half the step.
            models.v[t] += probe.side[j] * away / probe.step[j] / (0.5 * (m + 1))
        models.size = max(models.size, abs(models.y[t]))


@kernel
def _give_priors(probe: Probe, learner: LagLearner) -> None:
    models, tunables = probe.models, learner.tunables
    models.sign_odds, models.low, models.high = 1.0, 0.0, 1.0
    for j in range(learner.m):
        hinted = usual = 0.0
        for i in range(learner.n):
            hinted += probe.towards[i] * learner.search.direction[i, j] * probe.side[j]
            usual += probe.towards[i] * probe.side[j]
        odds = math.exp(tunables.restart_odds) if hinted else _USUAL_ODDS
        models.sign_odds *= odds ** (math.copysign(1.0, hinted if hinted else usual) / learner.m)
        # An input without a range gets one that grows with the test.
        far = tunables.most_growth**2 * max(probe.answered, abs(probe.size))
        ahead = room(probe, learner, j, probe.side[j])
        behind = room(probe, learner, j, -probe.side[j])
        models.high = max(models.high, min(ahead - probe.idle, far))
        models.low = min(models.low, -min(behind, far))
