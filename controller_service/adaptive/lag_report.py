"""The lag learner's model and ride-through law, written to the loop in the rig's units."""

import math

from controller_service.adaptive.lag import fit as lag
from controller_service.adaptive.lag.fallback_law import FallbackLaw
from controller_service.adaptive.lag.law import LagLaw
from controller_service.adaptive.lag.structure import ORDER
from controller_service.adaptive.lag.target import Target
from controller_service.adaptive.scaling import Scaling
from controller_service.core.tick import Loop, note_law
from controller_service.numerics.kernels import kernel


@kernel
def publish_model(law: LagLaw, loop: Loop, scaling: Scaling) -> None:
    """x′ = x + ωᵖ(a₀x + b₀u + c)/T has the fits' steady state, and with T about their speed."""
    model, x_unit, u_unit = law.model, scaling.x_unit, scaling.u_unit
    for i in range(loop.n):
        fit, rise_time, drag = law.fits[i], model.rise_time[i], 1.0
        order, theta, C = fit.structure[ORDER], fit.theta, lag.covariance(fit)
        for k in range(model.order):
            drag += k * model.A[k, i, i]
        T = max(drag, law.target.D[i, i] * rise_time, rise_time ** (1.0 - order)) * (
            1 << model.level
        )
        factor = x_unit[i] * lag.bandwidth(fit) ** order / T
        loop.c[i] = factor * theta[0]
        for j in range(loop.n):
            loop.A[i, j], loop.A_std[i, j] = i == j, 0.0
        for j in lag.states(fit):
            place = lag.state_index(fit, j)
            loop.A[i, j] += factor * theta[place] / x_unit[j]
            loop.A_std[i, j] = factor * math.sqrt(abs(C[place, place])) / x_unit[j]
            loop.c[i] -= factor * theta[place] * fit.centre[j]
        for j in range(len(loop.loads.d)):
            effect = factor * lag.effect(fit, loop.m + j)
            loop.loads.D[i, j] = law.cancels[j] * effect / loop.loads.unit[j]
            loop.c[i] += effect * (loop.loads.d[j] - fit.centre[loop.n + loop.m + j])
        for j in range(loop.m):
            loop.B[i, j] = factor * lag.effect(fit, j) / u_unit[j]
            loop.B_std[i, j] = factor * lag.effect_std(fit, j) / u_unit[j]
            loop.c[i] -= loop.B[i, j] * (scaling.u_origin[j] + u_unit[j] * fit.centre[loop.n + j])


@kernel
def withdraw_model(loop: Loop) -> None:
    """x′ = x: the data cannot tell yet."""
    for i in range(loop.n):
        loop.c[i] = 0.0
        for j in range(loop.n):
            loop.A[i, j], loop.A_std[i, j] = i == j, 0.0
        for j in range(loop.m):
            loop.B[i, j] = loop.B_std[i, j] = 0.0


@kernel
def publish_law(law: FallbackLaw, target: Target, loop: Loop, scaling: Scaling) -> None:
    """The error is the mean of the last few readings, and its slope that from first to last."""
    n, m = loop.n, loop.m
    span = min(law.stride, len(loop.past_x) - 1)
    for a in range(m):
        unit, gain = scaling.u_unit[a], loop.law_gain[a]
        bias = scaling.u_origin[a] + unit * target.u[a]
        for i in range(n):
            on_error = unit * law.on_error[a, i] / scaling.x_unit[i]
            on_slope = unit * law.on_slope[a, i] / (scaling.x_unit[i] * span)
            for age in range(span + 1):
                gain[age * n + i] = on_error / span * (age < span)
            gain[i] += on_slope
            gain[span * n + i] -= on_slope
            bias -= on_error * target.x[i] * scaling.x_unit[i]
        for j in range(m):
            on_input = gain[(span + 1) * n + j] = unit * law.on_input[a, j] / scaling.u_unit[j]
            bias -= on_input * (scaling.u_origin[j] + scaling.u_unit[j] * target.u[j])
        loop.law_bias[a] = bias
    note_law(loop, span, 1)


@kernel
def publish_hold(loop: Loop) -> None:
    """u = u₋₁. A rig keeps the last law that it was given, so one in doubt has to be replaced."""
    for a in range(loop.m):
        for place in range(loop.n + loop.m):
            loop.law_gain[a, place] = place == loop.n + a
        loop.law_bias[a] = 0.0
    note_law(loop, 0, 1)
