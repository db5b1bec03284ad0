"""The trial of the law in force, which lasts as long as the law does.

A law passes by holding its set-point for two timeouts, and its model is then stored. It fails if
the error stalls or swings where its model says that it should shrink. It then gives way to the
stored model nearest to this set-point, or if there is none, the plant is tested.
"""

import math

from controller_service.adaptive import memory as remembering
from controller_service.adaptive import progress as progressing
from controller_service.adaptive.lag import learner as knows
from controller_service.adaptive.lag import learning
from controller_service.adaptive.lag.history import LEVELS
from controller_service.adaptive.lag.learner import MOVE, ROUND_BLOCKS, LagLearner
from controller_service.adaptive.lag.update import doubt_direction
from controller_service.adaptive.memory import NOWHERE, SAME_POINT, Memory
from controller_service.adaptive.progress import Progress
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Workspace

# An error that outlasts so many tests is out of the actuator's reach. An input that is free to
# move gets this many times as long before the first, since the law may still be at work.
_MOST_TESTS = 3
# A reversed input is found by going the other way, so each half of a test is this much larger.
_TEST_GROWTH = 1.5
# A stored model starts to learn again within this share of the way to its set-point.
_ARRIVAL = 0.3
# A law that has swung so often, while being slowed each time, is given up.
_HOPELESS_SWINGS = 8.0
# The search then starts from nothing, and gets so many rounds before the next law.
_FRESH_ROUNDS = 3


class Trial(Workspace):
    memory: Memory
    # Whether the model in use is certain and has passed, and whether any has passed.
    ready: int
    proven: int
    # Whether the law has been seen to bring a reading nearer.
    has_acted: int
    # Whether it has already given way to a stored model at this set-point.
    has_reverted: int
    # A recalled model learns nothing until the error is below this. 0 once it has been.
    arrival: float
    # The error when an input came to its limit.
    error_at_limit: float
    # Tests since the law last passed, and the ticks that the present one has lasted.
    tests: int
    test_ticks: int
    # A stalled loop is tested by a square wave: its half period, and its present value in test
    # steps. A loop that swings needs none, and has 0.
    test_length: int
    test_size: float
    KEPT = (
        *("memory", "ready", "proven", "has_acted", "has_reverted", "arrival", "error_at_limit"),
        *("tests", "test_ticks", "test_length", "test_size"),
    )

    def __init__(self, learner: LagLearner) -> None:
        self.memory = Memory(learner)


@kernel
def recall(trial: Trial, learner: LagLearner, error: float) -> None:
    """Take the stored model of a new set-point. The way there leads through other operating
    points, whose data would spoil it."""
    if learner.new_reference:
        k = remembering.find_other(trial.memory, learner)
        trial.tests = trial.has_reverted = 0
        if k != NOWHERE and error > SAME_POINT:
            remembering.recall(trial.memory, learner, k)
            trial.arrival = _ARRIVAL * error
    trial.arrival *= error >= trial.arrival


@kernel
def has_passed(trial: Trial, learner: LagLearner, progress: Progress) -> bool:
    due = 2 * knows.timeout(learner)
    return progress.near == due or (progress.near > due and not trial.ready)


@kernel
def note_pass(trial: Trial, learner: LagLearner) -> bool:
    """Returns whether the model shows that the plant has changed."""
    trial.tests = 0
    if trial.has_acted and not knows.is_reversed(learner):
        trial.proven = 1
        knows.note_direction(learner, True)
    current = learner.law.converged != 0 and learner.level == learner.law.model.level
    trial.ready = current and knows.is_complete(learner, 2.0)
    return trial.ready != 0 and remembering.store(trial.memory, learner)


