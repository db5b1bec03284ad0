"""The learner for plants whose whole state is measured without delay: x′ − x = Θᵀ[x, u, 1].

With a layout that looks back, it also covers a few ticks of delay and a state that is not read.

A tick calls `learn` if there is a sample, and then `take_reading`. To control the plant it goes on
with `start_plan`, up to SEARCH_STEPS of `search`, `hand_over_law` if there is time, and `act`.
The first two write nothing to the loop.
"""

import math

import numpy as np

from controller_service.adaptive.scaling import Scaling, scaled_input
from controller_service.adaptive.state.action import Action, choose, probe
from controller_service.adaptive.state.bank import MEMBERS, RETIRED, Bank, blend, move_origin
from controller_service.adaptive.state.bounds import Bounds
from controller_service.adaptive.state.gradient_search import (
    GradientSearch,
    carry_on,
    start_search,
    try_model,
)
from controller_service.adaptive.state.layout import Layout, ages
from controller_service.adaptive.state.observation import changed_since, is_settled, observe
from controller_service.adaptive.state.plan import (
    Plan,
    aim,
    anchor_rest,
    choose_discount,
    gain_variance,
    load_model,
    remember_rest,
    solve_model,
)
from controller_service.adaptive.state.priors import Priors, start_bank
from controller_service.adaptive.state.tunables import StateTunables
from controller_service.core import tick as io
from controller_service.core.tick import Loop
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.randomness import Generator
from controller_service.numerics.workspace import Matrix, Vector, Workspace
from controller_service.planning.riccati import update_gain
from protocol.settings import Settings, StartingModel

SEARCH_STEPS = 4
# A scaled signal that moves by less than this has stood still.
_STILL = 1e-9
# A model is new for this many samples per regressor, and nothing is reported of it meanwhile.
_NEW_MODEL_SAMPLES = 3
# A gain whose effect is more uncertain than this rests on a B that may well be zero.
_MAX_GAIN_VARIANCE = 4.0
# While the plant and the set-point stay as they are, the search and the law take turns, each
# once in this many ticks. In between, the last solution moves on by one Riccati step.
_SETTLED_TICKS = 6


class StateLearner(Workspace):
    """All signals are scaled. The fields down to `resting_error` are for the caller to read."""

    # After `learn`: whether the sample was scored, which one at exact rest is not; the logarithm
    # of the density that was predicted for its move x′ − x; and the move's error (n,).
    scored: int
    log_density: float
    error: Vector
    # After `act`: the input (m,), what it would be without bounds and probe, and the largest
    # error at the steady state aimed for.
    u: Vector
    wanted: Vector
    resting_error: float

    tunables: StateTunables
    bank: Bank
    plan: Plan
    optimist: GradientSearch
    action: Action
    generator: Generator
    R: Matrix
    detect_changes: int
    probing: float
    priors: Priors
    placed: int
    resting: int
    quiet_until: int
    law_holds: int
    settled: int
    searched: int
    origin: Vector
    zero: Vector
    shift: Vector
    KEPT = (
        *("bank", "plan", "optimist", "generator", "origin"),
        *("placed", "resting", "quiet_until", "law_holds"),
    )

    def __init__(self, settings: Settings, scaling: Scaling, layout: Layout) -> None:
        n, m, d = layout.n, layout.m, layout.d
        self.tunables = tunables = StateTunables()
        self.bank, self.plan = Bank(layout, tunables), Plan(layout, tunables)
        self.optimist, self.action = GradientSearch(layout, settings.optimism), Action(m)
        self.generator, self.probing = Generator(settings.seed), settings.probing
        self.error, self.u, self.wanted = self.bank.last_error, self.action.u, self.action.wanted
        self.R, self.origin, self.shift = mx.zeros(m, m), np.zeros(n), mx.zeros(d)
        self.detect_changes = settings.detect_changes
        self.priors, self.zero = Priors(layout, settings), mx.zeros(d)
        if settings.model is not None:
            # Past samples are folded in as at a steady state.
            model = scaling.model(settings.model)
            A, B = model.A + model.A_past.sum(axis=0), model.B + model.B_past.sum(axis=0)
            self.priors.model[:n, :n] = A.T - np.eye(n)
            self.priors.model[layout.now : d, :n] = np.column_stack([B, model.c]).T
        self.priors.fill(layout, tunables)
        self.quiet_until = _NEW_MODEL_SAMPLES * d
        self.adopt(settings, scaling)

    @staticmethod
    def floats(layout: Layout) -> int:
        """An upper bound on the memory that one of these takes, in floats."""
        d = mx.padded(layout.d)
        return (MEMBERS + 18) * d * (d + mx.padded(layout.n)) + 2 * MEMBERS * d

    def adopt(self, settings: Settings, scaling: Scaling) -> bool:
        """Bring the weights and limits of `settings` into the kept units. False if damaged."""
        n, m, lq, rest = settings.n, settings.m, self.plan.lq, self.plan.rest
        lq.Q[:n, :n], self.R[:m, :m] = scaling.weights(settings)
        rest.low[:m], rest.high[:m] = map(scaling.inputs, (settings.u_min, settings.u_max))
        return 0 <= self.bank.best < MEMBERS

    def learned(self, loop: Loop, scaling: Scaling) -> StartingModel | None:
        """The model that was last written to the loop, with its past samples unfolded again."""
        layout, folded = self.bank.layout, loop.learned()
        if folded is None or not layout.past_inputs:
            return folded
        n, theta = layout.n, self.plan.theta[:, : layout.n] * scaling.x_unit
        on_move = theta[n : layout.inputs].T / scaling.x_unit
        on_inputs = theta[layout.inputs : layout.now].reshape(-1, layout.m, n)
        B_past = on_inputs.swapaxes(1, 2) / scaling.u_unit
        B = folded.B - B_past.sum(axis=0)
        return StartingModel(folded.A + on_move, B, folded.c, -on_move[None], B_past, D=folded.D)


