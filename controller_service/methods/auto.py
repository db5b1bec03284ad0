"""`auto`: two learners, of which the one that predicts the plant better is in charge.

The state learner suits a plant whose whole state is read without delay, and follows abrupt change
within a few ticks. The lag learner finds dead time, hidden lags and its own time scale.
"""

import math

import numpy as np

from controller_service.lag import learner as lag_learner
from controller_service.lag import pilot as piloting
from controller_service.lag.learner import LagLearner
from controller_service.lag.pilot import Pilot
from controller_service.lag.changes import ChangeWatch, has_changed
from controller_service.lag.ride_through import RideThrough, derive
from controller_service.lag.starting import as_starting_model, start_from
from controller_service.methods import lag_report
from controller_service.lag.tunables import LagTunables
from controller_service.methods import arbiter as arbitration
from controller_service.methods import loop as io
from controller_service.methods import state_learner
from controller_service.methods.arbiter import Arbiter
from controller_service.methods.loop import Loop
from controller_service.methods.reach import Reach, bound_inputs, restrain
from controller_service.methods.scaling import Scaling, scaled_input
from controller_service.methods.state_learner import SEARCH_STEPS, StateLearner
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.randomness import Generator
from controller_service.numerics.workspace import Vector, Workspace
from protocol.arrays import Array
from protocol.settings import Settings, StartingModel

# Raise this whenever a KEPT field here or below changes its name, shape or meaning.
DESIGN = 1

_GLITCH_JUMP = 8.0
# A plant with lag loses little by waiting, so a whole burst of wild readings is sat out.
_LAG_GLITCH_TICKS = 4
# After a longer gap in the readings, the history begins anew.
_LONGEST_GAP_BLOCKS = 64
# While the model moves, the law for riding through is derived from one design in so many.
_DESIGNS_PER_LAW = 8
# A starting model may use as much of the range at once as this many stairs of the step test.
_STAIRS_WITH_MODEL = 10.0
# Keeps a state that costs nothing from running away unseen.
_MIN_STATE_WEIGHT = 1e-6
# The origin follows the set-point, but stays within this many scales of the state.
_MAX_ORIGIN_DISTANCE = 100.0
# An applied input this far from the one sent, in scaled units, means that another is driving.
_SHADOW_DISTANCE = 0.02


class AutoMethod(Workspace):
    loop: Loop
    # Units of optional work: the search's steps, then the law that is handed over.
    units: int
    scaling: Scaling
    arbiter: Arbiter
    state: StateLearner
    reach: Reach
    # Whether the state learner took the last reading.
    state_listened: int
    lag: LagLearner
    pilot: Pilot
    ride_through: RideThrough
    designs: int
    watch: ChangeWatch
    reports_changes: int
    low: Vector
    high: Vector
    u: Vector
    outcome: int
    KEPT = (
        *("loop", "scaling", "arbiter", "state", "reach", "state_listened", "lag", "pilot"),
        *("ride_through", "designs", "watch"),
    )

    def __init__(self, settings: Settings) -> None:
        n, m, model = settings.n, settings.m, settings.model
        self.loop, self.scaling = Loop(settings, _GLITCH_JUMP), Scaling(settings)
        self.units, self.reports_changes = SEARCH_STEPS + 1, settings.detect_changes
        self.low, self.high, self.u = np.zeros((3, m))
        self.state, self.reach = StateLearner(settings, self.scaling), Reach(m, model is not None)
        tunables = LagTunables()
        tunables.optimism *= settings.optimism
        tunables.probing *= settings.probing
        self.lag = lag = LagLearner(n, m, tunables, Generator(settings.seed))
        self.pilot, self.watch = Pilot(lag), ChangeWatch(n, m)
        self.ride_through = RideThrough(lag.law.regulator)
        self.adopt(settings)
        # An input that can go only one way balances nothing, so there is time for a step test.
        room = np.minimum(lag.law.high, -lag.law.low)
        lag_first = bool(lag.hinted or (room < self.pilot.test.stair).any())
        self.loop.A[:] = np.eye(n)
        if model is not None:
            self.loop.A[:], self.loop.B[:], self.loop.c[:] = model.folded()
            if lag_first := bool(model.in_blocks or model.A_past.any() or model.B_past.any()):
                start_from(lag, self.scaling.lag_model(model))
                self.pilot.test.stairs = _STAIRS_WITH_MODEL
        self.arbiter = Arbiter(lag, settings.past_samples, lag_first)
        if settings.past_samples and model is None and np.isfinite(room).all() and not lag_first:
            self.arbiter.trial_ticks = 2 * (n + m + 1)

    @staticmethod
    def floats(settings: Settings) -> int:
        """An upper bound on the memory that one of these takes, in floats."""
        return StateLearner.floats(settings) + LagLearner.floats(settings.n, settings.m)

    def adopt(self, settings: Settings) -> bool:
        """Bring the weights and limits of `settings` into the kept units. False if damaged."""
        n, m, scaling, lag, law = settings.n, settings.m, self.scaling, self.lag, self.lag.law
        if min(scaling.x_unit.min(), scaling.u_unit.min()) <= 0:
            return False
        Q, law.regulator.R[:m, :m] = scaling.weights(settings)
        law.regulator.Q[:n, :n] = Q + _MIN_STATE_WEIGHT * np.eye(n)
        law.low[:], law.high[:] = map(scaling.inputs, (settings.u_min, settings.u_max))
        law.rate_limit[:] = settings.du_max / scaling.u_unit
        self.pilot.test.stair[:] = np.minimum(law.tunables.first_step * (law.high - law.low) / 2, 1)
        lag.hinted = settings.direction is not None or settings.response_time is not None
        if settings.direction is not None:
            lag.search.direction[:] = settings.direction
        if settings.response_time is not None:
            self.pilot.expect_response(settings.response_time / (settings.dt or 1))
        return self.state.adopt(settings, scaling) and lag.is_sound()

    def learned(self) -> StartingModel | None:
        """The model of the learner in charge, in the rig's units. None until it has one."""
        loop, lag = self.loop, self.lag
        if self.arbiter.lag_in_charge:
            known = lag.has_law and lag.law.model.B.any()
            return self.scaling.rig_model(as_starting_model(lag.law.model)) if known else None
        return loop.learned()

    def noise(self) -> Array:
        """The deviation (n,) of each sensor, in the rig's units."""
        return np.sqrt(self.lag.sensors.variance) * self.scaling.x_unit


