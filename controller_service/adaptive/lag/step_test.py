"""Asking a plant for an answer: when the staircase begins, which way, and when it begins again."""

import math

import numpy as np

from controller_service.adaptive.lag import learner as knows
from controller_service.adaptive.lag import staircase
from controller_service.adaptive.lag.coasting import Coasting, is_coasting
from controller_service.adaptive.lag.learner import LagLearner
from controller_service.adaptive.lag.learning import LEAST_MOVE, doubt_rest
from controller_service.adaptive.lag.staircase import LONGEST_WAIT, Staircase
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace
from protocol.arrays import Array

# An actuator that rounds its input has moved by this share of its range, even if it is a relay.
_SURELY_HEARD = 0.52
# Once the plant has shown that it answers sooner, the wait is this many times shorter.
_SOONER = 4
# A test after a belief has failed starts this many stairs high.
_RETEST_STAIRS = 3.0


class StepTest(Workspace):
    learner: LagLearner
    stairs: Staircase
    coasting: Coasting
    running: int
    first_wait: int = 1
    # The input sent on the tick before the last, and the one applied then.
    sent: Vector
    applied: Vector
    # Whether someone else is moving the input.
    overridden: int
    KEPT = ("stairs", "coasting", "running", "sent", "applied", "overridden")

    def __init__(self, learner: LagLearner) -> None:
        self.learner, self.stairs = learner, Staircase(learner.law.low, learner.law.high)
        self.sent, self.applied = np.zeros((2, learner.m))
        self.coasting = Coasting()


@kernel
def ask(test: StepTest, u: Array, followed: bool, crossed: bool) -> None:
    """Turn u from the last input sent into the next. `followed` says that the last was applied,
    and `crossed` that a reading has just passed its set-point."""
    learner, stairs, error = test.learner, test.stairs, knows.real_error(test.learner)
    unheard, driven = _watch_actuator(test, u, followed)
    taken_over = test.overridden and followed
    test.overridden = driven or (test.overridden and not followed)
    if learner.wants_test:
        _step_back(test)
    elif driven or taken_over or not test.running:
        drifted = (
            not test.running and followed and not test.coasting.moved and _has_drifted(learner)
        )
        _begin(test, test.first_wait, LONGEST_WAIT)
        test.running, stairs.drifted = error > LEAST_MOVE, drifted
        if test.running and followed and _may_be_coasting(test):
            test.running = not is_coasting(test.coasting, learner)
        if test.running and not driven:
            learner.waited = 0
    elif followed and crossed:
        # The plant does answer, and sooner than was allowed for. Go halfway back to rest.
        _begin(test, max(stairs.wait // _SOONER, 1), LONGEST_WAIT)
        for j in range(learner.m):
            stairs.base[j] *= 0.5
    if not test.running:
        for j in range(learner.m):
            u[j] = stairs.base[j]
        return
    staircase.climb(stairs, error, unheard, u)
    grown = error > stairs.first_error + LEAST_MOVE
    if grown and not learner.has_law and staircase.is_one_sided(stairs):
        doubt_rest(learner)


@kernel
def ask_again(test: StepTest, rise_time_ticks: int, first_ticks: int) -> None:
    """Test a plant whose time scale is known, holding the first stair for `first_ticks`."""
    _begin(test, rise_time_ticks, 2 * rise_time_ticks)
    test.running, test.stairs.stairs, test.stairs.left = 1, _RETEST_STAIRS, first_ticks


@kernel
def _step_back(test: StepTest) -> None:
    """Test afresh from the present input, towards rest."""
    test.learner.wants_test, test.running = 0, 1
    _begin(test, _SOONER, LONGEST_WAIT)
    for j in range(test.learner.m):
        test.stairs.side[j] = -math.copysign(1.0, test.stairs.base[j])


@kernel
def _begin(test: StepTest, wait: int, longest: int) -> None:
    """The first step goes the way that the hint says, or else that most plants need."""
    learner = test.learner
    for j in range(learner.m):
        hinted = usual = 0.0
        for i in range(learner.n):
            hinted += knows.error(learner, i) * learner.search.direction[i, j]
            usual += knows.error(learner, i)
        test.stairs.side[j] = math.copysign(1.0, hinted if hinted else usual)
    applied = learner.sample[learner.n :]
    staircase.begin(test.stairs, applied, knows.largest_error(learner), wait, longest)


@kernel
def _may_be_coasting(test: StepTest) -> bool:
    """Whether the inputs can go only the way that would take most plants further off."""
    unnatural = staircase.is_one_sided(test.stairs) and not test.stairs.natural
    return unnatural and not test.learner.has_law and test.coasting.ticks_left > 0


@kernel
def _has_drifted(learner: LagLearner) -> bool:
    """Whether the error is still small, and has mostly come about since the first reading."""
    along = squared = 0.0
    for i in range(learner.n):
        along += knows.error(learner, i) * (learner.history.first[i] - learner.sample[i])
        squared += knows.error(learner, i) ** 2
    return 0.5 * squared < along and squared < 0.5


@kernel
def _watch_actuator(test: StepTest, u: Array, followed: bool) -> tuple[bool, bool]:
    """Whether the actuator has yet to move at all, and whether someone else has moved it."""
    stairs, applied = test.stairs, test.learner.sample[test.learner.n :]
    unheard, driven = not followed, False
    for j in range(test.learner.m):
        gap, span = abs(applied[j] - u[j]), stairs.high[j] - stairs.low[j]
        unheard &= applied[j] == stairs.base[j] and gap < _SURELY_HEARD * span < math.inf
        driven |= not followed and u[j] == test.sent[j] and gap > abs(test.applied[j] - u[j])
        test.sent[j], test.applied[j] = u[j], applied[j]
    return unheard, driven
