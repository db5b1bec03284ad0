"""The lag learner's input: a step test until the plant has answered, and then the law.

The law is kept near the inputs that the plant has had time to answer, and an input whose effect is
in doubt is probed.
"""

import math

import numpy as np

from controller_service.adaptive.lag import fit as lag
from controller_service.adaptive.lag import law as laws
from controller_service.adaptive.lag import learner as knows
from controller_service.adaptive.lag import stall, step_test
from controller_service.adaptive.lag.decimation import MOST_BLOCKS
from controller_service.adaptive.lag.history import BLOCKS, EXCITED, LEVELS, block, completed
from controller_service.adaptive.lag.learner import LagLearner
from controller_service.adaptive.lag.regulator import project
from controller_service.adaptive.lag.staircase import is_one_sided
from controller_service.adaptive.lag.stall import StallWatch
from controller_service.adaptive.lag.step_test import StepTest
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.randomness import uniform
from controller_service.numerics.workspace import Vector, Workspace
from protocol.arrays import Array

# The probe of an input of which nothing is known, in stairs of the step test.
_PROBE_STAIRS = 2.0
# A reading has crossed its set-point once it is this many scales past it, beyond the noise.
_CLEARLY_PAST = 0.5
# A young model widens the inputs by at most this many stairs, times the usual factor, and by
# twice as many if the plant answered this soon, since the staircase is then still low.
_YOUNG_STAIRS, _QUICK_ANSWER_TICKS = 2.5, 16
_LONGEST_HINT_TICKS = 2**40


class Pilot(Workspace):
    """All inputs are scaled, and (m,)."""

    learner: LagLearner
    test: StepTest
    stall: StallWatch
    probing: float
    # A stepped actuator swings about the set-point whatever the gain.
    has_steps: int
    u: Vector
    # The inputs that the plant has had time to answer lie between these.
    least: Vector
    greatest: Vector
    probe: Vector
    # Per state, the sign of its last clear error.
    sides: Vector
    # How far the law may go, and the same within this tick's limits.
    trusted_low: Vector
    trusted_high: Vector
    low: Vector
    high: Vector
    pull: Vector
    KEPT = ("test", "stall", "u", "least", "greatest", "probe", "sides")

    def __init__(self, learner: LagLearner, probing: float) -> None:
        self.learner, self.test, self.probing = learner, StepTest(learner), probing
        self.stall, self.sides = StallWatch(self.test), np.zeros(learner.n)
        self.u, self.pull = mx.zeros(learner.m), mx.zeros(learner.m)
        self.least, self.greatest, self.probe, self.low, self.high = np.zeros((5, learner.m))
        self.trusted_low, self.trusted_high = np.zeros((2, learner.m))

    def expect_response(self, ticks: float) -> None:
        """Take a hint: wait half that long at each stair, and look at the plant at that pace."""
        ticks = min(ticks, _LONGEST_HINT_TICKS)
        self.test.first_wait = int(max(ticks / 2, 1))
        self.learner.least_level = min(int(math.log2(max(ticks / MOST_BLOCKS, 1))), LEVELS - 1)


@kernel
def begin(pilot: Pilot) -> None:
    """Go on from the input in force, whoever set it."""
    learner, test = pilot.learner, pilot.test
    test.running = pilot.stall.pinned = pilot.stall.ticks = 0
    for j in range(learner.m):
        pilot.u[j] = test.sent[j] = test.applied[j] = learner.sample[learner.n + j]
        if not learner.has_law:
            pilot.least[j] = pilot.greatest[j] = pilot.u[j]
    for i in range(learner.n):
        pilot.sides[i] = 0.0


@kernel
def take_over(pilot: Pilot) -> None:
    """From the other learner. If the plant has answered its inputs, they count as tried."""
    learner, history = pilot.learner, pilot.learner.history
    learner.has_law, learner.waiting, learner.stale, learner.credit = 0, 1, 1, 0
    begin(pilot)
    for age in range(min(history.ticks, BLOCKS) if knows.is_significant(learner) else 0):
        _note_tried(pilot, block(history, 0, history.ticks - 1 - age))


@kernel
def _note_tried(pilot: Pilot, sample: Array) -> None:
    for j in range(pilot.learner.m):
        pilot.least[j] = min(pilot.least[j], sample[pilot.learner.n + j])
        pilot.greatest[j] = max(pilot.greatest[j], sample[pilot.learner.n + j])


