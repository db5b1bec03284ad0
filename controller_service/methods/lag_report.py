"""The lag learner's model and ride-through law, written to the loop in the rig's units."""

import math

from controller_service.lag import fit as lag
from controller_service.lag.law import LagLaw
from controller_service.lag.ride_through import RideThrough
from controller_service.lag.structure import ORDER
from controller_service.lag.target import Target
from controller_service.methods.loop import Loop
from controller_service.methods.scaling import Scaling
from controller_service.numerics.kernels import kernel


@kernel
def publish_model(law: LagLaw, loop: Loop, scaling: Scaling) -> None:
    """x′ = x + (E u + c − D x)/T has the model's steady state, and with T about its speed."""
    model, D, E, x_unit, u_unit = (
        law.model,
        law.target.D,
        law.target.E,
        scaling.x_unit,
        scaling.u_unit,
    )
    for i in range(loop.n):
        fit, drag = law.fits[i], 1.0
        for k in range(model.order):
            drag += k * model.A[k, i, i]
        order, grip, C = fit.structure[ORDER], model.grip[i], lag.covariance(fit)
        T = max(drag, D[i, i] * grip, grip ** (1.0 - order)) * (1 << model.rung)
        per_tick = x_unit[i] / T
        per_deviation = per_tick * lag.bandwidth(fit) ** order
        loop.c[i] = model.c[i] * per_tick
        for j in range(loop.n):
            loop.A[i, j], loop.A_std[i, j] = (i == j) - D[i, j] * per_tick / x_unit[j], 0.0
        for j in lag.states(fit):
            place = lag.state_index(fit, j)
            loop.A_std[i, j] = math.sqrt(abs(C[place, place])) * per_deviation / x_unit[j]
        for j in range(loop.m):
            place = lag.input_index(fit, j)
            loop.B[i, j] = E[i, j] * per_tick / u_unit[j]
            loop.B_std[i, j] = math.sqrt(abs(C[place, place])) * per_deviation / u_unit[j]
            loop.c[i] -= loop.B[i, j] * scaling.u_origin[j]


@kernel
def publish_law(law: RideThrough, target: Target, loop: Loop, scaling: Scaling) -> None:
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
    loop.law_shape[0], loop.law_shape[1], loop.has_law = span, 1.0, 1


@kernel
def publish_hold(loop: Loop) -> None:
    """u = u₋₁. A rig keeps the last law that it was given, so one in doubt has to be replaced."""
    for a in range(loop.m):
        for place in range(loop.n + loop.m):
            loop.law_gain[a, place] = place == loop.n + a
        loop.law_bias[a] = 0.0
    loop.law_shape[0], loop.law_shape[1] = 0.0, 1.0
