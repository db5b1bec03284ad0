"""The learner for plants whose whole state is measured without delay: x′ − x = Θᵀ[x, u, 1].

A tick calls `learn` if there is a sample, and then `take_reading`. To control the plant it goes on
with `start_plan`, up to SEARCH_STEPS of `search`, `hand_over_law` if there is time, and `act`.
The first two write nothing to the loop.
"""

import math

import numpy as np

from controller_service.estimation.bank import MEMBERS, RETIRED, Bank, blend, move_origin, normalise
from controller_service.estimation.beliefs import Beliefs
from controller_service.estimation.first_guesses import AT_READING, AT_ZERO, seed_bank
from controller_service.estimation.gains import GainFit
from controller_service.estimation.observation import changed_since, observe, trim_offsets
from controller_service.estimation.regressor import Layout
from controller_service.estimation.resolution import STILL, Resolution, note_move, within_rounding
from controller_service.methods import loop as io
from controller_service.methods.loop import Loop
from controller_service.methods.scaling import Scaling, scaled_input
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.randomness import Generator
from controller_service.numerics.workspace import Matrix, Vector, Workspace
from controller_service.planning.action import Action, choose, probe
from controller_service.planning.bounds import Bounds
from controller_service.planning.gradient_search import (
    GradientSearch,
    carry_on,
    start_search,
    try_model,
)
from controller_service.planning.plan import (
    Plan,
    aim,
    choose_outlook,
    gain_doubt,
    load_model,
    remember_rest,
    solve_model,
)
from controller_service.planning.riccati import update_gain
from controller_service.planning.temperament import Temperament
from protocol.settings import Settings

SEARCH_STEPS = 4
# Keeps a state that costs nothing from running away unseen.
_MIN_STATE_WEIGHT = 1e-6
_COARSE_IDLE_TICKS = 100
_CHANGE_SETTLING_SAMPLES = 8
_REPORTED_GLITCH_VARIANCES = 50.0
_EARLY_SAMPLES = 100
# A gain whose effect is more uncertain than this rests on a B that may well be zero.
_MAX_GAIN_DOUBT = 4.0
# While the plant and the set-point stay as they are, the law is renewed only this often.
_SETTLED_LAW_TICKS = 4
# Seen from this many scales away, "the plant rests at zero" is lost in rounding.
_MAX_DISTANCE_TO_ZERO = 1e3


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

    layout: Layout
    bank: Bank
    gain_fit: GainFit
    resolution: Resolution
    plan: Plan
    optimist: GradientSearch
    action: Action
    generator: Generator
    R: Matrix
    detect_changes: int
    has_model: int
    changes: int
    placed: int
    idle_ticks: int
    quiet_until: int
    law_holds: int
    searched: int
    handed_over: int
    origin: Vector
    stated: Vector
    shift: Vector
    KEPT = (
        *("bank", "plan", "optimist", "resolution", "generator", "origin", "stated"),
        *("changes", "placed", "idle_ticks", "quiet_until", "law_holds"),
    )

    def __init__(self, settings: Settings, scaling: Scaling) -> None:
        n, m = settings.n, settings.m
        temperament = Temperament()
        temperament.optimism *= settings.optimism
        temperament.probing *= settings.probing
        self.layout = layout = Layout(n, m)
        self.resolution, self.generator = Resolution(n), Generator(settings.seed)
        self.bank = Bank(layout, Beliefs(), self.resolution.noise_floor)
        self.gain_fit, self.optimist = GainFit(layout), GradientSearch(layout)
        self.plan, self.action = Plan(layout, temperament, self.bank.z), Action(m)
        self.error, self.u, self.wanted = self.bank.last_error, self.action.u, self.action.wanted
        self.R, self.origin, self.shift = mx.zeros(m, m), np.zeros(n), mx.zeros(layout.d)
        self.detect_changes, self.has_model = settings.detect_changes, settings.model is not None
        model = None if settings.model is None else scaling.model(settings.model)
        has_range = bool(np.isfinite(settings.u_max - settings.u_min).all())
        self.stated = seed_bank(self.bank, model, has_range)
        self.quiet_until = 2 * (n + m) + _CHANGE_SETTLING_SAMPLES
        self.adopt(settings, scaling)

    @staticmethod
    def floats(settings: Settings) -> int:
        """An upper bound on the memory that one of these takes, in floats."""
        d = mx.padded(settings.n + settings.m + 1)
        return (MEMBERS + 18) * d * (d + mx.padded(settings.n))

    def adopt(self, settings: Settings, scaling: Scaling) -> bool:
        """Bring the weights and limits of `settings` into the kept units. False if damaged."""
        n, m, lq, rest = settings.n, settings.m, self.plan.lq, self.plan.rest
        Q, self.R[:m, :m] = scaling.weights(settings)
        lq.Q[:n, :n] = Q + _MIN_STATE_WEIGHT * np.eye(n)
        rest.low[:m], rest.high[:m] = map(scaling.inputs, (settings.u_min, settings.u_max))
        return 0 <= self.bank.best < MEMBERS