@kernel
def advance(method: AutoMethod, begin: bool, units: int, finish: bool) -> int:
    """Begin a tick, do `units` of optional work, and finish it. Returns the outcome bits."""
    loop = method.loop
    if begin:
        _begin(method)
        if method.outcome & io.NO_INPUT:
            return method.outcome
    for _ in range(units):
        loop.frame[io.WORK] += 1.0
        if loop.frame[io.WORK] < method.units:
            _search(method)
        else:
            _renew_law(method)
    if finish:
        _act(method)
    return method.outcome


@kernel
def _begin(method: AutoMethod) -> None:
    loop, scaling, state, arbiter = method.loop, method.scaling, method.state, method.arbiter
    loop.glitch_ticks = _LAG_GLITCH_TICKS if arbiter.lag_in_charge else 1
    method.outcome = io.admit(loop)
    continues = _record(method)
    if method.outcome & io.NO_INPUT:
        return
    error = _move_origin(loop, scaling)
    outcome, state.scored, listens = 0, 0, arbitration.hears_state(arbiter)
    if listens and method.state_listened and loop.unbroken:
        outcome = state_learner.learn(state, loop, scaling)
    if arbitration.hears_lag(arbiter) and lag_learner.learn(method.lag):
        _note_block(method)
    if continues:
        arbitration.note_tick(arbiter, state, True)
    changed_hands = arbitration.judge(arbiter, loop)
    bound_inputs(
        method.reach, loop, scaling, error, not (arbiter.trial_ticks and arbiter.holds_back)
    )
    if changed_hands and arbiter.lag_in_charge:
        piloting.take_over(method.pilot, method.reach.least, method.reach.greatest)
    method.state_listened = listens or not arbiter.lag_in_charge
    if method.state_listened:
        state_learner.take_reading(state, loop, scaling)
    if arbiter.lag_in_charge:
        method.outcome |= outcome & (io.NUMERICAL_FAILURE | io.MODEL_LOST)
    else:
        _report_state(method, outcome)
        method.outcome |= state_learner.start_plan(state, loop, scaling, method.reach.bounds)


@kernel
def _record(method: AutoMethod) -> bool:
    """Add this tick to the lag learner's history. Returns False if it begins a new one.

    Where there is no reading, the last one stands in, so that the history keeps time.
    """
    loop, scaling, lag, n = method.loop, method.scaling, method.lag, method.loop.n
    was_read, unseen, loop.unseen = not method.outcome & io.NO_INPUT, loop.unseen, 0
    continues = loop.started != 0 and (lag.unread + unseen) >> lag.rung < _LONGEST_GAP_BLOCKS
    for j in range(loop.m):
        lag.sample[n + j] = scaled_input(scaling, j, loop.past_u[0, j])
    lag.sample[n + loop.m] = 0.0
    if not method.arbiter.lag_in_charge:
        lag.sample[-1] = 1.0
    for _ in range(unseen + (not was_read) if continues else 0):
        lag_learner.record(lag)
        arbitration.note_tick(method.arbiter, method.state, False)
    if not was_read:
        lag.unread += unseen * (not continues)
        return continues
    lag.sample[n + loop.m] = 1.0
    lag.new_reference = 0
    for i in range(n):
        lag.new_reference |= abs(loop.x_ref[i] / scaling.x_unit[i] - lag.reference[i]) > 0.5
        lag.sample[i] = loop.x[i] / scaling.x_unit[i]
        lag.reference[i] = loop.x_ref[i] / scaling.x_unit[i]
        # A sensor's first reading is often its power-on value.
        continues &= (
            lag.history.ticks > 0 or abs(lag.sample[i] - lag.history.first[i]) < _GLITCH_JUMP
        )
    if continues:
        lag_learner.record(lag)
    else:
        lag_learner.begin(lag)
        piloting.begin(method.pilot)
    return continues


