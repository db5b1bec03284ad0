"""The lag learner joined to a loop: its samples, its input, and what it reports."""

import math

import numpy as np

from controller_service.adaptive import lag_report
from controller_service.adaptive.lag import learner as knows
from controller_service.adaptive.lag import learning
from controller_service.adaptive.lag import pilot as piloting
from controller_service.adaptive.lag.changes import ChangeWatch, has_changed
from controller_service.adaptive.lag.fallback_law import FallbackLaw, derive
from controller_service.adaptive.lag.history import EXCITED, READ
from controller_service.adaptive.lag.learner import LagLearner
from controller_service.adaptive.lag.load_timing import note_move
from controller_service.adaptive.lag.pilot import Pilot
from controller_service.adaptive.lag.starting import as_starting_model, start_from
from controller_service.adaptive.lag.tunables import LagTunables
from controller_service.adaptive.scaling import Scaling, scaled_input
from controller_service.core import tick as io
from controller_service.core.orders import FROZEN, FROZEN_BLANK, has_just_let_go
from controller_service.core.tick import Loop
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace
from protocol.settings import Settings, StartingModel

# After a longer gap in the readings, the history begins anew.
_LONGEST_GAP_BLOCKS = 64
# So it does if the second reading is this many scales from the first, which was a power-on value.
_POWER_ON_JUMP = 8.0
# A set-point that has moved by this many scales is a new one.
_NEW_REFERENCE = 0.5
# A measured load that has moved by this share of its scale stirs the plant.
_LOAD_MOVE = 0.15
# While the model moves, the law for riding through is derived from one design in so many.
_DESIGNS_PER_LAW = 8
# If the budget leaves no time for a design in so many ticks, it is overrun: the alternative is a
# step test without end.
_MOST_STARVED_TICKS = 16
# A starting model may use as much of the range at once as this many stairs of the step test.
_STAIRS_WITH_MODEL = 10.0


class LagLoop(Workspace):
    learner: LagLearner
    pilot: Pilot
    fallback_law: FallbackLaw
    watch: ChangeWatch
    reports_changes: int
    designs: int
    starved_ticks: int
    low: Vector
    high: Vector
    KEPT = ("learner", "pilot", "fallback_law", "watch", "designs", "starved_ticks")

    def __init__(self, settings: Settings, scaling: Scaling) -> None:
        n, m, model, tunables = settings.n, settings.m, settings.model, LagTunables()
        tunables.optimism *= settings.optimism
        self.learner = learner = LagLearner(n, m, tunables, settings.seed, len(settings.d_scale))
        learner.free[:] = settings.x_free
        self.pilot, self.watch = Pilot(learner, settings.probing), ChangeWatch(n, m)
        self.pilot.has_steps = settings.u_step.any()
        self.fallback_law = FallbackLaw(learner.law.regulator)
        self.reports_changes = settings.detect_changes
        self.low, self.high = np.zeros((2, m))
        self.adopt(settings, scaling)
        if model is not None and _needs_lags(model) and settings.past_samples:
            start_from(learner, scaling.lag_model(model))
            self.pilot.test.stairs.stairs = _STAIRS_WITH_MODEL
            learner.law.cancels[:] = model.D.size > 0

    def adopt(self, settings: Settings, scaling: Scaling) -> bool:
        """Bring the weights, limits and hints into the kept units. False if damaged."""
        n, m, law = settings.n, settings.m, self.learner.law
        law.regulator.Q[:n, :n], law.regulator.R[:m, :m] = scaling.weights(settings)
        law.low[:], law.high[:] = map(scaling.inputs, (settings.u_min, settings.u_max))
        law.rate_limit[:] = settings.du_max / scaling.u_unit
        # No stair is dearer than an error that matters.
        stair = np.minimum(law.tunables.stair * (law.high - law.low) / 2, 1)
        self.pilot.test.stairs.stair[:] = stair
        if settings.direction is not None:
            self.learner.search.direction[:] = settings.direction
        if settings.response_time is not None:
            self.pilot.expect_response(settings.response_time / (settings.dt or 1))
        return self.learner.is_sound() and self.fallback_law.stride >= 0

    def learned(self, scaling: Scaling) -> StartingModel | None:
        learner = self.learner
        return scaling.rig_model(as_starting_model(learner)) if learner.has_law else None


def _needs_lags(model: StartingModel) -> bool:
    return bool(model.in_blocks or model.A_past.any() or model.B_past.any())