@kernel
def learn(learner: StateLearner, loop: Loop, scaling: Scaling) -> int:
    """Learn from past_x[0], past_u[0] → x. Returns the outcome bits.

    With WAS_GLITCH, past_x[0] was off by `error`.
    """
    bank, move = learner.bank, learner.bank.y
    learner.scored = bank.holds_set_point = 0
    for i in range(loop.n):
        move[i] = (loop.x[i] - loop.past_x[0, i]) / scaling.x_unit[i]
        bank.holds_set_point |= loop.x_ref[i] != 0.0
    note_move(learner.resolution, move)
    if _is_idle(learner, loop, scaling):
        return 0
    for a in range(loop.m):
        bank.z[loop.n + a] = scaled_input(scaling, a, loop.past_u[0, a])
    if within_rounding(learner.resolution, bank.z):
        trim_offsets(bank)
        return 0
    detect_changes, changes = learner.detect_changes != 0, 1.0 * learner.changes
    evidence, was_glitch = observe(bank, learner.gain_fit, detect_changes, changes)
    if not math.isfinite(evidence):
        return io.NUMERICAL_FAILURE | io.MODEL_LOST
    learner.scored, learner.log_density, outcome = 1, bank.log_density, 0
    squared = mx.dot(bank.last_error, bank.last_error) / loop.n
    if was_glitch and squared > _REPORTED_GLITCH_VARIANCES * bank.level[bank.best]:
        outcome |= io.WAS_GLITCH
    if changed_since(bank, learner.quiet_until):
        outcome |= io.CHANGED
        learner.changes += 1
        learner.quiet_until = bank.samples + loop.m + _CHANGE_SETTLING_SAMPLES
    return outcome


@kernel
def _is_idle(learner: StateLearner, loop: Loop, scaling: Scaling) -> bool:
    """Whether the plant is at rest, or was just pushed out of it. Neither says how it responds."""
    driven = 0.0
    for a in range(loop.m):
        for k in range(1, len(loop.past_u)):
            driven += abs(loop.past_u[0, a] - loop.past_u[k, a]) / scaling.u_unit[a]
    moved = driven + math.sqrt(mx.dot(learner.bank.y, learner.bank.y))
    was_idle = learner.idle_ticks > 0
    learner.idle_ticks = learner.idle_ticks + 1 if moved < STILL else 0
    if learner.resolution.coarse:
        return learner.idle_ticks > _COARSE_IDLE_TICKS
    return moved < STILL or (was_idle and driven < STILL)


@kernel
def take_reading(learner: StateLearner, loop: Loop, scaling: Scaling) -> None:
    """Follow scaling.x_origin to where it now is, and put x into the regressor."""
    bank, shift = learner.bank, learner.shift
    for j in range(len(shift)):
        shift[j] = 0.0
    for i in range(loop.n):
        origin = scaling.x_origin[i]
        shift[i] = (origin - learner.origin[i]) / scaling.x_unit[i]
        learner.origin[i] = origin
        learner.law_holds &= shift[i] == 0.0 and origin == loop.x_ref[i]
        bank.z[i] = (loop.x[i] - origin) / scaling.x_unit[i]
    bank.z[learner.layout.constant] = 1.0
    if not learner.placed:
        _place_guesses(learner, loop, scaling)
    elif mx.dot(shift, shift) > 0.0:
        for k in range(MEMBERS):
            if bank.weight[k] > RETIRED:
                move_origin(bank, k, shift, True, True)


@kernel
def _place_guesses(learner: StateLearner, loop: Loop, scaling: Scaling) -> None:
    """At the first reading, restate each first guess about the origin of the scaled signals."""
    layout, bank, shift = learner.layout, learner.bank, learner.shift
    for k in range(MEMBERS):
        for about_zero in range(2):
            for i in range(layout.n):
                point = 0.0 if about_zero else loop.x[i]
                shift[i] = (scaling.x_origin[i] - point) / scaling.x_unit[i]
            for j in range(layout.n, layout.constant):
                a = j - layout.n
                shift[j] = -scaled_input(scaling, a, 0.0 if about_zero else loop.past_u[0, a])
            mean = about_zero == (learner.stated[k] != AT_READING)
            covariance = about_zero == (learner.stated[k] == AT_ZERO)
            move_origin(bank, k, shift, mean, covariance)
        if learner.stated[k] == AT_ZERO and mx.dot(shift, shift) > _MAX_DISTANCE_TO_ZERO**2:
            bank.weight[k] = 2.0 * RETIRED
    normalise(bank)
    learner.placed = 1


