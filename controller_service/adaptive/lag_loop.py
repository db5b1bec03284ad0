"""The lag learner joined to a loop: its samples, its input, and what it reports."""

import math

import numpy as np

from controller_service.adaptive import authority as authorising
from controller_service.adaptive import excitation as exciting
from controller_service.adaptive import lag_report, probe_choice
from controller_service.adaptive import pilot as piloting
from controller_service.adaptive.excitation import Excitation
from controller_service.adaptive.lag import learner as knows
from controller_service.adaptive.lag import learning
from controller_service.adaptive.lag.decimation import MOST_BLOCKS
from controller_service.adaptive.lag.fallback_law import FallbackLaw, derive
from controller_service.adaptive.lag.history import BLOCKS, EXCITED, LEVELS, READ, block
from controller_service.adaptive.lag.learner import MOVE, LagLearner
from controller_service.adaptive.lag.load_timing import note_move
from controller_service.adaptive.lag.model import STEP_BLOCKS
from controller_service.adaptive.lag.starting import as_starting_model, start_from
from controller_service.adaptive.lag.tunables import LagTunables
from controller_service.adaptive.phases import PROBE, Phase
from controller_service.adaptive.pilot import Pilot
from controller_service.adaptive.probe import LONGEST_DELAY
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
# A measured load that has moved by this share of its scale excites the plant.
_LOAD_MOVE = 0.15
# While the model moves, the law for riding through is derived from one design in so many.
_DESIGNS_PER_LAW = 8
# If the budget leaves no time for a design in so many ticks, it is overrun: the alternative is a
# step test without end.
_MOST_STARVED_TICKS = 16
# A starting model may use this share of the range at once.
_STEP_WITH_MODEL = 0.45
_LONGEST_HINT_TICKS = 2**40


class LagLoop(Workspace):
    learner: LagLearner
    pilot: Pilot
    excitation: Excitation
    fallback_law: FallbackLaw
    reports_changes: int
    # The design that was last written to the loop.
    published: int
    starved_ticks: int
    low: Vector
    high: Vector
    sent: Vector
    error: Vector
    KEPT = ("learner", "pilot", "excitation", "fallback_law", "published", "starved_ticks")

    def __init__(self, settings: Settings, scaling: Scaling) -> None:
        n, m, model, tunables = settings.n, settings.m, settings.model, LagTunables()
        tunables.optimism *= settings.optimism
        self.learner = learner = LagLearner(n, m, tunables, settings.seed, len(settings.d_scale))
        learner.free[:] = settings.x_free
        self.pilot, self.excitation = Pilot(learner, settings.probing), Excitation(n, m)
        self.pilot.has_steps = settings.u_step.any()
        self.fallback_law = FallbackLaw(learner.law.regulator)
        self.reports_changes = settings.detect_changes
        (self.low, self.high, self.sent), self.error = np.zeros((3, m)), np.zeros(n)
        self.adopt(settings, scaling)
        self.pilot.authority.least_step[:] = self.pilot.probe.step
        if model is not None and settings.past_samples and starts_with_lags(settings):
            start_from(learner, scaling.lag_model(model))
            span = np.minimum(learner.law.high - learner.law.low, 2.0)
            self.pilot.authority.least_step[:] = _STEP_WITH_MODEL * span
            self.pilot.trial.proven = 1
            learner.law.cancels[:] = model.D.size > 0

    def adopt(self, settings: Settings, scaling: Scaling) -> bool:
        """Bring the weights, limits and hints into the kept units. False if damaged."""
        n, m, learner, probe = settings.n, settings.m, self.learner, self.pilot.probe
        law, tunables = learner.law, learner.tunables
        law.regulator.Q[:n, :n], law.regulator.R[:m, :m] = scaling.weights(settings)
        law.low[:], law.high[:] = map(scaling.inputs, (settings.u_min, settings.u_max))
        law.rate_limit[:] = settings.du_max / scaling.u_unit
        law.max_sensitivity = settings.max_sensitivity
        self.pilot.u_safe[:] = scaling.inputs(settings.u_safe)
        # Without a range, the input that is as dear as an error that matters stands for half of it.
        span = np.where(np.isfinite(law.high - law.low), law.high - law.low, 2.0)
        given, probe.span[:] = settings.u_probe, span
        probe.step[:] = tunables.first_step * span if given is None else given / scaling.u_unit
        self.excitation.tolerance[:] = np.minimum(probe.step, tunables.first_step * span) / 2
        self.pilot.authority.may_balance = probe.may_balance = not is_one_sided(settings)
        probe.longest_delay = LONGEST_DELAY
        if settings.direction is not None:
            learner.search.direction[:] = settings.direction
        if settings.response_time is not None:
            ticks = min(settings.response_time / (settings.dt or 1), _LONGEST_HINT_TICKS)
            probe.longest_delay = 3 * int(max(ticks, 1))
            learner.least_level = min(int(math.log2(max(ticks / MOST_BLOCKS, 1))), LEVELS - 1)
        points = self.pilot.trial.memory.points
        sound = learner.is_sound([fit for point in points for fit in point.fits])
        sound &= all(0 <= point.level < LEVELS for point in points)
        sound &= probe.models.dead_time >= 0 and 0 <= probe.models.count <= len(probe.models.v)
        return sound and self.fallback_law.stride >= 0 and 0 <= self.pilot.phase < len(Phase)

    def learned(self, scaling: Scaling) -> StartingModel | None:
        learner = self.learner
        return scaling.rig_model(as_starting_model(learner)) if learner.has_law else None


