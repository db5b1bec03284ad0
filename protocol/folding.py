"""Internal: the first-order, per-tick model that stands in for one with lags, blocks and delay."""

import numpy as np
from numpy.typing import NDArray

from protocol.arrays import Array

_NEGLIGIBLE = 1e-9


def fold(
    A: Array, B: Array, c: Array, delay: NDArray[np.int64], stride: int
) -> tuple[Array, Array, Array]:
    """A (n, n), B (n, m) and c (n,) per tick, from A (p, n, n) and B (q, n, m), newest first.

    At rest D x = ΣB u + c, with D = I − ΣA. Dividing each row of that by a number of ticks T keeps
    the steady state and sets the speed: x′ = x + (ΣB u + c − D x)/T.
    """
    identity = np.eye(len(c))
    D = identity - A.sum(axis=0)
    ticks = stride * _inertia(A, _input_age(B, delay))
    if _radius(identity - D / ticks[:, None]) > max(_radius(identity - D), 1) + _NEGLIGIBLE:
        # Rows at different speeds have upset a coupled plant. One speed for all cannot.
        ticks = np.full_like(ticks, max(ticks.max(), 1))
    return identity - D / ticks[:, None], B.sum(axis=0) / ticks[:, None], c / ticks


def _inertia(A: Array, input_age: Array) -> Array:
    """T in blocks (n,), from each state's own slow dynamics: spring + drag s + mass s²."""
    own, age = np.diagonal(A, axis1=1, axis2=2), np.arange(len(A))
    spring, drag, mass = 1 - own.sum(axis=0), 1 + age @ own, (1 - age**2 @ own) / 2
    # With little drag, the natural frequency sets the speed.
    inertia = np.maximum(drag, np.sqrt(np.abs(spring * mass))) + spring.clip(0) * input_age
    return np.where(inertia > _NEGLIGIBLE, inertia, 1.0)


def _input_age(B: Array, delay: NDArray[np.int64]) -> Array:
    """Per state (n,), the blocks by which the inputs that act on it are late, on average."""
    weight = np.abs(B)
    total = weight.sum(axis=0)
    acts = total > 0
    age = delay + np.tensordot(np.arange(len(B)), weight, 1) / np.where(acts, total, 1)
    return (age * acts).sum(axis=1) / acts.sum(axis=1).clip(1)


def _radius(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max()) if np.isfinite(A).all() else np.inf