@kernel
def start_plan(learner: StateLearner, loop: Loop, scaling: Scaling, bounds: Bounds) -> int:
    """Write the estimate to the loop, and prepare the search. Returns the outcome bits."""
    plan, outcome = learner.plan, 0
    plan.noise = blend(learner.bank, plan.theta, plan.C, plan.share)
    if math.isfinite(mx.inner(plan.theta, plan.theta) + mx.inner(plan.C, plan.C)):
        _publish_model(plan, loop, scaling)
    else:
        outcome = io.NUMERICAL_FAILURE | io.MODEL_LOST
    for i in range(loop.n):
        plan.reference[i] = (loop.x_ref[i] - scaling.x_origin[i]) / scaling.x_unit[i]
        plan.error[i] = plan.z[i] - plan.reference[i]
    mx.scale(plan.lq.R, bounds.restraint, learner.R)
    mx.copy_vector(plan.rest.anchor, bounds.mean)
    choose_outlook(plan, math.inf if learner.has_model else 1.0 * learner.bank.samples)
    start_search(learner.optimist, plan, learner.generator)
    learner.searched = learner.handed_over = 0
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
def hand_over_law(learner: StateLearner, loop: Loop, scaling: Scaling) -> int:
    """Write the estimate's own law to the loop. Returns the outcome bits.

    Optimism explores, which a law that runs unattended should not.
    """
    plan, bank = learner.plan, learner.bank
    learner.handed_over = 1
    settled = bank.samples - bank.changed_at[bank.best] > _EARLY_SAMPLES
    if learner.law_holds and settled and loop.step % _SETTLED_LAW_TICKS:
        return 0
    learner.law_holds = solve_model(plan, plan.theta, 1.0)
    learner.law_holds &= gain_doubt(plan) < _MAX_GAIN_DOUBT * loop.n
    if learner.law_holds:
        aim(plan, plan.theta)
        _publish_law(plan, loop, scaling)
    elif bank.samples > 2 * learner.layout.d:
        return io.NOT_STABILISABLE
    return 0


@kernel
def act(
    learner: StateLearner, loop: Loop, scaling: Scaling, bounds: Bounds, may_probe: bool
) -> None:
    """Choose `u` within the bounds. If `hand_over_law` found no time, this law stands in."""
    plan, optimist, action = learner.plan, learner.optimist, learner.action
    found = optimist.best_cost < math.inf if learner.searched else carry_on(optimist, plan)
    load_model(plan, optimist.best)
    # With no stabilisable model in the set, the next step is all that can be planned for.
    mx.copy(plan.lq.P, optimist.best_P if found else plan.lq.Q)
    update_gain(plan.lq)
    aim(plan, optimist.best)
    if found and not learner.handed_over:
        _publish_law(plan, loop, scaling)
    remember_rest(plan, bounds.reach_low, bounds.reach_high)
    mx.copy_vector(action.low, bounds.low)
    mx.copy_vector(action.high, bounds.high)
    choose(action, plan)
    if may_probe:
        probe(action, plan, learner.generator)
    learner.resting_error = 0.0
    for i in range(loop.n):
        learner.resting_error = max(learner.resting_error, abs(plan.rest.error[i]))


@kernel
def _publish_model(plan: Plan, loop: Loop, scaling: Scaling) -> None:
    """Write the estimate in the rig's units."""
    n, m, theta, x_unit = loop.n, loop.m, plan.theta, scaling.x_unit
    for i in range(n):
        loop.c[i] = theta[n + m, i] * x_unit[i]
    for j in range(n + m):
        unit = x_unit[j] if j < n else scaling.u_unit[j - n]
        origin = scaling.x_origin[j] if j < n else scaling.u_origin[j - n]
        entries, stds, at = (loop.A, loop.A_std, j) if j < n else (loop.B, loop.B_std, j - n)
        for i in range(n):
            entries[i, at] = theta[j, i] * x_unit[i] / unit
            stds[i, at] = math.sqrt(abs(plan.C[j, j]) * plan.share[i]) * x_unit[i] / unit
            loop.c[i] -= entries[i, at] * origin
    for i in range(n):
        loop.A[i, i] += 1.0


@kernel
def _publish_law(plan: Plan, loop: Loop, scaling: Scaling) -> None:
    """Write the regulator's law and steady state as the loop's law, in the rig's units."""
    K, push, gain = plan.lq.K, plan.rest.push, loop.law_gain
    if not math.isfinite(mx.inner(K, K) + mx.dot(push, push)):
        return
    for a in range(loop.m):
        unit = scaling.u_unit[a]
        bias = scaling.u_origin[a] + unit * push[a]
        for i in range(loop.n):
            gain[a, i] = unit * K[a, i] / scaling.x_unit[i]
            bias -= gain[a, i] * loop.x_ref[i]
        loop.law_bias[a] = bias
    loop.law_shape[0] = loop.law_shape[1] = 0.0
    loop.has_law = 1
