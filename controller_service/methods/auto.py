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
from protocol.settings import Settings

_GLITCH_JUMP = 8.0
# The origin follows the set-point, but stays within this many scales of the state.
_MAX_ORIGIN_DISTANCE = 100.0
# An applied input this far from the one sent, in scaled units, means that another is driving.
_SHADOW_DISTANCE = 0.02


class AutoMethod(Workspace):
    loop: Loop
    # Units of optional work: the search's steps, then the law that is handed over.
    units: int
    scaling: Scaling
    reach: Reach
    state: StateLearner
    lag: LagLearner
    pilot: Pilot
    arbiter: Arbiter
    low: Vector
    high: Vector
    u: Vector
    outcome: int
    KEPT = ("loop", "scaling", "reach", "state", "lag", "pilot", "arbiter")

    def __init__(self, settings: Settings) -> None:
        n, m = settings.n, settings.m
        self.loop, self.scaling = Loop(settings, _GLITCH_JUMP), Scaling(settings)
        self.units = SEARCH_STEPS + 1
        self.low, self.high, self.u = np.zeros((3, m))
        self.reach = Reach(m, settings.model is not None)
        self.state = StateLearner(settings, self.scaling)
        tunables = LagTunables()
        tunables.optimism *= settings.optimism
        tunables.probing *= settings.probing
        self.lag = LagLearner(n, m, tunables, Generator(settings.seed))
        self.pilot, self.arbiter = Pilot(self.lag), Arbiter(self.lag, settings)
        loop, start = self.loop, settings.model
        loop.A[:] = np.eye(settings.n) if start is None else start.A + start.A_past.sum(axis=0)
        if start is not None:
            loop.B[:], loop.c[:] = start.B + start.B_past.sum(axis=0), start.c
        self.adopt(settings)

    @staticmethod
    def floats(settings: Settings) -> int:
        """An upper bound on the memory that one of these takes, in floats."""
        return StateLearner.floats(settings)

    def adopt(self, settings: Settings) -> bool:
        """Bring the weights and limits of `settings` into the kept units. False if damaged."""
        n, m, scaling, law = settings.n, settings.m, self.scaling, self.lag.law
        if min(scaling.x_unit.min(), scaling.u_unit.min()) <= 0:
            return False
        Q, law.regulator.R[:m, :m] = scaling.weights(settings)
        law.regulator.Q[:n, :n] = Q + 1e-6 * np.eye(n)
        law.low[:], law.high[:] = map(scaling.inputs, (settings.u_min, settings.u_max))
        law.rate_limit[:] = settings.du_max / scaling.u_unit
        self.pilot.test.stair[:] = np.minimum(law.tunables.first_step * (law.high - law.low) / 2, 1)
        return self.state.adopt(settings, scaling)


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
    method.outcome = io.admit(loop)
    _record(method)
    if method.outcome & io.NO_INPUT:
        return
    error = _move_origin(loop, scaling)
    bound_inputs(method.reach, loop, scaling, error)
    outcome, state.scored = 0, 0
    if arbitration.hears_state(arbiter):
        if loop.unbroken and arbiter.heard_state:
            outcome = state_learner.learn(state, loop, scaling)
        state_learner.take_reading(state, loop, scaling)
    arbiter.heard_state = arbitration.hears_state(arbiter)
    if arbitration.hears_lag(arbiter) and lag_learner.learn(method.lag):
        piloting.note_block(method.pilot)
    arbitration.judge(arbiter, state)
    if not arbiter.lag_in_charge:
        _report_state(method, outcome)
        method.outcome |= state_learner.start_plan(state, loop, scaling, method.reach.bounds)


@kernel
def _record(method: AutoMethod) -> None:
    """Give the lag learner this tick. Where there is no reading, the last one stands in."""
    loop, scaling, lag, n = method.loop, method.scaling, method.lag, method.loop.n
    was_read = not method.outcome & io.NO_INPUT
    for j in range(loop.m):
        lag.sample[n + j] = scaled_input(scaling, j, loop.past_u[0, j])
    lag.sample[n + loop.m] = was_read
    for i in range(n if was_read else 0):
        lag.sample[i] = loop.x[i] / scaling.x_unit[i]
        lag.reference[i] = loop.x_ref[i] / scaling.x_unit[i]
    if loop.started:
        lag_learner.record(lag)
    elif was_read:
        lag_learner.begin(lag)
        piloting.begin(method.pilot)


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
    if method.arbiter.lag_in_charge:
        lag_learner.renew_law(method.lag)
    else:
        method.outcome |= state_learner.hand_over_law(method.state, method.loop, method.scaling)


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
        u, resting_error = method.pilot.u, 0.0
    else:
        state_learner.act(state, loop, scaling, bounds, followed)
        if followed:
            restrain(bounds, state.wanted, loop, scaling)
        u, resting_error = state.u, state.resting_error
    for a in range(loop.m):
        method.u[a] = scaling.u_origin[a] + scaling.u_unit[a] * u[a]
    method.outcome |= io.note_reachability(loop, resting_error) | io.conclude(loop, method.u)