@kernel
def learn(learner: StateLearner, loop: Loop, scaling: Scaling) -> int:
    """Learn from past_x[0], past_u[0] → x. Returns the outcome bits.

    With WAS_GLITCH, past_x[0] was off by `error`.
    """
    bank, n, now, driven = learner.bank, loop.n, learner.bank.layout.now, 0.0
    for j in range(n, now):
        bank.z[j] = learner.plan.z[j]
    for i in range(n):
        bank.z[i] = (loop.past_x[0, i] - learner.origin[i]) / scaling.x_unit[i]
        bank.y[i] = (loop.x[i] - loop.past_x[0, i]) / scaling.x_unit[i]
    for a in range(loop.m):
        applied = scaled_input(scaling, a, loop.past_u[0, a])
        driven += abs(applied - bank.z[now + a])
        bank.z[now + a] = applied
    for j in range(len(loop.loads.d)):
        bank.z[now + loop.m + j] = loop.loads.past[j]
    bank.z[bank.layout.constant] = 1.0
    # A plant at exact rest says nothing of how it responds, nor does one just pushed out of it.
    was_resting = learner.resting != 0
    learner.resting = driven + math.sqrt(mx.dot(bank.y, bank.y)) < _STILL
    learner.scored = not (learner.resting or (was_resting and driven < _STILL))
    if not learner.scored:
        return 0
    outcome = io.WAS_GLITCH if observe(bank, learner.detect_changes != 0) else 0
    learner.log_density = bank.log_density
    if not math.isfinite(bank.log_density):
        learner.scored = 0
        return io.NUMERICAL_FAILURE | io.MODEL_LOST
    if changed_since(bank, learner.quiet_until):
        outcome |= io.CHANGED
        learner.quiet_until = bank.samples + _NEW_MODEL_SAMPLES * bank.d
    return outcome


