"""What to do with the lag learner's law: test for an answer, follow it, or doubt it."""

import math

import numpy as np

from controller_service.lag import fit as lag
from controller_service.lag import law as laws
from controller_service.lag import learner as learning
from controller_service.lag import step_test
from controller_service.lag.history import RUNGS, block, completed
from controller_service.lag.learner import LagLearner
from controller_service.lag.regulator import project
from controller_service.lag.step_test import StepTest
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.randomness import uniform
from controller_service.numerics.workspace import Vector, Workspace
from protocol.arrays import Array

# Errors below this many scales, beyond the noise, call for no test.
_TOLERATED_ERROR = 0.1
# An applied input this far from the one sent, in scaled units, was not followed.
_FOLLOWED = 0.02


class Pilot(Workspace):
    """All inputs are scaled, and (m,)."""

    learner: LagLearner
    test: StepTest
    testing: int
    first_wait: int = 1
    u: Vector
    # The inputs that the plant has had time to answer lie between these.
    least: Vector
    greatest: Vector
    probe: Vector
    first_errors: Vector
    last_side: Vector
    unprobed: Vector
    # The last input sent and applied, and whether the one sent had stayed as it was.
    sent: Vector
    applied: Vector
    overridden: int
    # Ticks at a limit without progress, the least error in them, and the tests that they caused.
    stalled: int
    least_error: float
    retests: int
    proven: int
    bound_low: Vector
    bound_high: Vector
    pull: Vector
    KEPT = (
        *("test", "testing", "u", "least", "greatest", "probe", "sent", "applied", "overridden"),
        *("stalled", "least_error", "retests", "proven", "last_side"),
    )

    def __init__(self, learner: LagLearner) -> None:
        self.learner, self.test = learner, StepTest(learner.law.low, learner.law.high)
        self.first_errors, self.last_side = np.zeros((2, learner.n))
        self.u, self.pull = mx.zeros(learner.m), mx.zeros(learner.m)
        self.least, self.greatest, self.probe, self.sent, self.applied = np.zeros((5, learner.m))
        self.bound_low, self.bound_high, self.unprobed = np.zeros((3, learner.m))

    def expect_response(self, ticks: float) -> None:
        """Take a hint: wait that long at each stair, and look at the plant on that time scale."""
        self.first_wait = int(min(max(ticks / 2, 1), 2**40))
        rung = int(math.log2(max(ticks / (2 * self.learner.tunables.blocks), 1)))
        self.learner.least_rung = min(rung, RUNGS - 1)


@kernel
def take_over(pilot: Pilot, least: Array, greatest: Array) -> None:
    """From the other learner, which has tried the inputs from `least` to `greatest`."""
    learner = pilot.learner
    begin(pilot)
    mx.copy_vector(pilot.least, least)
    mx.copy_vector(pilot.greatest, greatest)
    learner.has_law, learner.waiting, learner.stale, learner.credit = 0, 1, 1, 0


@kernel
def begin(pilot: Pilot) -> None:
    learner = pilot.learner
    pilot.testing = pilot.stalled = 0
    for j in range(learner.m):
        pilot.u[j] = pilot.sent[j] = pilot.applied[j] = learner.sample[learner.n + j]
        if not learner.has_law:
            pilot.least[j] = pilot.greatest[j] = pilot.u[j]


@kernel
def note_block(pilot: Pilot) -> None:
    """Widen the inputs that count as tried, and draw the next probe."""
    learner, tunables = pilot.learner, pilot.learner.tunables
    if not learner.has_law:
        return
    rung, grip = learner.law.model.rung, learning.longest_grip(learner)
    answered = block(
        learner.history, rung, completed(learner.history, rung) - 1 - int(tunables.t26 * grip)
    )
    for j in range(learner.m):
        pilot.least[j] = min(pilot.least[j], answered[learner.n + j])
        pilot.greatest[j] = max(pilot.greatest[j], answered[learner.n + j])
        doubt = 0.0
        for i in range(learner.n):
            doubt = max(doubt, lag.relative_doubt(learner.fits[i], j))
        size = tunables.probing * pilot.test.stair[j] * max(doubt - tunables.gain_doubt, 0.0)
        turns = abs(uniform(learner.search.generator)) * grip < 1.0
        side = math.copysign(1.0, pilot.probe[j]) * (-1.0 if turns else 1.0)
        pilot.probe[j] = side * size * min(learning.error_size(learner, 3.0), 1.0)


