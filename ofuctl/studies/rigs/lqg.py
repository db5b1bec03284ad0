"""A rig's rival: an LQG with a load observer, on the true equations at the first set-point.

Readings count in scales and inputs in half-ranges, both from that steady state. The regulator
minimises Σ |y − r|² + weight · |u − u_steady|². The Kalman filter knows the sensors' noise, and
takes the load for a random walk on each input.
"""

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.optimize import least_squares

from plant_sim.rigs import Rig
from plant_sim.rigs.sampling import sample
from protocol.arrays import Array

_LOAD_VARIANCE = 1e-4  # a tick, at weight 1
# These keep the two Riccati equations regular.
_LEAST_STATE_COST, _LEAST_STATE_VARIANCE, _LEAST_SENSOR_VARIANCE = 1e-12, 1e-14, 1e-6


class Lqg:
    """A higher `weight` slows both the regulator and the observer."""

    def __init__(self, rig: Rig, weight: float) -> None:
        phase, self._rig = rig.phases[0], rig
        x_steady, self._u_steady = steady_state(rig)
        self._half_range = (rig.u_max - rig.u_min) / 2
        drive = phase.drive_gain * self._u_steady + phase.drive_offset
        drive_unit = phase.drive_gain * self._half_range
        A, B = _by_lag(rig, x_steady, drive, drive_unit)
        C, B_total = rig.C / rig.x_scale[:, None], B.sum(axis=0)
        states, m = B_total.shape

        # The estimate is the state, then the load. The history is the inputs, newest first.
        self._A = np.block([[A, B_total], [np.zeros((m, states)), np.eye(m)]])
        self._B = np.vstack([np.hstack(list(B)), np.zeros((m, m * len(B)))])
        self._C = np.hstack([C, np.zeros((rig.n, m))])
        self._correction = _kalman_gain(rig, self._A, self._C, _LOAD_VARIANCE / weight)
        self._estimate = np.concatenate([rig.start - x_steady, np.zeros(m)])
        self._history = np.tile((rig.resting_drive - drive) / drive_unit, len(B))

        # u + load − u_goal = −K_x (x − x_goal) − Σ K_lag (u_lag + load − u_goal)
        K_x, K_past = _regulator(A, B, C, weight)
        balance = np.block([[A - np.eye(states), B_total], [C, np.zeros((rig.n, m))]])
        goal = np.linalg.pinv(balance)[:, states:]
        self._K_estimate = np.hstack([K_x, np.eye(m) + K_past.sum(axis=0)])
        self._K_history = np.hstack([*K_past, np.zeros((m, m))])
        self._K_set_point = self._K_estimate @ goal

    def step(self, x: Array, x_ref: Array) -> Array:
        rig, history = self._rig, self._history
        y, r = ((signal - rig.phases[0].set_point) / rig.x_scale for signal in (x, x_ref))
        estimate = self._estimate + self._correction.dot(y - self._C.dot(self._estimate))
        move = self._K_set_point.dot(r) - self._K_estimate.dot(estimate)
        move -= self._K_history.dot(history)
        u = np.minimum(np.maximum(self._u_steady + self._half_range * move, rig.u_min), rig.u_max)
        history[len(u) :] = history[: -len(u)]
        history[: len(u)] = (u - self._u_steady) / self._half_range
        self._estimate = self._A.dot(estimate) + self._B.dot(history)
        return u


def steady_state(rig: Rig) -> tuple[Array, Array]:
    """The state and the input that hold the first set-point, without load or change."""
    phase, states = rig.phases[0], len(rig.start)
    half_range = (rig.u_max - rig.u_min) / 2

    def input_of(z: Array) -> Array:
        return rig.u_min + half_range * (1 + z[states:])

    def imbalance(z: Array) -> Array:
        x, drive = z[:states], phase.drive_gain * input_of(z) + phase.drive_offset
        rates = rig.slope(x.tolist(), [drive[delay.input] for delay in rig.delays], 0, 0)
        error = (rig.C @ x + rig.reading_offset - phase.set_point) / rig.x_scale
        return np.concatenate([np.multiply(rates, rig.dt * rig.response_ticks), error])

    guess = np.concatenate([rig.start, np.zeros(rig.m)])
    z = least_squares(imbalance, guess, method="lm", xtol=1e-14, ftol=1e-14).x
    return z[:states], input_of(z)


def _by_lag(rig: Rig, x: Array, drive: Array, drive_unit: Array) -> tuple[Array, Array]:
    """A and B of x′ = A x + Σ B[lag] u(k − lag)."""
    sampled = sample(rig, x.tolist(), drive.tolist())
    B = np.zeros((1 + max(lag for _, lag in sampled.taps), len(x), rig.m))
    for (which, lag), effect in zip(sampled.taps, sampled.B.T, strict=True):
        B[lag, :, which] += effect * drive_unit[which]
    return sampled.A, B


def _kalman_gain(rig: Rig, A: Array, C: Array, load_variance: float) -> Array:
    sensor_variance = (np.square(rig.noise) + np.square(rig.resolution) / 12) / rig.x_scale**2
    V = np.diag(sensor_variance + _LEAST_SENSOR_VARIANCE)
    W = np.diag([_LEAST_STATE_VARIANCE] * len(rig.start) + [load_variance] * rig.m)
    P = solve_discrete_are(A.T, C.T, W, V)
    return np.linalg.solve(C @ P @ C.T + V, C @ P).T


def _regulator(A: Array, B: Array, C: Array, weight: float) -> tuple[Array, Array]:
    """The optimal gains on the state, and on each past input from one tick ago backwards.

    The dead time that all inputs share is bridged by prediction. That is just as optimal, and keeps
    hundreds of past inputs out of the Riccati equation.
    """
    lags, states, m = B.shape
    shared = int(B.any(axis=(1, 2)).argmax())
    K = _gain_with_past_inputs(A, B[shared:], C, weight)
    K_x, K_past = K[:, :states], np.zeros((lags - 1, m, m))
    K_past[: lags - 1 - shared] = K[:, states:].reshape(m, -1, m).swapaxes(0, 1)
    for ticks_back in range(shared):
        K_past[ticks_back : ticks_back + lags - shared] += K_x @ B[shared:]
        K_x = K_x @ A
    return K_x, K_past


def _gain_with_past_inputs(A: Array, B: Array, C: Array, weight: float) -> Array:
    """The LQR of the state extended by the past inputs, newest first."""
    lags, states, m = B.shape
    size = states + (lags - 1) * m
    # Over [x, u, past inputs]: the next state, then the inputs shifted back by one tick.
    shift = np.eye(size - states, size + m, k=states)
    whole = np.vstack([np.hstack([A, *B]), shift])
    F, G = np.delete(whole, np.s_[states : states + m], axis=1), whole[:, states : states + m]
    Q, R = _LEAST_STATE_COST * np.eye(size), weight * np.eye(m)
    Q[:states, :states] += C.T @ C
    P = solve_discrete_are(F, G, Q, R)
    return np.linalg.solve(R + G.T @ P @ G, G.T @ P @ F)