@kernel
def take_reading(learner: StateLearner, loop: Loop, scaling: Scaling) -> None:
    """Follow scaling.x_origin to where it now is, and put x into the plan's regressor."""
    bank, shift, z = learner.bank, learner.shift, learner.plan.z
    for j in range(len(shift)):
        shift[j] = 0.0
    for i in range(loop.n):
        origin = scaling.x_origin[i]
        shift[i] = (origin - learner.origin[i]) / scaling.x_unit[i]
        learner.origin[i] = origin
        learner.law_holds &= shift[i] == 0.0 and origin == loop.x_ref[i]
        z[i] = (loop.x[i] - origin) / scaling.x_unit[i]
    _look_back(bank.layout, loop, scaling, z)
    for j in range(len(loop.loads.d)):
        z[bank.layout.loads + j] = loop.loads.d[j]
    z[bank.layout.constant] = 1.0
    bank.origin_moved = mx.dot(shift, shift) > 0.0
    if not learner.placed:
        _place_priors(learner, loop, scaling)
    elif bank.origin_moved:
        for k in range(MEMBERS):
            if bank.weight[k] > RETIRED:
                move_origin(bank, k, shift)


@kernel
def _look_back(layout: Layout, loop: Loop, scaling: Scaling, z: Vector) -> None:
    for i in range(layout.inputs - loop.n):
        z[loop.n + i] = (loop.x[i] - loop.past_x[0, i]) / scaling.x_unit[i]
    for age in range(layout.past_inputs):
        for a in range(loop.m):
            z[layout.inputs + age * loop.m + a] = scaled_input(scaling, a, loop.past_u[age, a])


@kernel
def _place_priors(learner: StateLearner, loop: Loop, scaling: Scaling) -> None:
    """The priors are stated about the first reading and about zero, so they wait for the first."""
    n, here, zero = loop.n, learner.bank.z, learner.zero
    for i in range(n):
        here[i], zero[i] = learner.plan.z[i], -learner.origin[i] / scaling.x_unit[i]
    for a in range(loop.m):
        for j in ages(learner.bank.layout, a):
            here[j] = scaled_input(scaling, a, loop.past_u[0, a])
            zero[j] = scaled_input(scaling, a, 0.0)
    for j in range(learner.bank.layout.loads, learner.bank.layout.constant):
        here[j], zero[j] = learner.plan.z[j], 0.0 if learner.priors.has_model else learner.plan.z[j]
    start_bank(learner.bank, learner.priors, zero, learner.shift)
    learner.placed = 1


@kernel
def start_plan(learner: StateLearner, loop: Loop, scaling: Scaling, bounds: Bounds) -> int:
    """Write the estimate to the loop, and prepare the search. Returns the outcome bits."""
    plan, outcome = learner.plan, 0
    plan.noise = blend(learner.bank, plan.theta, plan.C, plan.share)
    if math.isfinite(mx.inner(plan.theta, plan.theta) + mx.inner(plan.C, plan.C)):
        _publish_model(plan, loop, scaling, learner.shift)
    else:
        outcome = io.NUMERICAL_FAILURE | io.MODEL_LOST
    for i in range(loop.n):
        plan.reference[i] = (loop.x_ref[i] - scaling.x_origin[i]) / scaling.x_unit[i]
        plan.error[i] = plan.z[i] - plan.reference[i]
    for j in range(loop.n, plan.layout.now):
        plan.error[j] = plan.z[j]
    mx.scale(plan.lq.R, bounds.restraint, learner.R)
    anchor_rest(plan, bounds.mean)
    choose_discount(plan)
    start_search(learner.optimist, plan, learner.bank.samples, learner.generator)
    learner.searched = 0
    learner.settled = learner.law_holds and is_settled(learner.bank)
    learner.optimist.done = learner.settled and loop.step % _SETTLED_TICKS != _SETTLED_TICKS // 2
    return outcome


@kernel
def search(learner: StateLearner) -> bool:
    """One unit of the optimistic search. False if it had already ended."""
    if learner.optimist.done:
        return False
    try_model(learner.optimist, learner.plan)
    learner.searched = 1
    return True


@kernel
def hand_over_law(learner: StateLearner, loop: Loop, scaling: Scaling, overdue: bool) -> int:
    """Write the estimate's own law to the loop. Returns the outcome bits.

    Optimism explores, which a law that runs unattended should not.
    """
    plan, bank = learner.plan, learner.bank
    if learner.settled and loop.has_law and loop.step % _SETTLED_TICKS and not overdue:
        return 0
    learner.law_holds = solve_model(plan, plan.theta, 1.0)
    learner.law_holds &= gain_variance(plan) < _MAX_GAIN_VARIANCE
    if learner.law_holds:
        aim(plan, plan.theta)
        _publish_law(plan, loop, scaling)
    elif bank.samples > _NEW_MODEL_SAMPLES * bank.d:
        return io.NOT_STABILISABLE
    return 0