@kernel
def resting_error(pilot: Pilot) -> float:
    """How far from the set-point the plant will stay, as far as is known."""
    learner, error = pilot.learner, 0.0
    for i in range(0 if learner.waiting else learner.n):
        error = max(error, abs(learner.law.target.x[i] - learner.reference[i]))
    return max(error, pilot.least_error) if pilot.proven and pilot.stalled else error


@kernel
def act(pilot: Pilot, low: Array, high: Array, followed: bool) -> None:
    """Set `u`, between this tick's `low` and `high`."""
    learner = pilot.learner
    error = learning.error_size(learner, 3.0)
    learner.sample[-1] = not (followed and learning.is_at_rest(learner))
    passed = _has_passed_set_point(pilot)
    if learning.is_at_rest(learner) or learner.new_reference:
        learner.law.swings = 0
    if learner.waiting:
        _test(pilot, error, followed, passed)
    else:
        learner.law.swings += passed and followed
        pilot.testing = 0
        _follow_law(pilot, low, high, followed)
        _watch_for_stall(pilot, error, followed)
    for j in range(learner.m):
        pilot.applied[j] = learner.sample[learner.n + j]


@kernel
def _test(pilot: Pilot, error: float, followed: bool, passed: bool) -> None:
    learner, test, u = pilot.learner, pilot.test, pilot.u
    applied = learner.sample[learner.n :]
    unheard, driven = not followed, False
    for j in range(learner.m):
        unheard &= applied[j] == test.base[j] and abs(u[j] - applied[j]) < 0.52 * (
            test.high[j] - test.low[j]
        )
        away = abs(applied[j] - u[j]) > abs(pilot.applied[j] - u[j])
        driven |= not followed and away and u[j] == pilot.sent[j]
        pilot.sent[j] = u[j]
    taken_over = pilot.overridden and followed
    pilot.overridden = driven or (pilot.overridden and not followed)
    if driven or taken_over or not pilot.testing:
        idle = not pilot.testing and learner.history.ticks > 0 and followed
        pilot.testing = error > _TOLERATED_ERROR
        _begin_test(pilot, pilot.first_wait, step_test.LONGEST_WAIT)
        test.drifted = (
            idle
            and learning.error_size(learner, 0.0) < 0.7
            and pilot.first_errors[0] * (learner.history.first[0] - learner.sample[0])
            > 0.5 * pilot.first_errors[0] ** 2
        )
        if pilot.testing and not driven:
            learner.waited = 0
    if learner.retest:
        learner.retest, pilot.testing = 0, 1
        _begin_test(pilot, 4, step_test.LONGEST_WAIT)
        for j in range(learner.m):
            test.side[j] = -math.copysign(1.0, test.base[j])
            pilot.least[j] = pilot.greatest[j] = test.base[j]
    if pilot.testing and followed and passed:
        _turn_back(pilot)
    if pilot.testing:
        step_test.climb(test, error, unheard, u)
        if (
            learning.error_size(learner, 4.0) > test.first_error + 0.05
            and not learner.has_law
            and step_test.is_one_sided(test)
        ):
            learning.doubt_rest(learner)
    else:
        for j in range(learner.m):
            u[j] = test.base[j]


@kernel
def _has_passed_set_point(pilot: Pilot) -> bool:
    learner, passed = pilot.learner, False
    for i in range(learner.n):
        error = learner.reference[i] - learner.sample[i]
        if abs(error) > 0.5 + 4.0 * math.sqrt(learner.sensors.variance[i]):
            passed |= error * pilot.last_side[i] < 0.0 and not learner.new_reference
            pilot.last_side[i] = math.copysign(1.0, error)
    return passed