@kernel
def record(lag: LagLoop, loop: Loop, scaling: Scaling, was_read: bool, excited: bool) -> int:
    """Add this tick to the history. Returns how many ticks without a reading went into it.

    Where there is no reading, the last one stands in, so that the history keeps time.
    """
    learner, sample, n = lag.learner, lag.learner.sample, loop.n
    unread, loop.unseen = loop.unseen + (not was_read), 0
    continues = (
        loop.started != 0 and (learner.unread + unread) >> learner.level < _LONGEST_GAP_BLOCKS
    )
    for j in range(loop.m):
        sample[n + j] = scaled_input(scaling, j, loop.past_u[0, j])
    for j in range(len(loop.loads.d)):
        sample[n + loop.m + j], learner.law.d[j] = loop.loads.past[j], loop.loads.d[j]
        if abs(loop.loads.past[j] - learner.load_anchor[j]) > _LOAD_MOVE:
            # Its answer begins below the noise, and that is where its dead time shows.
            learner.load_anchor[j], learner.quiet, excited = loop.loads.past[j], 0, True
            note_move(learner.load_timing, j)
    # A sample that is not excited is never learned from, also not after the thaw.
    sample[READ], sample[EXCITED] = 0.0, max(sample[EXCITED], excited) * (not loop.orders.frozen)
    if not continues:
        learner.unread, unread = learner.unread + unread, 0
    for _ in range(unread):
        learning.record(learner)
    if not was_read:
        return unread
    sample[READ], learner.new_reference = 1.0, 0
    for i in range(n):
        reference, sample[i] = loop.x_ref[i] / scaling.x_unit[i], loop.x[i] / scaling.x_unit[i]
        if not loop.free[i] and abs(reference - learner.anchor[i]) > _NEW_REFERENCE:
            learner.new_reference, learner.anchor[i] = 1, reference
        learner.reference[i] = reference
        if learner.history.ticks == 0:
            continues &= abs(sample[i] - learner.history.first[i]) < _POWER_ON_JUMP
    if continues:
        learning.record(learner)
    else:
        learning.begin(learner)
        piloting.begin(lag.pilot)
    return unread


@kernel
def learn(lag: LagLoop, loop: Loop, in_charge: bool) -> int:
    """Returns the outcome bits."""
    learner, squared = lag.learner, 0.0
    if not learning.learn(learner):
        return 0
    for i in range(loop.n):
        fit = learner.fits[i]
        squared += fit.error**2
        if not math.isfinite(squared + mx.dot(fit.theta, fit.theta)):
            return io.NUMERICAL_FAILURE | io.MODEL_LOST
    if in_charge:
        piloting.note_block(lag.pilot)
        loop.frame[io.PREDICTION_ERROR] = math.sqrt(squared / loop.n)
        lag.watch.blocks += 1
        lag.watch.surprised |= learner.surprised
    return 0


@kernel
def renew_law(lag: LagLoop, loop: Loop, scaling: Scaling) -> int:
    """Design the law anew if that is due, and report on it. Returns the outcome bits."""
    learner, lag.starved_ticks = lag.learner, 0
    frozen = loop.orders.frozen != 0
    if frozen:
        # A frozen model needs a new law only under new settings, which withdraw the last.
        learner.credit, learner.stale = 0, learner.has_law and not lag.fallback_law.stride
    if not learning.renew_law(learner, not frozen):
        return 0
    if learner.level == learner.law.model.level:
        lag_report.publish_model(learner.law, loop, scaling)
    lag.designs += 1
    at_rest = knows.is_at_rest(learner)
    if at_rest or lag.designs % _DESIGNS_PER_LAW == 0 or not lag.fallback_law.stride:
        derive(lag.fallback_law, learner.sensors.variance)
    if has_changed(lag.watch, learner.law, at_rest) and lag.reports_changes:
        loop.frame[io.CHANGES] += 1.0
        return io.CHANGED
    return 0


@kernel
def act(lag: LagLoop, loop: Loop, scaling: Scaling, followed: bool) -> int:
    """Choose the pilot's `u`, and hand over the law to go with it. Returns the outcome bits."""
    learner, outcome = lag.learner, 0
    lag.starved_ticks += not loop.orders.frozen
    if loop.orders.frozen:
        # A test whose answer would not be heard must not go on.
        learner.waiting = not learner.has_law
        loop.orders.frozen = FROZEN if learner.has_law else FROZEN_BLANK
    if has_just_let_go(loop.orders):
        piloting.begin(lag.pilot)
    if lag.starved_ticks > _MOST_STARVED_TICKS:
        learning.search(learner)
        learner.credit = 0
        outcome = renew_law(lag, loop, scaling)
    for a in range(loop.m):
        lag.low[a] = scaled_input(scaling, a, loop.low[a])
        lag.high[a] = scaled_input(scaling, a, loop.high[a])
    piloting.act(lag.pilot, lag.low, lag.high, followed)
    if learner.waiting:
        lag.fallback_law.stride = 0
    if lag.fallback_law.stride:
        lag_report.publish_law(lag.fallback_law, learner.law.target, loop, scaling)
    elif loop.has_law:
        lag_report.publish_hold(loop)
    return outcome