def is_one_sided(settings: Settings) -> bool:
    """Whether some input can go only one way from u_safe. It then balances nothing."""
    room = np.minimum(settings.u_max - settings.u_safe, settings.u_safe - settings.u_min)
    span = settings.u_max - settings.u_min
    return bool(np.isfinite(span).all() and (room < LagTunables().first_step * span).any())


def starts_with_lags(settings: Settings) -> bool:
    """Whether the lag learner is in charge at first."""
    if (model := settings.model) is not None:
        has_lags = model.in_blocks or model.A_past.any() or model.B_past.any()
    else:
        has_lags = settings.direction is not None or settings.response_time is not None
    return bool(has_lags) or is_one_sided(settings)


@kernel
def record(lag: LagLoop, loop: Loop, scaling: Scaling, was_read: bool, in_charge: bool) -> int:
    """Add this tick to the history. Returns how many ticks without a reading went into it.

    Where there is no reading, the last one stands in, so that the history keeps time.
    """
    learner, sample, n = lag.learner, lag.learner.sample, loop.n
    unread, loop.unseen = loop.unseen + (not was_read), 0
    continues = (
        loop.started != 0 and (learner.unread + unread) >> learner.level < _LONGEST_GAP_BLOCKS
    )
    # In charge, the pilot has said whether this sample is excited.
    learner.load_moved, excited = 0, not in_charge and is_informative(lag)
    sample[EXCITED] *= in_charge
    for j in range(loop.m):
        sample[n + j] = scaled_input(scaling, j, loop.past_u[0, j])
        lag.sent[j] = scaled_input(scaling, j, loop.u[j])
    for j in range(len(loop.loads.d)):
        sample[n + loop.m + j], learner.law.d[j] = loop.loads.past[j], loop.loads.d[j]
        if abs(loop.loads.past[j] - learner.load_anchor[j]) > _LOAD_MOVE:
            # Its answer begins below the noise, and that is where its dead time shows.
            learner.load_anchor[j], learner.load_moved, excited = loop.loads.past[j], 1, True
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
        if not loop.free[i] and abs(reference - learner.anchor[i]) > MOVE:
            learner.new_reference, learner.anchor[i] = 1, reference
        learner.reference[i], lag.error[i] = reference, sample[i] - reference
        if learner.history.ticks == 0:
            continues &= abs(sample[i] - learner.history.first[i]) < _POWER_ON_JUMP
    if continues:
        learning.record(learner)
    else:
        learner.new_reference = 1
        learning.begin(learner)
        piloting.begin(lag.pilot, learner)
        exciting.begin(lag.excitation, sample[n:])
        mx.copy_vector(lag.sent, sample[n:])
    exciting.watch(
        lag.excitation, sample[n:], lag.sent, lag.error, learner.law.low, learner.law.high
    )
    # A move by hand is no feedback.
    lag.excitation.unforeseen |= loop.orders.manual != 0 and lag.excitation.moved != 0
    stepped = learner.new_reference and knows.largest_error(learner) > MOVE
    if not in_charge and (stepped or learner.load_moved or lag.excitation.unforeseen):
        lag.excitation.ticks_left = STEP_BLOCKS
    return unread