@kernel
def _turn_back(pilot: Pilot) -> None:
    """The plant does answer, and faster than the test allowed for. Go halfway back to rest."""
    test = pilot.test
    _begin_test(pilot, max(test.wait // 4, 1), step_test.LONGEST_WAIT)
    for j in range(pilot.learner.m):
        test.base[j] *= 0.5


@kernel
def _begin_test(pilot: Pilot, wait: int, longest: int) -> None:
    """The first step goes the way that the hint says, or else that most plants need."""
    learner = pilot.learner
    step_test.begin(
        pilot.test, learner.sample[learner.n :], learning.error_size(learner, 0.0), wait, longest
    )
    for i in range(learner.n):
        pilot.first_errors[i] = learner.reference[i] - learner.sample[i]
    for j in range(learner.m):
        hinted = usual = 0.0
        for i in range(learner.n):
            wanted = learner.reference[i] - learner.sample[i]
            hinted += wanted * learner.search.direction[i, j]
            usual += wanted
        pilot.test.side[j] = math.copysign(1.0, hinted if hinted else usual)


@kernel
def _follow_law(pilot: Pilot, low: Array, high: Array, followed: bool) -> None:
    learner, law, test, u = pilot.learner, pilot.learner.law, pilot.test, pilot.u
    laws.demand(law, learner.reference)
    for j in range(learner.m):
        span = learner.tunables.widening * (pilot.greatest[j] - pilot.least[j])
        step = max(test.stairs * test.stair[j], span)
        if not followed:
            # An actuator that rounds, or another controller, must not keep the span from growing.
            step = max(step, abs(u[j] - learner.sample[learner.n + j]) + test.stair[j])
        pilot.bound_low[j] = min(max(pilot.least[j] - step, low[j]), high[j])
        pilot.bound_high[j] = max(min(pilot.greatest[j] + step, high[j]), low[j])
        u[j] = law.wanted[j]
    project(u, law.regulator.H, pilot.bound_low, pilot.bound_high, pilot.pull)
    mx.copy_vector(pilot.unprobed, u)
    for j in range(learner.m if followed else 0):
        u[j] = min(max(u[j] + pilot.probe[j], pilot.bound_low[j]), pilot.bound_high[j])


@kernel
def _watch_for_stall(pilot: Pilot, error: float, followed: bool) -> None:
    """An input at its limit teaches nothing. If the error does not shrink, test the belief."""
    learner, law, tunables = pilot.learner, pilot.learner.law, pilot.learner.tunables
    if learner.surprised:
        pilot.proven = 0
    if learning.is_at_rest(learner):
        pilot.proven, pilot.retests = 1, 0
    pinned = False
    for j in range(learner.m):
        margin = pilot.test.stair[j]
        pinned |= not law.low[j] + margin < pilot.unprobed[j] < law.high[j] - margin
    if learner.new_reference or not (pinned and followed and error > _TOLERATED_ERROR):
        pilot.stalled = 0 if learner.new_reference else max(pilot.stalled - 2, 0)
        pilot.least_error = pilot.least_error if pilot.stalled else 1e300
        return
    if error < pilot.least_error:
        pilot.stalled, pilot.least_error = 0, error
        return
    pilot.stalled += 1
    grip = min(learning.longest_grip(learner), 2.0 * tunables.blocks) * (1 << law.model.rung)
    if not pilot.proven and pilot.stalled > tunables.patience * grip * 2.0**pilot.retests:
        for i in range(learner.n):
            lag.doubt_everything(learner.fits[i])
        _begin_test(pilot, int(grip), int(2.0 * grip))
        pilot.test.stairs = 3.0
        learner.waiting = pilot.testing = 1
        # A plant may first move the wrong way, so the answer is not taken at once.
        learner.deaf_until = learner.history.ticks + pilot.stalled
        pilot.proven = pilot.retests >= 2
        pilot.stalled, pilot.retests = 0, pilot.retests + 1
