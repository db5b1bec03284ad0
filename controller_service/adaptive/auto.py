"""`auto`: two learners, of which the one that predicts the plant better is in charge.

The state learner suits a plant whose whole state is read without delay, and follows abrupt change
within a few ticks. The lag learner finds dead time, hidden lags and its own time scale.
"""

import math

import numpy as np

from controller_service.adaptive import lag_loop, memory, preview
from controller_service.adaptive import selection as selecting
from controller_service.adaptive.lag import learner as knows
from controller_service.adaptive.lag import learning
from controller_service.adaptive.lag.learner import LagLearner
from controller_service.adaptive.lag.regulator import project
from controller_service.adaptive.lag_loop import LagLoop
from controller_service.adaptive.preview import Preview
from controller_service.adaptive.scaling import Scaling, scaled_input
from controller_service.adaptive.selection import Selection
from controller_service.adaptive.state import learner as state_learner
from controller_service.adaptive.state import look_back
from controller_service.adaptive.state.authority import GentleStart, bound_inputs, hurry, restrain
from controller_service.adaptive.state.learner import SEARCH_STEPS, StateLearner
from controller_service.adaptive.state.look_back import LookBack
from controller_service.adaptive.step_models import StepModels
from controller_service.core import tick as io
from controller_service.core.handover import is_overdue, set_bounds
from controller_service.core.tick import Loop
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.prefetch import prefetch, prefetch_all
from controller_service.numerics.workspace import Vector, Workspace
from controller_service.predictive.planner import release
from protocol.arrays import Array
from protocol.glitches import LAG_TICKS, USUAL_JUMP
from protocol.settings import Settings, StartingModel

# Raise this whenever a KEPT field of either learner changes its name, shape or meaning.
DESIGN = 3

# The origin follows the set-point, but stays within this many scales of the state.
_MAX_ORIGIN_DISTANCE = 100.0


class AutoMethod(Workspace):
    loop: Loop
    # Units of optional work: the search's steps, then the law that is handed over.
    units: int
    scaling: Scaling
    selection: Selection
    lag: LagLoop
    # The state learner with its plain bank, and with the one that looks back.
    states: tuple[StateLearner, ...]
    look_back: LookBack
    start: GentleStart
    preview: Preview
    # Whether the state learner took the last reading.
    state_listened: int
    u: Vector
    outcome: int
    KEPT = (
        *("loop", "scaling", "selection", "lag", "states", "look_back", "start"),
        *("preview", "state_listened"),
    )

    def __init__(self, settings: Settings) -> None:
        self.loop, self.scaling = loop, scaling = Loop(settings, USUAL_JUMP), Scaling(settings)
        self.units, self.u = SEARCH_STEPS + 1, np.zeros(settings.m)
        layouts, self.lag = look_back.layouts(settings), LagLoop(settings, scaling)
        self.states = tuple(StateLearner(settings, scaling, layout) for layout in layouts)
        self.start = GentleStart(settings.m, settings.model is not None)
        self._give_first_step(settings)
        self.preview = Preview(settings)
        self.selection = Selection(self.lag.learner, settings)
        unknown = settings.past_samples and settings.model is None
        self.look_back = LookBack(unknown and len(layouts) > 1 and self.selection.two_sided != 0)
        loop.A[:] = np.eye(settings.n)
        if settings.model is not None:
            loop.A[:], loop.B[:], loop.c[:] = settings.model.folded()

    @staticmethod
    def floats(settings: Settings) -> int:
        """An upper bound on the memory that one of these takes, in floats."""
        states = sum(map(StateLearner.floats, look_back.layouts(settings)))
        lag = LagLearner.floats(
            settings.n, settings.m, len(settings.d_scale), memory.places(settings.n)
        )
        return states + lag + StepModels.floats() + Preview.floats(settings)

    def adopt(self, settings: Settings) -> bool:
        """Bring the weights and limits of `settings` into the kept units. False if damaged."""
        scaling = self.scaling
        if min(scaling.x_unit.min(), scaling.u_unit.min(), *scaling.d_unit) <= 0:
            return False
        if not self.look_back.ticks_left >= 0 <= self.look_back.chosen <= 1:
            return False
        if len(self.states) == 1:
            self.look_back.chosen = self.look_back.ticks_left = 0
        self._give_first_step(settings)
        states = all(state.adopt(settings, scaling) for state in self.states)
        return states and self.lag.adopt(settings, scaling)

    def _give_first_step(self, settings: Settings) -> None:
        if settings.u_probe is not None:
            self.start.given_step[:] = settings.u_probe / self.scaling.u_unit

    def retune(self) -> None:
        """The weights or limits have changed, so every law is worked out again."""
        self.lag.learner.stale, self.lag.fallback_law.stride, self.lag.published = 1, 0, -1
        for state in self.states:
            state.law_holds = 0

    def sight(self) -> int:
        """How many ticks ahead the plan can use."""
        return self.preview.sight

    def learned(self) -> StartingModel | None:
        """The model of the learner in charge, in the rig's units. None until it has one."""
        if self.selection.lag_in_charge:
            return self.lag.learned(self.scaling)
        return self.states[self.look_back.chosen].learned(self.loop, self.scaling)

    def noise(self) -> Array:
        """The deviation (n,) of each sensor, in the rig's units."""
        return np.sqrt(self.lag.learner.sensors.variance) * self.scaling.x_unit


