"""The planner joined to `auto`: either learner's model and law, as one closed loop."""

import math

from controller_service.adaptive.lag import learner as knows
from controller_service.adaptive.lag.history import block
from controller_service.adaptive.lag.law import LagLaw
from controller_service.adaptive.lag.learner import LagLearner
from controller_service.adaptive.lag.structure import MAX_TERMS
from controller_service.adaptive.scaling import Scaling, scaled_input
from controller_service.adaptive.state.learner import StateLearner
from controller_service.core import tick as io
from controller_service.core.tick import Loop
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Workspace
from controller_service.predictive.closed_loop import (
    ClosedLoop,
    add_term,
    clear,
    from_past,
    set_past,
)
from controller_service.predictive.planner import Planner, revise
from protocol.arrays import Array
from protocol.settings import MAX_AHEAD, Settings
from protocol.starting_model import most_delay

# Newton steps of the plan. Where the budget has cut the search short, steps times unknowns are also
# bounded, which leaves all of them to a plant with one input.
_MOST_STEPS, _HURRIED_WORK = 40, 480
# Beyond a soft limit by this many scales, and by this many deviations of the noise, is reported.
_CLEARLY, _DEVIATIONS = 0.1, 3.0


class Preview(Workspace):
    planner: Planner
    # Ticks that the last plan looked ahead.
    sight: int
    KEPT = ("planner", "sight")

    def __init__(self, settings: Settings) -> None:
        self.planner = Planner(*_sizes(settings))
        self.planner.has_limits = settings.has_soft_limits
        self.sight = MAX_AHEAD * settings.can_plan

    @staticmethod
    def floats(settings: Settings) -> int:
        return Planner.floats(*_sizes(settings))


def _sizes(settings: Settings) -> tuple[int, int, int]:
    """n, m, and the most steps that a model or a law looks back."""
    depth = most_delay(settings.m) + MAX_TERMS
    return (settings.n, settings.m, depth) if settings.can_plan else (1, 1, 1)


@kernel
def is_needed(preview: Preview, loop: Loop) -> bool:
    return preview.planner.has_limits != 0 or loop.ahead_count > 0 or len(loop.loads.d) > 0


@kernel
def describe_lag(closed: ClosedLoop, learner: LagLearner) -> None:
    """From the estimate, and the law that has just given `wanted`."""
    law, n, m = learner.law, closed.n, closed.m
    model, regulator, estimate = law.estimate, law.regulator, law.observer.present
    level = law.model.level
    depth = max(model.order, regulator.ages)
    for i in range(n):
        for j in range(m):
            depth = max(depth, int(model.delay[i, j]) + model.taps - 1)
    clear(closed, depth)
    for age in range(1, depth + 1):
        sample = block(law.history, level, law.observer.next - age)
        for a in range(m):
            set_past(closed, a, age, sample[n + a])
            for j in range(m if age <= regulator.ages else 0):
                add_term(closed, a, j, age, regulator.G_u[a, age - 1, j] + (age == 1 and a == j))
        for i in range(n if age <= model.order else 0):
            set_past(closed, m + i, age, estimate[age * n + i])
            for a in range(m):
                add_term(closed, a, m + i, age, regulator.G_x[a, (age - 1) * n + i])
            for j in range(n):
                add_term(closed, m + i, m + j, age, model.A[age - 1, i, j])
    for i in range(n):
        for j in range(m):
            for k in range(model.taps):
                add_term(closed, m + i, j, int(model.delay[i, j]) + k, model.B[k, i, j])
        closed.constant[m + i], closed.origin[i] = law.load[i] + _shift_at_rest(law, i), 0.0
        closed.noise[i] = math.sqrt(knows.block_noise(learner, i))
        closed.error[i] = math.sqrt(learner.fits[i].load_variance)
    for a in range(m):
        closed.constant[a], closed.S[a] = law.wanted[a] - from_past(closed, a), regulator.S[a]
    _describe_loads(closed, learner)
    mx.copy(closed.Q, regulator.Q)
    mx.copy(closed.R, regulator.R)
    mx.copy(closed.H, regulator.H)
    closed.stride = 1 << level
    closed.elapsed = law.history.ticks & (closed.stride - 1)


@kernel
def _shift_at_rest(law: LagLaw, i: int) -> float:
    """What optimism adds to state i in a block, at the present levels. The observer's load makes up
    for it."""
    model, estimate, n, shift = law.model, law.estimate, law.model.n, 0.0
    last = block(law.history, model.level, law.observer.next - 1)
    for k in range(model.order):
        for j in range(n):
            shift += (model.A[k, i, j] - estimate.A[k, i, j]) * law.observer.present[n + j]
    for k in range(model.taps):
        for j in range(model.m):
            shift += (model.B[k, i, j] - estimate.B[k, i, j]) * last[n + j]
    return shift


@kernel
def _describe_loads(closed: ClosedLoop, learner: LagLearner) -> None:
    """Behind a dead time, earlier loads go on acting in place of the present ones."""
    law, model, n = learner.law, learner.law.model, closed.n
    for t in range(len(closed.known) if model.width > model.m else 0):
        for i in range(n):
            excess = 0.0
            for j in range(model.m, model.width):
                for k in range(max(t + 1 - int(model.delay[i, j]), 0), model.taps):
                    index = law.observer.next + t - int(model.delay[i, j]) - k
                    earlier = block(law.history, model.level, index)[n + j]
                    excess += model.B[k, i, j] * (earlier - law.d[j - model.m])
            closed.known[t, i] = excess
            closed.known_steps = t + 1 if excess != 0.0 else closed.known_steps


