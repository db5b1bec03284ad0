"""`auto`: estimators that detect change, and a gradient search for the optimistic model."""

import math

import numpy as np

from controller_service.methods import loop as io
from controller_service.methods import state_learner
from controller_service.methods.loop import Loop
from controller_service.methods.reach import Reach, bound_inputs, restrain
from controller_service.methods.scaling import Scaling
from controller_service.methods.state_learner import SEARCH_STEPS, StateLearner
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace
from protocol.settings import Settings

_GLITCH_JUMP = 8.0
# The origin follows the set-point, but stays within this many scales of the state.
_MAX_ORIGIN_DISTANCE = 100.0
# An applied input this far from the one sent, in scaled units, means that another is driving.
_SHADOW_DISTANCE = 0.02


class AutoMethod(Workspace):
    loop: Loop
    # Units of optional work: the search's steps, then the estimate's own law.
    units: int
    scaling: Scaling
    reach: Reach
    state: StateLearner
    u: Vector
    outcome: int
    KEPT = ("loop", "scaling", "reach", "state")

    def __init__(self, settings: Settings) -> None:
        self.loop, self.scaling = Loop(settings, _GLITCH_JUMP), Scaling(settings)
        self.units, self.u = SEARCH_STEPS + 1, np.zeros(settings.m)
        self.reach = Reach(settings.m, settings.model is not None)
        self.state = StateLearner(settings, self.scaling)
        loop, start = self.loop, settings.model
        loop.A[:] = np.eye(settings.n) if start is None else start.A + start.A_past.sum(axis=0)
        if start is not None:
            loop.B[:], loop.c[:] = start.B + start.B_past.sum(axis=0), start.c

    @staticmethod
    def floats(settings: Settings) -> int:
        """An upper bound on the memory that one of these takes, in floats."""
        return StateLearner.floats(settings)

    def adopt(self, settings: Settings) -> bool:
        """Bring the weights and limits of `settings` into the kept units. False if damaged."""
        scaling = self.scaling
        if min(scaling.x_unit.min(), scaling.u_unit.min()) <= 0:
            return False
        return self.state.adopt(settings, scaling)


@kernel
def advance(method: AutoMethod, begin: bool, units: int, finish: bool) -> int:
    """Begin a tick, do `units` of optional work, and finish it. Returns the outcome bits."""
    loop, scaling, state = method.loop, method.scaling, method.state
    if begin:
        method.outcome = io.admit(loop)
        if method.outcome & io.NO_INPUT:
            return method.outcome
        if loop.unbroken:
            _learn(method)
        error = _move_origin(loop, scaling)
        state_learner.take_reading(state, loop, scaling)
        bound_inputs(method.reach, loop, scaling, error)
        method.outcome |= state_learner.start_plan(state, loop, scaling, method.reach.bounds)
    for _ in range(units):
        loop.frame[io.WORK] += 1.0
        if loop.frame[io.WORK] < method.units:
            loop.frame[io.TRIED] += state_learner.search(state)
        else:
            method.outcome |= state_learner.hand_over_law(state, loop, scaling)
    if finish:
        _act(method)
    return method.outcome


@kernel
def _learn(method: AutoMethod) -> None:
    loop, state = method.loop, method.state
    method.outcome |= state_learner.learn(state, loop, method.scaling)
    if state.scored:
        loop.frame[io.PREDICTION_ERROR] = math.sqrt(mx.dot(state.error, state.error) / loop.n)
    if method.outcome & io.CHANGED:
        loop.frame[io.CHANGES] += 1.0
    if method.outcome & io.WAS_GLITCH:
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
def _act(method: AutoMethod) -> None:
    loop, scaling, state, bounds = method.loop, method.scaling, method.state, method.reach.bounds
    in_shadow = False
    for a in range(loop.m):
        in_shadow |= abs(loop.past_u[0, a] - loop.u[a]) > _SHADOW_DISTANCE * scaling.u_unit[a]
    state_learner.act(state, loop, scaling, bounds, not in_shadow)
    if not in_shadow:
        restrain(bounds, state.wanted, loop, scaling)
    for a in range(loop.m):
        method.u[a] = scaling.u_origin[a] + scaling.u_unit[a] * state.u[a]
    method.outcome |= io.note_reachability(loop, state.resting_error) | io.conclude(loop, method.u)