@kernel
def note_block(pilot: Pilot) -> None:
    """Widen the inputs that count as tried, and draw the next probe."""
    learner, history = pilot.learner, pilot.learner.history
    if not learner.has_law:
        return
    level, rise_time = learner.law.model.level, knows.longest_rise_time(learner)
    age = max(int(rise_time), pilot.test.stairs.ticks >> (level + 1) if _is_young(pilot) else 0)
    _note_tried(pilot, block(history, level, completed(history, level) - 1 - age))
    strength = pilot.probing * _PROBE_STAIRS * min(knows.real_error(learner), 1.0)
    for j in range(learner.m):
        doubt = 0.0
        for i in range(learner.n):
            doubt = max(doubt, lag.relative_doubt(learner.fits[i], j) - learner.tunables.gain_doubt)
        turns = abs(uniform(learner.search.generator)) * rise_time < 1.0
        side = math.copysign(1.0, pilot.probe[j]) * (-1.0 if turns else 1.0)
        pilot.probe[j] = side * strength * doubt * pilot.test.stairs.stair[j]


@kernel
def act(pilot: Pilot, low: Array, high: Array, followed: bool) -> None:
    """Set `u`. This tick allows `low` to `high`, and `followed` says that the last was applied."""
    learner, at_rest = pilot.learner, knows.is_at_rest(pilot.learner)
    crossed = _has_crossed(pilot)
    learner.sample[EXCITED] = not (followed and at_rest)
    if at_rest or learner.new_reference:
        learner.law.swings = 0
    if learner.waiting:
        step_test.ask(pilot.test, pilot.u, followed, crossed)
        for j in range(learner.m):
            pilot.trusted_low[j], pilot.trusted_high[j] = -math.inf, math.inf
        return
    learner.law.swings += crossed and followed and not pilot.has_steps
    pilot.test.running = 0
    _bound(pilot, low, high, followed)
    laws.demand(learner.law, learner.reference)
    mx.copy_vector(pilot.u, learner.law.wanted)
    project(pilot.u, learner.law.regulator.H, pilot.low, pilot.high, pilot.pull)
    stall.watch(pilot.stall, pilot.u, followed and not learner.held_back)
    for j in range(learner.m if followed else 0):
        pilot.u[j] = min(max(pilot.u[j] + pilot.probe[j], pilot.low[j]), pilot.high[j])


@kernel
def _bound(pilot: Pilot, low: Array, high: Array, followed: bool) -> None:
    learner, stairs = pilot.learner, pilot.test.stairs
    for j in range(learner.m):
        applied = learner.sample[learner.n + j]
        step = learner.tunables.widening * (pilot.greatest[j] - pilot.least[j])
        step = max(step, max(stairs.stairs, 1.0) * stairs.stair[j])
        if _is_young(pilot):
            most = _YOUNG_STAIRS * (1.0 + _QUICK_ANSWER_TICKS / stairs.ticks) * stairs.stair[j]
            step = min(step, learner.tunables.widening * most)
        if not followed:
            # An actuator that rounds must not keep the span from growing.
            step = max(step, abs(pilot.u[j] - applied) + stairs.stair[j])
        pilot.trusted_low[j] = min(pilot.least[j] - step, applied)
        pilot.trusted_high[j] = max(pilot.greatest[j] + step, applied)
        pilot.low[j] = min(max(pilot.trusted_low[j], low[j]), high[j])
        pilot.high[j] = max(min(pilot.trusted_high[j], high[j]), low[j])


@kernel
def _is_young(pilot: Pilot) -> bool:
    """Whether the model may still lack its slower lags, and there is time to go easy. The plant
    then gets half as long as its first answer took, for each few stairs."""
    stairs = pilot.test.stairs
    return is_one_sided(stairs) and stairs.ticks > 0 and not pilot.learner.has_rested


@kernel
def _has_crossed(pilot: Pilot) -> bool:
    """Whether a reading has just gone from one side of its set-point to the other."""
    learner, crossed = pilot.learner, False
    for i in range(learner.n):
        error = knows.error(learner, i)
        if learner.new_reference:
            pilot.sides[i] = 0.0
        if abs(error) > _CLEARLY_PAST + knows.noise_band(learner, i):
            crossed |= error * pilot.sides[i] < 0.0
            pilot.sides[i] = math.copysign(1.0, error)
    return crossed


@kernel
def resting_error(pilot: Pilot) -> float:
    """How far from the set-point the plant will stay, as far as is known."""
    learner, stall, error = pilot.learner, pilot.stall, 0.0
    for i in range(0 if learner.waiting else learner.n):
        away = abs(learner.law.target.x[i] - learner.reference[i])
        error = max(error, (1.0 - learner.free[i]) * away)
    return max(error, stall.least_error) if stall.proven and stall.ticks else error