@kernel
def is_informative(lag: LagLoop) -> bool:
    """While the state learner is in charge. It probes by itself, if its input is applied."""
    return lag.excitation.ticks_left > 0 or not lag.excitation.shadow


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
            learning.start_over(learner, learner.history.ticks, 0)
            return (io.NUMERICAL_FAILURE | io.MODEL_LOST) * in_charge
    if in_charge:
        piloting.draw_dither(lag.pilot, learner)
        loop.frame[io.PREDICTION_ERROR] = math.sqrt(squared / loop.n)
    return 0


@kernel
def take_over(lag: LagLoop) -> None:
    """From the other learner. If the plant has answered its inputs, they count as tried."""
    learner, history = lag.learner, lag.learner.history
    learner.has_law, learner.stale, learner.credit, lag.fallback_law.stride = 0, 1, 0, 0
    piloting.begin(lag.pilot, learner)
    for age in range(min(history.ticks, BLOCKS) if knows.is_significant(learner) else 0):
        sample = block(history, 0, history.ticks - 1 - age)
        authorising.note_answered(lag.pilot.authority, sample[learner.n :])
    if not knows.is_significant(learner):
        mx.copy_vector(lag.pilot.probe.base, history.first[learner.n :])
    learner.new_reference, learner.has_answered = 1, knows.is_significant(learner)
    lag.excitation.ticks_left = BLOCKS


@kernel
def renew_law(lag: LagLoop, loop: Loop) -> None:
    """Design the law anew if that is due."""
    learner, lag.starved_ticks = lag.learner, 0
    frozen = loop.orders.frozen != 0
    if frozen:
        # A frozen model needs a new law only under new settings, which withdraw the last.
        learner.credit, learner.stale = 0, learner.has_law and lag.published < 0
    learning.renew_law(learner, not frozen)
    pilot, tests = lag.pilot, lag.pilot.phase == PROBE and not learner.has_law
    if tests or (piloting.is_supervised(pilot, learner) and not frozen):
        probe_choice.revise(pilot.probe, learner, tests)


@kernel
def act(lag: LagLoop, loop: Loop, scaling: Scaling, ours: bool) -> int:
    """Choose the pilot's `u`, and hand over the law to go with it. Returns the outcome bits."""
    learner, pilot = lag.learner, lag.pilot
    lag.starved_ticks += not loop.orders.frozen
    if loop.orders.frozen:
        loop.orders.frozen = FROZEN if learner.has_law else FROZEN_BLANK
    if has_just_let_go(loop.orders):
        piloting.begin(pilot, learner)
    if lag.starved_ticks > _MOST_STARVED_TICKS:
        learning.search(learner)
        learner.credit = 0
        renew_law(lag, loop)
    for a in range(loop.m):
        lag.low[a] = scaled_input(scaling, a, loop.low[a])
        lag.high[a] = scaled_input(scaling, a, loop.high[a])
    changed = piloting.act(
        pilot, learner, lag.excitation, lag.low, lag.high, ours, not loop.orders.frozen
    )
    _publish(lag, loop, scaling)
    latency, model = loop.supervisor.timing.latency, learner.law.model
    timeout = int(learner.tunables.timeout) << model.level
    for i in range(loop.n if pilot.trial.proven and learner.has_law else 0):
        # The alarms have timed the answer to a small test, which was slow to clear the noise.
        latency[i] = min(latency[i], timeout * model.rise_time[i])
    if changed and lag.reports_changes:
        loop.frame[io.CHANGES] += 1.0
        return io.CHANGED
    return 0


@kernel
def _publish(lag: LagLoop, loop: Loop, scaling: Scaling) -> None:
    learner, fallback = lag.learner, lag.fallback_law
    if not learner.has_law:
        fallback.stride = 0
        lag_report.withdraw_model(loop)
    elif learner.designs != lag.published:
        if learner.level == learner.law.model.level:
            lag_report.publish_model(learner.law, loop, scaling)
        moving = learner.sample[EXCITED] > 0.0 and learner.designs == lag.published + 1
        due = not (moving and fallback.stride and learner.designs % _DESIGNS_PER_LAW)
        converged = learner.law.regulator.converged
        if due and not (converged and derive(fallback, learner.sensors.variance)):
            # A law that was made for another model must not stand in for one that failed.
            fallback.stride = 0
        lag.published = learner.designs
    if fallback.stride:
        lag_report.publish_law(fallback, learner.law.target, loop, scaling)
    elif loop.has_law:
        lag_report.publish_hold(loop)