@kernel
def act(
    learner: StateLearner, loop: Loop, scaling: Scaling, bounds: Bounds, may_probe: bool
) -> None:
    """Choose `u` within the bounds."""
    plan, optimist, action = learner.plan, learner.optimist, learner.action
    found = optimist.best_cost < math.inf if learner.searched else carry_on(optimist, plan)
    load_model(plan, optimist.best)
    # With no stabilisable model in the set, the next step is all that can be planned for.
    mx.copy(plan.lq.P, optimist.best_P if found else plan.lq.Q)
    update_gain(plan.lq)
    aim(plan, optimist.best)
    remember_rest(plan, bounds.trusted_low, bounds.trusted_high)
    choose(action, plan, bounds)
    if may_probe:
        probe(action, plan, bounds, learner.probing, learner.resting != 0, learner.generator)
    learner.resting_error = 0.0
    for i in range(loop.n):
        error = (1.0 - loop.free[i]) * abs(plan.rest.error[i])
        learner.resting_error = max(learner.resting_error, error)


@kernel
def _publish_model(plan: Plan, loop: Loop, scaling: Scaling, row_std: Vector) -> None:
    """Write the estimate in the rig's units, with the past folded in as at a steady state."""
    n, m, theta, x_unit = loop.n, loop.m, plan.theta, scaling.x_unit
    for i in range(n):
        loop.c[i] = theta[plan.layout.constant, i] * x_unit[i]
        row_std[i] = math.sqrt(plan.share[i]) * x_unit[i]
        for j in range(len(loop.loads.d)):
            effect = theta[plan.layout.loads + j, i] * x_unit[i]
            loop.loads.D[i, j] = effect / loop.loads.unit[j]
            loop.c[i] += effect * loop.loads.d[j]
    for j in range(n + m):
        unit = x_unit[j] if j < n else scaling.u_unit[j - n]
        origin = scaling.x_origin[j] if j < n else scaling.u_origin[j - n]
        entries, stds, at = (loop.A, loop.A_std, j) if j < n else (loop.B, loop.B_std, j - n)
        rows, variance = range(j, j + 1, 1) if j < n else ages(plan.layout, at), 0.0
        for row in rows:
            for column in rows:
                variance += plan.C[row, column]
        per_unit, std = 1.0 / unit, math.sqrt(abs(variance)) / unit
        for i in range(n):
            entry = 0.0
            for row in rows:
                entry += theta[row, i]
            entries[i, at], stds[i, at] = entry * x_unit[i] * per_unit, std * row_std[i]
            loop.c[i] -= entries[i, at] * origin
    for i in range(n):
        loop.A[i, i] += 1.0


@kernel
def _publish_law(plan: Plan, loop: Loop, scaling: Scaling) -> None:
    """Write the regulator's law and steady state as the loop's law, in the rig's units."""
    K, push, gain = plan.lq.K, plan.rest.push, loop.law_gain
    n, layout = loop.n, plan.layout
    if not math.isfinite(mx.inner(K, K) + mx.dot(push, push)):
        return
    for a in range(loop.m):
        unit = scaling.u_unit[a]
        bias = scaling.u_origin[a] + unit * push[a]
        for i in range(loop.n):
            gain[a, i] = unit * K[a, i] / scaling.x_unit[i]
            bias -= gain[a, i] * loop.x_ref[i]
        for i in range(layout.inputs - n):
            gain[a, n + i] = -unit * K[a, n + i] / scaling.x_unit[i]
            gain[a, i] -= gain[a, n + i]
        for j in range(layout.inputs, layout.now):
            b = (j - layout.inputs) % loop.m
            gain[a, j] = unit * K[a, j] / scaling.u_unit[b]
            bias -= gain[a, j] * scaling.u_origin[b]
        loop.law_bias[a] = bias
    io.note_law(loop, layout.inputs // n - 1, layout.past_inputs)
