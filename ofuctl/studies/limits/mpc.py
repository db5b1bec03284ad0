"""A task's rival: a Kalman filter, and an MPC on the true equations that OSQP solves each tick.

With yₛ and uₛ the steady state of each coming set-point under the estimated load, it minimises

    Σₖ (y − yₛ)ᵀQ(y − yₛ) + (u − uₛ)ᵀR(u − uₛ) + ρ |excess over a soft limit, in scales|²

over the horizon, plus the LQR's cost from there on, within the input's range and rate. It keeps no
margin from a limit. The input is free at knots, and the limits are checked at knots. Those lie a
tick apart at first and then spread out.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, solve_discrete_are

from ofuctl.studies.limits.true_model import TrueModel
from plant_sim.rigs.task import LOAD_SENSOR_NOISE, Task
from protocol.arrays import Array
from protocol.extras import import_extra

_KNOTS = 16
_EXCESS_PRICE = 1e4  # ρ
_SOLVER = {"eps_abs": 1e-3, "eps_rel": 1e-5, "check_termination": 10, "max_iter": 1000}
# OSQP would otherwise choose this by the clock, and no two runs would be alike.
_ITERATIONS_BETWEEN_STEP_SIZES = 50
# What the filter allows for beyond the load: an error of the drive each tick, in half-ranges.
_DRIVE_ERROR = 0.01
# These keep the filter's Riccati equation regular where there is no load.
_LEAST_VARIANCE, _LEAK = 1e-12, 1e-7


class Mpc:
    """Its `step` suits `run_task`."""

    def __init__(self, task: Task) -> None:
        self._model = model = TrueModel(task)
        self._horizon, self._z = task.horizon, model.start
        self._sensors, self._correction = _kalman_filter(task, model)
        knots = _knots(task.horizon)
        # Each of these is a matrix that acts on [inputs at the knots, z, set-points].
        states, inputs, set_points = _predictions(model, knots)
        errors = _weighted_errors(model, states, inputs, set_points)
        values, self._low, self._high, softness = _constraints(model, knots, states, inputs)

        # The variables are the plan's distance from the best one without limits, in units in which
        # the cost is their sum of squares. That keeps an unstable plant well conditioned.
        free = len(knots) * task.rig.m
        orthogonal, triangle = np.linalg.qr(errors[:, :free])
        to_inputs = np.linalg.inv(triangle)
        unlimited = -to_inputs @ orthogonal.T @ errors[:, free:]
        self._unlimited_u, self._change_of_u = unlimited[: task.rig.m], to_inputs[: task.rig.m]
        self._unlimited_values = values[:, free:] + values[:, :free] @ unlimited
        rows = np.hstack([values[:, :free] @ to_inputs, np.diag(softness)[:, softness > 0]])
        self._solver = import_extra("osqp", "bench").OSQP()
        self._solver.setup(
            sparse.identity(rows.shape[1], format="csc"),
            np.zeros(rows.shape[1]),
            sparse.csc_matrix(rows),
            self._low,
            self._high,
            verbose=False,
            adaptive_rho_interval=_ITERATIONS_BETWEEN_STEP_SIZES,
            **_SOLVER,
        )

    def step(
        self, x: Array, x_ref: Array, d: Array | None = None, x_ref_ahead: Array | None = None
    ) -> Array:
        model, settings = self._model, self._model.settings
        seen = x if d is None else np.concatenate([x, d])
        z = self._z + self._correction.dot(seen - self._sensors.dot(self._z))
        set_points = np.empty((self._horizon + 1, len(x)))
        set_points[:] = x_ref
        if x_ref_ahead is not None:
            set_points[1:] = x_ref_ahead
        known = np.concatenate([z, model.reachable(set_points).ravel()])
        u, values = self._unlimited_u.dot(known), self._unlimited_values.dot(known)
        low, high = self._low - values, self._high - values
        if low.max() > 0 or high.min() < 0:
            self._solver.update(l=low, u=high)
            distance = self._solver.solve(raise_error=False).x
            u += self._change_of_u.dot(distance[: self._change_of_u.shape[1]])
        last = z[model.last_input]
        u = np.minimum(np.maximum(u, last - settings.du_max), last + settings.du_max)
        u = np.minimum(np.maximum(u, settings.u_min), settings.u_max)
        self._z = model.F.dot(z) + model.G.dot(u)
        return u


def _knots(horizon: int) -> list[int]:
    """Ticks from 0 to horizon − 1, whose gaps grow evenly from one tick."""
    count = min(_KNOTS, horizon)
    index = np.arange(count)
    return np.rint(index + (horizon - count) * (index / (count - 1)) ** 2).astype(int).tolist()


def _predictions(model: TrueModel, knots: list[int]) -> tuple[Array, Array, Array]:
    """z and the set-point at ticks 0 to the horizon, and u at all but the last."""
    (size, m), n, horizon = model.G.shape, len(model.C), knots[-1] + 1
    free = len(knots) * m
    at_knots, z, set_points = np.split(np.eye(free + size + (horizon + 1) * n), [free, free + size])
    between = np.column_stack([np.interp(range(horizon), knots, k) for k in np.eye(len(knots))])
    inputs = np.tensordot(between, at_knots.reshape(len(knots), m, -1), 1)
    states = [z]
    for u in inputs:
        states.append(model.F @ states[-1] + model.G @ u)
    return np.array(states), inputs, set_points.reshape(horizon + 1, n, -1)


def _weighted_errors(model: TrueModel, states: Array, inputs: Array, set_points: Array) -> Array:
    """The cost is the sum of the squares of these."""
    given = np.concatenate([set_points, states[:, [model.load, -1]]], axis=1)
    z_errors, u_errors = states - model.steady_z @ given, inputs - model.steady_u @ given[:-1]
    moving, Q, R = model.moving, model.settings.Q, model.settings.R
    F, G, C = model.F[np.ix_(moving, moving)], model.G[moving], model.C[:, moving]
    P = solve_discrete_are(F, G, C.T @ Q @ C, R)
    return np.vstack(
        [
            *(_root(Q) @ model.C @ z_errors[:-1]),
            *(_root(R) @ u_errors),
            _root(P) @ z_errors[-1, moving],
        ]
    )


def _constraints(
    model: TrueModel, knots: list[int], states: Array, inputs: Array
) -> tuple[Array, Array, Array, Array]:
    """Values in scales, their lower and upper bounds, and how far each yields to a unit slack."""
    s = model.settings
    at_knots = np.array([states[0, model.last_input], *inputs[knots]])
    rates = np.diff(at_knots, axis=0) / np.diff([-1, *knots])[:, None, None]
    # No input can change the readings within the dead time.
    dead_time = int((model.C @ states)[..., : len(knots) * s.m].any(axis=(1, 2)).argmax())
    checked = sorted({min(dead_time + knot, len(inputs)) for knot in knots})
    groups = (
        (at_knots[1:], s.u_min, s.u_max, s.u_scale, 0),
        (rates, -s.du_max, s.du_max, s.u_scale, 0),
        (model.C @ states[checked], s.x_soft_min, s.x_soft_max, s.x_scale, _EXCESS_PRICE**-0.5),
    )
    rows = [
        (value[i] / scale[i], low[i] / scale[i], high[i] / scale[i], softness)
        for values, low, high, scale, softness in groups
        for i in np.flatnonzero(np.isfinite(low) | np.isfinite(high))
        for value in values
    ]
    values, low, high, softness = map(np.array, zip(*rows, strict=True))
    return values, low, high, softness


def _kalman_filter(task: Task, model: TrueModel) -> tuple[Array, Array]:
    """The sensors' matrix and the steady gain. The load is a random walk of its true variance."""
    sensors, deviations = model.C, task.deviation
    if task.load_measured:
        sensors = np.vstack([sensors, np.eye(len(model.F))[model.load]])
        deviations = np.append(deviations, LOAD_SENSOR_NOISE)
    states = model.load
    drive = model.F[:states, states + 1 : -1].reshape(states, -1, task.rig.m).sum(axis=1)
    drive = (drive + model.G[:states]) * _DRIVE_ERROR * model.settings.u_scale
    W = block_diag(drive @ drive.T, np.mean(np.diff(task.load) ** 2) + _LEAST_VARIANCE)
    F, C, V = model.F[: len(W), : len(W)], sensors[:, : len(W)], np.diag(deviations**2)
    P = solve_discrete_are((1 - _LEAK) * F.T, C.T, W, V)
    return sensors, np.eye(len(model.F), len(W)) @ np.linalg.solve(C @ P @ C.T + V, C @ P).T


def _root(weight: Array) -> Array:
    """S with SᵀS = weight."""
    values, axes = np.linalg.eigh(weight)
    return np.sqrt(values.clip(0))[:, None] * axes.T
