"""What a practitioner would try instead: least squares with forgetting, and then an LQR."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field
from scipy.linalg import lapack

from controller_service.numerics.compiler import compiled
from controller_service.planning.riccati import Regulator, solve_finite
from plant_sim.cost import steady_input
from plant_sim.models.schedule import Dynamics
from protocol.arrays import Array
from protocol.settings import MAX_DEPTH, NonNegative, Positive, Settings, Size
from protocol.validation import Schema


class Tuning(Schema):
    """`exploration` is the deviation of the dither, or the noise that Thompson sampling assumes.

    `prior` is the A that the ridge pulls towards where the plant brings no starting model.
    """

    forgetting: Annotated[Positive, Field(le=1)] = 0.9
    exploration: NonNegative = 0.03
    ridge: Positive = 0.01
    prior: Literal["zero", "identity"] = "identity"
    depth: Annotated[Size, Field(le=MAX_DEPTH)] = 5


class _ForgettingLqr:
    """Θ = argmin λ‖Θ − Θ₀‖² + Σ γ^age ‖x′ − Θᵀz‖², for z = [x, u, 1 or 0] and Θ (n + m + 1, n).

    The ridge is not forgotten, so the covariance cannot wind up. All is in units of the scales.
    """

    def __init__(self, settings: Settings, tuning: Tuning, offset: bool) -> None:
        n, m = self._n, self._m = settings.n, settings.m
        self._settings, self._tuning, self._offset = settings, tuning, offset
        self._rng = np.random.default_rng(settings.seed)
        self._x_scale, self._u_scale = x_scale, u_scale = settings.x_scale, settings.u_scale
        self._Q = settings.Q * np.outer(x_scale, x_scale)
        self._lq = Regulator(self._Q, settings.R * np.outer(u_scale, u_scale))
        self._solve = compiled(solve_finite)
        prior = np.eye(n + m + 1, n) * (tuning.prior == "identity")
        if (model := settings.model) is not None:
            prior = np.column_stack([model.A * x_scale, model.B * u_scale, model.c]).T / x_scale
        # [V, VΘ] side by side, so that one product updates both.
        self._empty = tuning.ridge * np.hstack([np.eye(n + m + 1), prior])
        self._sums = np.zeros_like(self._empty)
        self._sample = np.zeros(n + m + 1 + n)
        self._sample[n + m] = offset
        self._u = settings.first_input
        self._unbroken = False
        self.theta = prior

    def start_episode(self) -> None:
        self._unbroken = False

    def step(self, x: Array, x_ref: Array | None = None, u_applied: Array | None = None) -> Array:
        """The input (m,). After a bad reading or a failed fit, the last one is held."""
        s, n, d = self._settings, self._n, self._n + self._m + 1
        x, last = x / self._x_scale, self._u if u_applied is None else u_applied
        unbroken, self._unbroken = self._unbroken, bool(np.isfinite(x @ x))
        if not self._unbroken:
            return last
        sample = self._sample
        if unbroken:
            sample[n : d - 1], sample[d:] = last / self._u_scale, x
            self._sums *= self._tuning.forgetting
            self._sums += sample[:d, None] * sample
        sample[:n] = x
        system = self._sums + self._empty
        factor, theta, failed = lapack.dposv(system[:, :d], system[:, d:])
        if failed:
            self._sums[:] = 0
        else:
            self.theta = theta
            u = self._choose(factor, x, None if x_ref is None else x_ref / self._x_scale)
            if np.isfinite(u @ u):
                u = np.minimum(np.maximum(u * self._u_scale, last - s.du_max), last + s.du_max)
                self._u = np.minimum(np.maximum(u, s.u_min), s.u_max)
        return self._u

    def _choose(self, factor: Array, x: Array, x_ref: Array | None) -> Array:
        """The input in scaled units. `factor` holds U of V = UᵀU in its upper triangle."""
        raise NotImplementedError

    def _lqr(self, theta: Array, x: Array, x_ref: Array | None) -> Array:
        n, m, lq = self._n, self._m, self._lq
        lq.A[:n, :n], lq.B[:n, :m] = theta[:n].T, theta[n:-1].T
        self._solve(lq, self._tuning.depth)
        u = lq.K[:m, :n] @ (x if x_ref is None else x - x_ref)
        if self._offset and np.isfinite(self.theta).all():
            holding = steady_input(Dynamics(self.theta.T), np.eye(n), self._Q, x_ref)
            return u if holding is None else u + holding
        return u


class CertaintyEquivalence(_ForgettingLqr):
    """The LQR of the estimate, plus Gaussian dither."""

    def _choose(self, factor: Array, x: Array, x_ref: Array | None) -> Array:
        dither = self._tuning.exploration * self._rng.standard_normal(self._m)
        return self._lqr(self.theta, x, x_ref) + dither


class ThompsonSampling(_ForgettingLqr):
    """The LQR of a model drawn at every tick, each column from N(Θ, σ²V⁻¹)."""

    def _choose(self, factor: Array, x: Array, x_ref: Array | None) -> Array:
        draw = lapack.dtrtrs(factor, self._rng.standard_normal(self.theta.shape))[0]
        return self._lqr(self.theta + self._tuning.exploration * draw, x, x_ref)


BASELINES = {"certainty-equivalence": CertaintyEquivalence, "thompson": ThompsonSampling}