@kernel
def note_limit(
    trial: Trial, learner: LagLearner, progress: Progress, pinned: bool, safe: bool
) -> None:
    """Excuse an error that is no fault of the model. `pinned` says that some input is at its
    limit, and `safe` that all are at u_safe."""
    if not pinned:
        trial.error_at_limit = progress.error
    elif learner.new_reference:
        trial.error_at_limit = max(trial.error_at_limit, progress.error)
    # An input that has brought the reading nearer, and keeps it there, is doing its best.
    at_best = progress.error < trial.error_at_limit - 1.0 and knows.is_complete(learner, 2.0)
    if (
        learner.held_back
        or trial.tests >= _MOST_TESTS
        or at_best
        or (trial.proven and pinned and safe)
    ):
        progress.stalled = 0


@kernel
def has_failed(trial: Trial, learner: LagLearner, progress: Progress, pinned: bool) -> bool:
    """Whether the law has failed, and no stored model is left to try."""
    patience = knows.timeout(learner) * (1 if pinned else _MOST_TESTS) << trial.tests
    failed = progress.stalled > patience or knows.swings(learner, progress.wide_swings) > 2.0
    # A small oscillation may be play's or friction's, and a model learned from it would be wrong.
    hunts = knows.swings(learner, progress.swings) > _HOPELESS_SWINGS or progress.chatters > 1
    if (failed or hunts) and not trial.has_reverted:
        remembering.discard(trial.memory, learner)
        k, trial.has_reverted = remembering.find(trial.memory, learner, math.inf, 1), 1
        if k != NOWHERE:
            remembering.recall(trial.memory, learner, k)
            progressing.restart(progress)
            return False
    trial.arrival *= not failed
    return failed


@kernel
def is_refuted(trial: Trial, learner: LagLearner, progress: Progress) -> bool:
    """Whether a first law goes against the direction that the step test has since found, or has
    let the error grow for longer than a dead time explains."""
    if learner.search.known[0, 0] * learner.search.acted_on[0, 0] < 0.0:
        return True
    grown = progress.error > 2.0 * (progress.first + MOVE)
    untried = not (trial.proven or trial.has_acted) and learner.n <= learner.m
    return untried and grown and progress.stalled > knows.timeout(learner)


@kernel
def begin_test(trial: Trial, learner: LagLearner, progress: Progress, pinned: bool) -> None:
    stalled = progress.stalled > knows.timeout(learner)
    trial.ready, trial.tests, trial.test_ticks = 0, trial.tests + 1, 0
    trial.test_length, trial.test_size = progress.stalled, 1.0 * stalled
    if stalled and (pinned or not trial.proven):
        knows.note_direction(learner, False)
        for i in range(learner.n):
            doubt_direction(learner.fits[i])


@kernel
def is_mended(trial: Trial, learner: LagLearner, progress: Progress) -> bool:
    """Go on with the test. Returns whether it is over."""
    trial.test_ticks += 1
    if trial.test_size == 0.0:
        timeout = knows.timeout(learner)
        return max(progress.near, progress.stalled) > timeout or learner.new_reference != 0
    if trial.test_ticks % trial.test_length == 0:
        trial.test_size *= -_TEST_GROWTH
        spent = abs(trial.test_size) * learner.tunables.first_step > 1.0
        return (spent or knows.is_complete(learner, 1.0)) and trial.test_ticks > trial.test_length
    return progress.settled > knows.timeout(learner)


@kernel
def is_hopeless(trial: Trial, learner: LagLearner, progress: Progress) -> bool:
    """Whether the test has left no model, or one that goes on swinging."""
    lost = trial.test_ticks > knows.window(learner) and not knows.is_significant(learner)
    return lost or knows.swings(learner, progress.wide_swings) > _HOPELESS_SWINGS


@kernel
def give_up(trial: Trial, learner: LagLearner, progress: Progress, waited: int) -> None:
    """Fit all data afresh in longer blocks: the likeliest fault is a dead time too long for these.
    It is at most half a swing's period, or else `waited` ticks."""
    swings = progress.swings - 2
    learning.start_over(learner, 0, min(learner.level + 1, LEVELS - 1))
    learner.waited = trial.test_ticks // swings if swings > 0 else waited
    learner.credit = _FRESH_ROUNDS * ROUND_BLOCKS
    progressing.restart(progress)
