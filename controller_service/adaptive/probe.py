"""The input while there is no model: a small step that grows on evidence.

The step grows if its answer would be lost in the sensor's noise, if the reading has not followed
it for long, or if the error goes on growing. `probe_choice` may put another input in its place.
"""

import math

import numpy as np

from controller_service.adaptive import first_move
from controller_service.adaptive.first_move import FirstMove, has_moved
from controller_service.adaptive.lag import learner as knows
from controller_service.adaptive.lag import learning
from controller_service.adaptive.lag.learner import LEAST_MOVE, MOVE, LagLearner
from controller_service.adaptive.progress import Progress
from controller_service.adaptive.step_models import LEAST_ERROR, StepModels
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace
from protocol.arrays import Array

# A reading that lies where most inputs could not bring it back is first watched for so many ticks:
# an oven that starts too hot cools by itself. By then the sensor's noise is known too.
WATCH_TICKS = 24
# Without `response_time`, no dead time is taken to be longer than so many ticks.
LONGEST_DELAY = 576
# A step that goes unanswered for this share of that grows by this factor, and by at most this share
# of the range. After the longest dead time it is then 8% of the range, and all of it after 1,850.
_WAIT_SHARE, _STEP_GROWTH, _LARGEST_RISE = 0.23, 1.6, 0.1
# An error that goes on growing multiplies the step by this, once it has outlasted this many of the
# plant's first stillness.
_URGENCY, _DEAD_TIME_MARGIN = 3.0, 1.25
# A step is to move the weakest plant by so many deviations of the sensor's noise.
_AUDIBLE = 3.0
# The first step is at most this share of an input that already holds the plant.
_HELD_SHARE = 0.25
# The probabilities at which the direction is likely enough to act on, and is known.
LIKELY, SURE = 0.9, 0.99
# An actuator that rounds its input has moved by this share of its range, even if it is a relay.
_SURELY_MOVED = 0.52


class Probe(Workspace):
    """Scaled inputs (m,): u = base + side · step · (idle + v)."""

    models: StepModels
    move: FirstMove
    step: Vector
    base: Vector
    side: Vector
    # The range, or for an input without one, twice the input that is as dear as an error.
    span: Vector
    # The v in force, that of the step alone, that of the first, and the largest answered.
    v: float
    size: float = 1.0
    first_size: float = 1.0
    answered: float
    # How far the inputs are known to do nothing, and whose turn it is among them.
    idle: float
    turn: float
    # A further factor, for an actuator that has not moved at all.
    boost: float = 1.0
    # Whether the inputs can push both ways from u_safe, as they can on a plant that is balanced.
    may_balance: int
    # The readings are judged along this direction (n,), which is the error's at the start.
    towards: Vector
    # In ticks: the longest dead time that is assumed, and how long an answer takes to come and
    # to begin.
    longest_delay: int
    answer_ticks: int
    dead_ticks: int
    # A plant that left its set-point by itself, after so many ticks, gets as long to answer.
    least_wait: int
    # How often a reading has crossed its set-point since the loop last held one.
    crossings: int
    # The tick from which the data count, and the one at which they were last weighed.
    since: int
    weighed_at: int
    # How long the test has lasted, how long this step has, and the error when each began.
    ticks: int
    step_ticks: int
    start_error: float
    first_error: float
    # The largest error, and the most that it has shrunk by. A reading that crosses its set-point
    # under a small step has come by itself, which does not count.
    largest_error: float
    shrinkage: float
    # The plant is left alone until the input has been ours for so long.
    watch_until: int
    KEPT = (
        *("models", "move", "base", "side", "v", "size", "first_size", "answered", "idle", "turn"),
        *("boost", "towards", "answer_ticks", "dead_ticks", "least_wait", "crossings", "since"),
        *("weighed_at", "ticks", "step_ticks"),
        *("start_error", "largest_error", "shrinkage", "first_error", "watch_until"),
    )

    def __init__(self, learner: LagLearner) -> None:
        self.models, self.move = StepModels(learner.tunables), FirstMove(learner.n)
        self.step, self.base, self.side, self.span = np.zeros((4, learner.m))
        self.towards = np.zeros(learner.n)


