"""Internal: the cost of a tick, (x − x_ref)ᵀ Q (x − x_ref) + (u − u_ref)ᵀ R (u − u_ref)."""

import numpy as np

from plant_sim.models.schedule import Dynamics
from protocol.arrays import Array


def quadratic_costs(errors: Array, efforts: Array, Q: Array, R: Array) -> Array:
    """Costs (T,) of errors (T, n) and efforts (T, m); infinite once the plant has overflowed."""
    with np.errstate(all="ignore"):
        costs = ((errors @ Q) * errors).sum(axis=1) + ((efforts @ R) * efforts).sum(axis=1)
    return np.where(np.isfinite(costs), costs, np.inf)


def steady_input(dynamics: Dynamics, C: Array, Q: Array, x_ref: Array | None) -> Array | None:
    """The u (m,) of the steady state x = A x + B u + c whose C x is nearest to x_ref under Q.

    None stands for zero, the answer when there is neither a set-point nor a load.
    """
    if x_ref is None and not dynamics.c.any():
        return None
    A, B = dynamics.matrices
    n = len(A)
    balance = np.hstack([A - np.eye(n), B])
    steady, _, rank, _ = np.linalg.lstsq(balance, -dynamics.c)
    freedom = np.linalg.svd(balance)[2][rank:].T
    weights, axes = np.linalg.eigh(Q)
    root = np.sqrt(weights.clip(0))[:, None] * axes.T
    miss = (0 if x_ref is None else x_ref) - C @ steady[:n]
    steady = steady + freedom @ np.linalg.lstsq(root @ C @ freedom[:n], root @ miss)[0]
    return steady[n:]