@kernel
def advance(method: AutoMethod, begin: bool, units: int, finish: bool) -> int:
    """Begin a tick, do `units` of optional work, and finish it. Returns the outcome bits."""
    loop = method.loop
    if begin:
        _prefetch(method)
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
def _prefetch(method: AutoMethod) -> None:
    prefetch(method)
    prefetch(method.selection)
    prefetch(method.lag)
    prefetch(method.scaling)
    prefetch_all(method.start)
    prefetch_all(method.loop)
    if method.state_listened:
        prefetch_all(_state(method))
    if method.selection.lag_in_charge:
        prefetch_all(method.lag)
    else:
        prefetch(method.lag.learner)


@kernel
def _begin(method: AutoMethod) -> None:
    loop, scaling, selection, bounds = (
        method.loop,
        method.scaling,
        method.selection,
        method.start.bounds,
    )
    loop.glitch_ticks = LAG_TICKS if selection.lag_in_charge else 1
    method.outcome = io.admit(loop)
    was_read = not method.outcome & io.NO_INPUT
    unread = lag_loop.record(method.lag, loop, scaling, was_read, selection.lag_in_charge != 0)
    selecting.note_gap(selection, unread, was_read)
    if not was_read:
        return
    error, listens = _move_origin(loop, scaling), selecting.hears_state(selection)
    has_sample = listens and method.state_listened != 0 and loop.unbroken > 0
    has_sample &= lag_loop.is_informative(method.lag)
    outcome = _learn_state(method, has_sample and not loop.orders.frozen)
    favoured = selecting.favours_lag(selection, _state(method))
    rival = method.states[0] if favoured else _state(method)
    selecting.note_score(selection, rival)
    if selecting.hears_lag(selection):
        method.outcome |= lag_loop.learn(method.lag, loop, selection.lag_in_charge != 0)
    looks_back = method.look_back.chosen != 0
    changed_hands = not loop.orders.frozen and selecting.judge(
        selection, loop, looks_back, favoured, method.lag.pilot.trial.proven != 0
    )
    if changed_hands and not selection.lag_in_charge and method.lag.learner.designs == 0:
        hurry(method.start)
    bound_inputs(method.start, loop, scaling, error, selecting.may_widen(selection))
    if changed_hands and selection.lag_in_charge:
        lag_loop.take_over(method.lag)
    if selection.lag_in_charge and method.lag.learner.has_law:
        look_back.drop(method.look_back)
    method.state_listened = listens or not selection.lag_in_charge
    for k in range(look_back.banks_running(method.look_back) if method.state_listened else 0):
        state_learner.take_reading(method.states[k], loop, scaling)
    if not selection.lag_in_charge:
        _report_state(method, outcome)
        method.outcome |= state_learner.start_plan(_state(method), loop, scaling, bounds)


@kernel
def _state(method: AutoMethod) -> StateLearner:
    return method.states[method.look_back.chosen]


@kernel
def _learn_state(method: AutoMethod, has_sample: bool) -> int:
    """Returns the outcome bits of the bank that was in use."""
    states, outcome, banks = method.states, 0, look_back.banks_running(method.look_back)
    for k in range(banks):
        states[k].scored = 0
        own = state_learner.learn(states[k], method.loop, method.scaling) if has_sample else 0
        outcome |= own if k == method.look_back.chosen else 0
        if own & io.MODEL_LOST:
            # On standby, it starts again from its priors and disturbs nothing else.
            states[k].placed = 0
    look_back.compare(method.look_back, states[0], states[banks - 1])
    return outcome