@kernel
def take_input(probe: Probe, learner: LagLearner, share: float) -> None:
    """Someone else has set the input. `base` goes this share of the way to it."""
    for j in range(learner.m):
        probe.base[j] += share * (learner.sample[learner.n + j] - probe.base[j])
    first_move.restart(probe.move, learner)
    probe.watch_until, probe.since, probe.least_wait = WATCH_TICKS, learner.history.ticks, 0


@kernel
def watch(probe: Probe, learner: LagLearner, progress: Progress, holds: bool) -> None:
    """On every tick without a model."""
    move = probe.move
    first_move.watch(move, learner)
    rests = learner.new_reference or move.ticks > probe.longest_delay
    if holds and rests and not has_moved(move):
        # Its stillness is no dead time.
        probe.since, move.still_ticks = max(probe.since, learner.history.ticks - WATCH_TICKS), 0
    if progress.shrank:
        probe.watch_until = max(2 * move.ticks, WATCH_TICKS)


@kernel
def is_needed(probe: Probe, learner: LagLearner, progress: Progress) -> bool:
    """Whether there is an error to remove, and no reason to wait. Chooses the sides."""
    blocked = False
    for j in range(learner.m):
        hinted = usual = 0.0
        for i in range(learner.n):
            hinted += knows.error(learner, i) * learner.search.direction[i, j]
            usual += knows.error(learner, i)
        side = probe.side[j] = math.copysign(1.0, hinted if hinted else usual)
        if room(probe, learner, j, side) < 1.0:
            blocked |= probe.move.ticks < probe.watch_until + probe.longest_delay * (hinted != 0.0)
            probe.side[j] = -side
    return progress.error > LEAST_MOVE and not blocked


@kernel
def is_outdated(probe: Probe, learner: LagLearner) -> bool:
    """Whether the set-point has just been moved to the other side of the readings."""
    along = 0.0
    for i in range(learner.n):
        along += probe.towards[i] * knows.error(learner, i)
    return learner.new_reference != 0 and along < -MOVE


@kernel
def begin(probe: Probe, learner: LagLearner, progress: Progress, u_safe: Array) -> None:
    # Noise is not yet known well enough to be taken off this error.
    error, departed = knows.largest_error(learner), progress.first < MOVE and not probe.may_balance
    probe.least_wait = max(probe.least_wait, probe.move.still_ticks * departed)
    probe.size, probe.boost, probe.idle, share = 1.0, 1.0, 0.0, _HELD_SHARE
    for j in range(learner.m):
        # An input that holds the plant where it is shows how much is a lot.
        held = abs(probe.base[j] - u_safe[j]) / probe.step[j]
        probe.size = min(probe.size, max(share * held, share) if held > share else 1.0)
    probe.v = probe.answered = probe.first_size = probe.size
    probe.ticks, probe.step_ticks, probe.first_error, probe.start_error = 0, 0, error, error
    probe.weighed_at, probe.answer_ticks = learner.history.ticks, max(probe.move.still_ticks, 1)
    probe.models.positive, probe.models.misfit, squared = 0.5, 1.0, 0.0
    for i in range(learner.n):
        squared += knows.error(learner, i) ** 2
    for i in range(learner.n):
        probe.towards[i] = knows.error(learner, i) / math.sqrt(squared) if squared else 0.0


@kernel
def prepare_again(probe: Probe, learner: LagLearner, progress: Progress, since: int) -> None:
    """After a law has been given up. The plant is known to move, within `learner.waited` ticks."""
    still_ticks = max(learner.waited, probe.move.still_ticks)
    first_move.restart(probe.move, learner)
    probe.move.still_ticks, probe.move.furthest, probe.move.reach = still_ticks, 2 * MOVE, MOVE
    probe.since = max(probe.since, since)
    is_needed(probe, learner, progress)


