"""What a user would write instead of ofuctl. Each class takes a state and returns an input."""

from collections import deque
from typing import Any

import numpy as np
from scipy.linalg import solve_discrete_are

from protocol.arrays import Array
from protocol.extras import import_extra
from protocol.settings import Settings


class _WindowFit:
    """Ridge regression on the last `window` samples, fitted afresh at every tick."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.rng = np.random.default_rng(settings.seed)
        self._samples: deque[Array] = deque(maxlen=settings.window)
        self._z = np.zeros(settings.n + settings.m)

    def step(self, x: Array) -> Array:
        size = len(self._z)
        self._samples.append(np.concatenate([self._z, x]))
        samples = np.array(self._samples)
        Z, X = samples[:, :size], samples[:, size:]
        V = Z.T @ Z + self.settings.ridge * np.eye(size)
        theta: Any = np.linalg.solve(V, Z.T @ X)
        u = -self.gain(theta.T, V, x) @ x
        u = np.clip(u, self.settings.u_min, self.settings.u_max)
        self._z = np.concatenate([x, u])
        return u

    def gain(self, model: Array, V: Array, x: Array) -> Array:
        """K (m, n) for the estimate `model` = [A B] (n, n + m) with the Gram matrix V."""
        raise NotImplementedError


class RefitAndDlqr(_WindowFit):
    """A NumPy refit, then python-control's dlqr."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._dlqr = import_extra("control", "bench").dlqr
        # A random first gain excites the plant; with none the estimate of B would stay 0.
        self._K = 0.1 * self.rng.standard_normal((settings.m, settings.n))

    def gain(self, model: Array, V: Array, x: Array) -> Array:
        s = self.settings
        try:
            K = self._dlqr(model[:, : s.n], model[:, s.n :], s.Q, s.R)[0]
        except (np.linalg.LinAlgError, ValueError):
            return self._K
        return K + self._K * self.rng.standard_normal()


class BatchedSearch(_WindowFit):
    """SW-OFU as the paper has it, with all candidates in one NumPy batch."""

    def gain(self, model: Array, V: Array, x: Array) -> Array:
        s = self.settings
        growth = np.linalg.slogdet(V / s.ridge)[1]
        radius = s.ridge**0.5 + s.noise_bound * np.sqrt(2 * np.log(2 / s.delta) + s.n * growth)
        moves = self.rng.uniform(-s.perturbation, s.perturbation, (s.candidates, *model.shape))
        lengths = np.sqrt(((moves @ V) * moves).sum(axis=(1, 2)))
        models = model + moves * np.minimum(1, radius / lengths)[:, None, None]
        K, P = batched_riccati(models[..., : s.n], models[..., s.n :], s.Q, s.R, s.depth)
        costs = P @ x @ x + s.noise_bound**2 * np.trace(P, axis1=1, axis2=2)
        return K[np.argmin(costs)]


def batched_riccati(A: Array, B: Array, Q: Array, R: Array, depth: int) -> tuple[Array, Array]:
    """K (k, m, n) and P (k, n, n) after `depth` Riccati steps, for A (k, n, n) and B (k, n, m)."""
    P = np.broadcast_to(Q, A.shape)
    for _ in range(depth):
        BtP = B.mT @ P
        K: Any = np.linalg.solve(R + BtP @ B, BtP @ A)
        P = Q + A.mT @ P @ (A - B @ K)
    return K, P


class OneDare:
    """One scipy.linalg.solve_discrete_are of the true plant, the unit of the speed targets."""

    def __init__(self, settings: Settings, A: Array, B: Array) -> None:
        self._problem = (A, B, settings.Q, settings.R)
        self._u = np.zeros(settings.m)

    def step(self, x: Array) -> Array:
        solve_discrete_are(*self._problem)
        return self._u


class PadasipRls:
    """padasip's recursive least squares has one output, so it takes one filter for each state."""

    def __init__(self, n: int, m: int) -> None:
        filters = import_extra("padasip", "bench").filters
        self._filters = [filters.FilterRLS(n + m, mu=0.99, w="zeros") for _ in range(n)]

    def update(self, z: Array, x_next: Array) -> None:
        for rls, entry in zip(self._filters, x_next, strict=True):
            rls.adapt(entry, z)