@kernel
def describe_state(closed: ClosedLoop, learner: StateLearner, scaling: Scaling) -> None:
    """From the estimate, and the regulator that has just been aimed."""
    plan, layout, n, m = learner.plan, learner.plan.layout, closed.n, closed.m
    clear(closed, max(layout.inputs // n, layout.past_inputs))
    for row in range(m + n):
        i = row - m
        for j in range(layout.now if row < m else layout.loads):
            weight = plan.lq.K[row, j] if row < m else plan.theta[j, i] + (j == i)
            if j < layout.inputs:
                add_term(closed, row, m + j % n, 1, weight)
                if j >= n:
                    add_term(closed, row, m + j - n, 2, -weight)
            else:
                age = 1 + (j - layout.inputs) // m if j < layout.now else 0
                add_term(closed, row, (j - layout.inputs) % m, age, weight)
    for a in range(m):
        plan.z[layout.now + a] = learner.u[a]
    variance = abs(mx.quadratic(plan.C, plan.z))
    for i in range(n):
        closed.error[i] = math.sqrt(variance * plan.share[i])
        set_past(closed, m + i, 1, plan.z[i])
        if layout.past_inputs:
            set_past(closed, m + i, 2, plan.z[i] - plan.z[n + i])
        closed.constant[m + i] = 0.0
        for j in range(layout.loads, layout.d):
            closed.constant[m + i] += plan.theta[j, i] * plan.z[j]
        closed.origin[i] = scaling.x_origin[i] / scaling.x_unit[i]
        closed.noise[i] = math.sqrt(plan.noise * plan.share[i])
        for j in range(n):
            closed.Q[i, j] = plan.lq.Q[i, j]
    for j in range(layout.inputs, layout.now):
        set_past(closed, (j - layout.inputs) % m, 1 + (j - layout.inputs) // m, plan.z[j])
    for a in range(m):
        law = plan.rest.push[a] + mx.dot(plan.lq.K[a], plan.error)
        closed.constant[a] = law - from_past(closed, a)
    mx.copy(closed.H, plan.lq.H)
    closed.stride, closed.elapsed = 1, 0


@kernel
def plan_input(
    preview: Preview,
    loop: Loop,
    scaling: Scaling,
    u: Array,
    least: Array,
    greatest: Array,
    had_time: bool,
) -> bool:
    """Revise the scaled u (m,) that the law wants. For now it stays in `least` to `greatest`."""
    planner, closed, ahead = preview.planner, preview.planner.closed, preview.planner.ahead
    effect = variance = 0.0
    for i in range(loop.n):
        unit, origin = scaling.x_unit[i], closed.origin[i]
        planner.x_low[i] = loop.x_soft_min[i] / unit - origin
        planner.x_high[i] = loop.x_soft_max[i] / unit - origin
        planner.x[i] = closed.past[closed.window - loop.n + i]
        for k in range(loop.ahead_count):
            coming = io.aim_within(loop, i, loop.ahead[k, i]) - loop.x_ref[i]
            ahead.points[k + 1, i] = 0.0 if loop.free[i] else coming / unit
        for a in range(loop.m):
            effect += (loop.B[i, a] * scaling.u_unit[a] / unit) ** 2
            variance += (loop.B_std[i, a] * scaling.u_unit[a] / unit) ** 2
    closed.doubt = math.sqrt(variance / effect) if variance < effect else 1.0
    ahead.count, ahead.spacing = loop.ahead_count + (loop.ahead_count > 0), loop.ahead_spacing
    for a in range(loop.m):
        low, high = scaled_input(scaling, a, loop.low[a]), scaled_input(scaling, a, loop.high[a])
        planner.low[a] = min(max(least[a], low), high)
        planner.high[a] = max(min(greatest[a], high), low)
        planner.later_low[a] = scaled_input(scaling, a, loop.u_min[a])
        planner.later_high[a] = scaled_input(scaling, a, loop.u_max[a])
        planner.rate[a] = loop.du_max[a] / scaling.u_unit[a]
    planned = revise(planner, u, _MOST_STEPS if had_time else _HURRIED_WORK // planner.program.size)
    preview.sight = min(closed.horizon * closed.stride, MAX_AHEAD)
    return planned


@kernel
def report(preview: Preview, loop: Loop, scaling: Scaling, variance: Array) -> int:
    """Shift the law that is handed over as the plan does. Returns the outcome bits."""
    shift, outcome = preview.planner.shift, 0
    for a in range(loop.m):
        loop.terms.u_shift[a] = shift[a] * scaling.u_unit[a]
    for i in range(loop.n):
        loop.terms.x_shift[i] = shift[loop.m + i] * scaling.x_unit[i]
        beyond = max(loop.x[i] - loop.x_soft_max[i], loop.x_soft_min[i] - loop.x[i])
        if beyond > scaling.x_unit[i] * (_CLEARLY + _DEVIATIONS * math.sqrt(variance[i])):
            outcome = io.BEYOND_SOFT
    return outcome