@kernel
def _report_state(method: AutoMethod, outcome: int) -> None:
    loop, state = method.loop, _state(method)
    method.outcome |= outcome
    if state.scored:
        loop.frame[io.PREDICTION_ERROR] = math.sqrt(mx.dot(state.error, state.error) / loop.n)
    if outcome & io.CHANGED:
        # The law was made for the plant as it used to be.
        loop.frame[io.CHANGES], loop.has_law = loop.frame[io.CHANGES] + 1.0, 0
    if outcome & io.WAS_GLITCH:
        for i in range(loop.n):
            loop.past_x[0, i] -= state.error[i] * method.scaling.x_unit[i]


@kernel
def _move_origin(loop: Loop, scaling: Scaling) -> float:
    """Move the origin to the set-point. Returns the size of the scaled error."""
    squared = 0.0
    for i in range(loop.n):
        far = _MAX_ORIGIN_DISTANCE * scaling.x_unit[i]
        scaling.x_origin[i] = min(max(loop.x_ref[i], loop.x[i] - far), loop.x[i] + far)
        squared += ((loop.x[i] - loop.x_ref[i]) / scaling.x_unit[i]) ** 2
    return math.sqrt(squared)


@kernel
def _search(method: AutoMethod) -> None:
    if not method.selection.lag_in_charge:
        method.loop.frame[io.TRIED] += state_learner.search(_state(method))
    if selecting.hears_lag(method.selection) and not method.loop.orders.frozen:
        method.loop.frame[io.TRIED] += learning.search(method.lag.learner)


@kernel
def _renew_law(method: AutoMethod) -> None:
    if method.selection.lag_in_charge:
        lag_loop.renew_law(method.lag, method.loop)
    else:
        method.outcome |= state_learner.hand_over_law(
            _state(method), method.loop, method.scaling, False
        )


@kernel
def _act(method: AutoMethod) -> None:
    loop, scaling, state, bounds = method.loop, method.scaling, _state(method), method.start.bounds
    lag, ours = method.lag, not (loop.orders.manual or method.lag.excitation.shadow)
    followed = ours and lag.excitation.followed != 0
    if method.selection.lag_in_charge:
        method.outcome |= lag_loop.act(lag, loop, scaling, ours)
        u, resting_error = lag.pilot.u, knows.resting_error(lag.learner)
        low, high = lag.pilot.authority.trusted_low, lag.pilot.authority.trusted_high
        if not lag.learner.has_law:
            low, high = lag.learner.law.low, lag.learner.law.high
    else:
        if is_overdue(loop.terms, loop.frame[io.WORK] >= method.units, loop.has_law != 0):
            method.outcome |= state_learner.hand_over_law(state, loop, scaling, True)
        state_learner.act(state, loop, scaling, bounds, followed and not loop.orders.frozen)
        if followed:
            restrain(bounds, state.wanted, loop, scaling)
        u, resting_error = state.u, state.resting_error
        low, high = bounds.trusted_low, bounds.trusted_high
    if preview.is_needed(method.preview, loop):
        _plan(method, u, low, high)
    for a in range(loop.m):
        origin, unit = scaling.u_origin[a], scaling.u_unit[a]
        method.u[a] = origin + unit * u[a]
        set_bounds(loop.terms, a, origin + unit * low[a], origin + unit * high[a])
    method.outcome |= io.note_reachability(loop, resting_error) | io.conclude(loop, method.u)


@kernel
def _plan(method: AutoMethod, u: Array, low: Array, high: Array) -> None:
    """Revise the scaled u (m,) of the learner in charge, which may go from `low` to `high`."""
    loop, scaling, planner = method.loop, method.scaling, method.preview.planner
    learner, pilot, wanted = method.lag.learner, method.lag.pilot, planner.wanted
    if loop.orders.manual or (method.selection.lag_in_charge and not learner.has_law):
        release(planner)
    else:
        if method.selection.lag_in_charge:
            preview.describe_lag(planner.closed, learner)
        else:
            preview.describe_state(planner.closed, _state(method), scaling)
        unbounded = learner.law.wanted if method.selection.lag_in_charge else _state(method).wanted
        inside = True
        for a in range(loop.m):
            inside &= max(low[a], scaled_input(scaling, a, loop.low[a])) < u[a]
            inside &= u[a] < min(high[a], scaled_input(scaling, a, loop.high[a]))
        # Inside its bounds u has the probe on it. At a bound, the law wants more.
        mx.copy_vector(wanted, u if inside else unbounded)
        had_time = loop.frame[io.WORK] >= method.units
        if preview.plan_input(method.preview, loop, scaling, wanted, low, high, had_time):
            project(wanted, planner.closed.H, planner.low, planner.high, pilot.pull)
            mx.copy_vector(u, wanted)
    learner.held_back = planner.binds
    method.outcome |= preview.report(method.preview, loop, scaling, learner.sensors.variance)