@kernel
def start_afresh(probe: Probe, learner: LagLearner, since: int) -> None:
    """The inputs before the tick `since` have had no effect, so nothing is learned from them."""
    probe.since, probe.move.still_ticks, probe.least_wait, learner.waited = since, 0, 0, 0
    learning.start_over(learner, since, learner.least_level)


@kernel
def advance(probe: Probe, learner: LagLearner, error: float, crossed: bool, u: Array) -> None:
    """Turn u from the last input sent into the next."""
    probe.ticks, probe.step_ticks = probe.ticks + 1, probe.step_ticks + 1
    if probe.ticks == 1 or (crossed and probe.answered <= _URGENCY * probe.first_size):
        probe.largest_error = probe.shrinkage = 0.0
    probe.largest_error = max(probe.largest_error, error)
    probe.shrinkage = max(probe.shrinkage, probe.largest_error - error)
    _size_step(probe, learner, error, crossed)
    _boost_if_unmoved(probe, learner, u)
    # Inputs take turns, each as long as an answer takes, so that they can be told apart.
    probe.turn += 1.0 / min(max(probe.answer_ticks, 2), 2 + probe.ticks // 3)
    # A single input that holds the reading near its set-point teaches nothing unless it moves.
    rests = (
        learner.m == 1 and error < MOVE and int(probe.turn) % 2 == 1 and probe.ticks > WATCH_TICKS
    )
    for j in range(learner.m):
        v = probe.v * probe.boost * (1.0 if j == int(probe.turn) % learner.m else 0.5)
        v *= 1.0 - rests * _HELD_SHARE / 2
        u[j] = min(max(input_at(probe, j, v), learner.law.low[j]), learner.law.high[j])


@kernel
def _size_step(probe: Probe, learner: LagLearner, error: float, crossed: bool) -> None:
    move, moved, wait = probe.move, has_moved(probe.move), _WAIT_SHARE * probe.longest_delay
    dead_time = _DEAD_TIME_MARGIN * min(move.still_ticks, probe.longest_delay)
    if moved:
        wait = max(min(wait, max(2 * move.moving_ticks, WATCH_TICKS)), dead_time)
    grown = error > probe.first_error + MOVE
    if crossed:
        _next_step(probe, 1.0 / _URGENCY, error)
    elif grown and moved and probe.step_ticks > dead_time and not is_strong_enough(probe):
        _next_step(probe, _URGENCY * (1.0 if is_one_sided(probe, learner) else -1.0), error)
    elif probe.step_ticks > wait and error <= probe.first_error - MOVE:
        _next_step(probe, 1.0, error)
    elif probe.step_ticks > wait:
        _raise_unanswered(probe, learner, error)
    elif probe.ticks > WATCH_TICKS and not moved:
        audible = _audible_size(probe, learner)
        if audible > _STEP_GROWTH * abs(probe.size):
            _next_step(probe, audible / abs(probe.size), error)


@kernel
def _raise_unanswered(probe: Probe, learner: LagLearner, error: float) -> None:
    move, size = probe.move, abs(probe.size)
    one_sided, spent = is_one_sided(probe, learner), True
    rise = (_STEP_GROWTH - 1.0) * (probe.idle + size)
    for j in range(learner.m):
        rise = min(rise, max(_LARGEST_RISE * probe.span[j] / probe.step[j], 1.0))
        ahead = min(
            room(probe, learner, j, probe.side[j] * probe.size), probe.span[j] / probe.step[j]
        )
        spent &= probe.idle + size > ahead + (learner.m - 1.0) * size / 2.0
    if abs(probe.v) < size and (error < MOVE or is_sure(probe, LIKELY)):
        rise = 0.0
    elif abs(probe.v) < size:
        # The plausible plants forbid the step, and nothing has come of obeying them.
        size = min(size, max(abs(probe.v), probe.first_size))
        probe.v = probe.size = math.copysign(size, probe.size)
        rise = (_STEP_GROWTH - 1.0) * size
        first_move.restart(move, learner)
    if spent:
        # A dead actuator may come to life, so no end of the range is kept for ever.
        probe.v = probe.size = 1.0 if one_sided else -math.copysign(1.0, probe.size)
        probe.idle, probe.answered, rise = 0.0, 1.0, 0.0
    elif (
        move.still_ticks > probe.longest_delay * (not probe.idle)
        and not has_moved(move)
        and one_sided
    ):
        # A dead zone. What follows is the answer to the next rise alone.
        start_afresh(probe, learner, learner.history.ticks - WATCH_TICKS)
        probe.idle += size
        probe.v = probe.size = probe.answered = rise
        rise = 0.0
    _next_step(probe, 1.0 + rise / size, error)


@kernel
def _next_step(probe: Probe, factor: float, error: float) -> None:
    if probe.v == probe.size:
        probe.v *= factor
    elif abs(probe.v) < abs(probe.size) and abs(factor) > 1.0:
        # The last one has been found too large already.
        factor = math.copysign(1.0, factor)
    probe.size, probe.step_ticks, probe.first_error = probe.size * factor, 0, error


@kernel
def _audible_size(probe: Probe, learner: LagLearner) -> float:
    """The v whose answer stands out of the noise, on a plant so weak that it needs all of the range
    to remove the error."""
    sensors, share, size = learner.sensors, _LARGEST_RISE, math.inf
    for i in range(learner.n):
        # A sensor that shows no noise may be hiding moves in its rounding.
        noise = 2.0 * LEAST_MOVE
        if sensors.smallest_move[i] > 0.0:
            noise = math.sqrt(min(sensors.variance[i], learner.fits[i].noise))
        share = min(share, _AUDIBLE * noise / max(abs(knows.error(learner, i)), LEAST_ERROR))
    for j in range(learner.m):
        size = min(size, share * probe.span[j] / probe.step[j])
    return size * probe.first_size


@kernel
def _boost_if_unmoved(probe: Probe, learner: LagLearner, sent: Array) -> None:
    """An actuator that stays put may be rounding. It may also not be ours, so the request grows
    for a few ticks only, at the start of each step."""
    unmoved, refused = probe.ticks > 1 and probe.v != 0.0, False
    for j in range(learner.m):
        unmoved &= learner.sample[learner.n + j] == probe.base[j]
        unmoved &= sent[j] != probe.base[j] or learner.m > 1
        refused |= abs(sent[j] - probe.base[j]) > _SURELY_MOVED * probe.span[j]
    if unmoved:
        sweeps = probe.boost > 1.0 or probe.step_ticks <= 2
        probe.v = probe.size = 1.0
        probe.boost = 2.0 * probe.boost if sweeps and not refused else 1.0


@kernel
def is_strong_enough(probe: Probe) -> bool:
    """Whether the inputs so far have taken a reading across its set-point and back."""
    return probe.crossings >= 2 and not probe.may_balance


@kernel
def is_sure(probe: Probe, probability: float) -> bool:
    """Of the direction."""
    return max(probe.models.positive, 1.0 - probe.models.positive) > probability


@kernel
def input_at(probe: Probe, j: int, v: float) -> float:
    return probe.base[j] + probe.side[j] * probe.step[j] * (probe.idle + v)


@kernel
def room(probe: Probe, learner: LagLearner, j: int, side: float) -> float:
    """How many first steps input j can go from `base` to this side."""
    limit = learner.law.high[j] if side > 0.0 else learner.law.low[j]
    return abs(limit - probe.base[j]) / probe.step[j]


@kernel
def is_one_sided(probe: Probe, learner: LagLearner) -> bool:
    """Whether some input began at a limit, as one does that has just been switched on."""
    one_sided = False
    for j in range(learner.m):
        one_sided |= min(room(probe, learner, j, 1.0), room(probe, learner, j, -1.0)) < 1.0
    return one_sided
