"""An input at its limit teaches nothing. If the error does not shrink, the belief is tested."""

import math

from controller_service.adaptive.lag import learner as knows
from controller_service.adaptive.lag.decimation import MOST_BLOCKS
from controller_service.adaptive.lag.fit import CERTAIN, best_evidence
from controller_service.adaptive.lag.learning import LEAST_MOVE
from controller_service.adaptive.lag.staircase import Staircase
from controller_service.adaptive.lag.step_test import StepTest, ask_again
from controller_service.adaptive.lag.update import doubt_direction
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Workspace
from protocol.arrays import Array

# A belief that has been through this many tests in a row stands, until the next surprise.
_TESTS_TO_PROVE = 3
# An input that the model means to take off the limit again gets this many times the timeout.
_PASSING = 3.0
_STUCK_ERROR = 2.0


class StallWatch(Workspace):
    test: StepTest
    # Whether an input is at its limit, the ticks of that without progress, and the errors in it.
    pinned: int
    ticks: int
    first_error: float
    least_error: float
    tests: int
    # Whether the belief has brought the plant to rest, or stood its tests.
    proven: int
    KEPT = ("pinned", "ticks", "first_error", "least_error", "tests", "proven")

    def __init__(self, test: StepTest) -> None:
        self.test = test


@kernel
def watch(stall: StallWatch, u: Array, followed: bool) -> None:
    """Note the law's input. This may set the learner waiting, and begin a step test."""
    learner, stairs = stall.test.learner, stall.test.stairs
    error, near_limit, to_stay = knows.real_error(learner), False, False
    if learner.surprised:
        stall.proven = 0
    if knows.is_at_rest(learner):
        stall.proven, stall.tests = 1, 0
    for j in range(learner.m):
        near_limit |= _is_near_limit(stairs, j, u[j])
        to_stay |= _is_near_limit(stairs, j, learner.law.target.u[j])
    # An untried model may also hold a large error somewhere else.
    untried = not learner.has_rested and learner.n <= learner.m
    near_limit |= untried and error > _STUCK_ERROR and math.isfinite(stairs.high[0] - stairs.low[0])
    if learner.new_reference:
        stall.pinned = stall.ticks = 0
    elif not (near_limit and followed and error > LEAST_MOVE):
        # A poor model's input leaves the limit now and then, which is no progress.
        stall.ticks = max(stall.ticks - 2, 0)
        stall.pinned = stall.ticks > 0
    elif error < stall.least_error or not stall.pinned:
        stall.first_error = stall.first_error if stall.pinned else error
        stall.pinned, stall.ticks, stall.least_error = 1, 0, error
    else:
        stall.ticks += 1
        rise_time = min(knows.longest_rise_time(learner), MOST_BLOCKS) * (
            1 << learner.law.model.level
        )
        timeout = learner.tunables.timeout * rise_time * math.exp2(stall.tests)
        timeout *= 1.0 if to_stay else _PASSING
        stall.proven |= _has_done_its_best(stall, error)
        if stall.ticks > timeout and not stall.proven:
            _test_belief(stall, int(rise_time))


@kernel
def _is_near_limit(stairs: Staircase, j: int, u: float) -> bool:
    return not stairs.low[j] + stairs.stair[j] < u < stairs.high[j] - stairs.stair[j]


@kernel
def _has_done_its_best(stall: StallWatch, error: float) -> bool:
    """Whether a certain model has brought the plant nearer, and keeps it there."""
    learner, certain = stall.test.learner, False
    for i in range(learner.n):
        certain |= best_evidence(learner.fits[i]) > CERTAIN * learner.tunables.significance
    # With several inputs, the progress may be another's.
    certain &= learner.m == 1 or learner.has_rested != 0
    return certain and error < stall.first_error - 1.0 and error < stall.least_error + 1.0


@kernel
def _test_belief(stall: StallWatch, rise_time_ticks: int) -> None:
    learner = stall.test.learner
    for i in range(learner.n):
        doubt_direction(learner.fits[i])
        for j in range(learner.m):
            learner.search.acted_on[i, j] = 0.0
    ask_again(stall.test, rise_time_ticks, stall.ticks + rise_time_ticks)
    # A plant may first move the wrong way, so its answer is not taken at once.
    learner.waiting, learner.deaf_until = 1, learner.history.ticks + stall.ticks
    stall.pinned, stall.ticks, stall.tests = 0, 0, stall.tests + 1
    stall.proven = stall.tests >= _TESTS_TO_PROVE