@kernel
def _note_block(method: AutoMethod) -> None:
    lag, squared = method.lag, 0.0
    for i in range(lag.n):
        squared += lag.fits[i].error ** 2
        if not math.isfinite(mx.dot(lag.fits[i].theta, lag.fits[i].theta)):
            method.outcome |= io.NUMERICAL_FAILURE | io.MODEL_LOST
            return
    if method.arbiter.lag_in_charge:
        piloting.note_block(method.pilot)
        method.loop.frame[io.PREDICTION_ERROR] = math.sqrt(squared / lag.n)
        method.watch.blocks += 1
        method.watch.surprised |= lag.surprised


@kernel
def _report_state(method: AutoMethod, outcome: int) -> None:
    loop, state = method.loop, method.state
    method.outcome |= outcome
    if state.scored:
        loop.frame[io.PREDICTION_ERROR] = math.sqrt(mx.dot(state.error, state.error) / loop.n)
    if outcome & io.CHANGED:
        loop.frame[io.CHANGES] += 1.0
    if outcome & io.WAS_GLITCH:
        for i in range(loop.n):
            loop.past_x[0, i] -= state.error[i] * method.scaling.x_unit[i]


@kernel
def _move_origin(loop: Loop, scaling: Scaling) -> float:
    """Move the origin to the set-point. Returns the size of the scaled error."""
    squared = 0.0
    for i in range(loop.n):
        reach = _MAX_ORIGIN_DISTANCE * scaling.x_unit[i]
        scaling.x_origin[i] = min(max(loop.x_ref[i], loop.x[i] - reach), loop.x[i] + reach)
        squared += ((loop.x[i] - loop.x_ref[i]) / scaling.x_unit[i]) ** 2
    return math.sqrt(squared)


@kernel
def _search(method: AutoMethod) -> None:
    if not method.arbiter.lag_in_charge:
        method.loop.frame[io.TRIED] += state_learner.search(method.state)
    if arbitration.hears_lag(method.arbiter):
        method.loop.frame[io.TRIED] += lag_learner.search(method.lag)


@kernel
def _renew_law(method: AutoMethod) -> None:
    loop, lag = method.loop, method.lag
    if not method.arbiter.lag_in_charge:
        method.outcome |= state_learner.hand_over_law(method.state, loop, method.scaling)
        method.ride_through.stride = 0
    elif lag_learner.renew_law(lag):
        lag_report.publish_model(lag.law, loop, method.scaling)
        method.designs += 1
        due = method.designs % _DESIGNS_PER_LAW == 0 or lag_learner.is_at_rest(lag)
        if due or not method.ride_through.stride:
            derive(method.ride_through, lag.sensors.variance)
        if has_changed(method.watch, lag.law) and method.reports_changes:
            method.outcome |= io.CHANGED
            loop.frame[io.CHANGES] += 1.0


@kernel
def _act(method: AutoMethod) -> None:
    loop, scaling, state, bounds = method.loop, method.scaling, method.state, method.reach.bounds
    followed = True
    for a in range(loop.m):
        followed &= abs(loop.past_u[0, a] - loop.u[a]) <= _SHADOW_DISTANCE * scaling.u_unit[a]
    if method.arbiter.lag_in_charge:
        for a in range(loop.m):
            method.low[a] = scaled_input(scaling, a, loop.low[a])
            method.high[a] = scaled_input(scaling, a, loop.high[a])
        piloting.act(method.pilot, method.low, method.high, followed)
        u, resting_error = method.pilot.u, piloting.resting_error(method.pilot)
        if method.ride_through.stride and not method.lag.waiting:
            lag_report.publish_law(method.ride_through, method.lag.law.target, loop, scaling)
    else:
        state_learner.act(state, loop, scaling, bounds, followed)
        if followed:
            restrain(bounds, state.wanted, loop, scaling)
        u, resting_error = state.u, state.resting_error
    for a in range(loop.m):
        method.u[a] = scaling.u_origin[a] + scaling.u_unit[a] * u[a]
    method.outcome |= io.note_reachability(loop, resting_error) | io.conclude(loop, method.u)
