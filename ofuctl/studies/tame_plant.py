"""A drifting plant that meets every assumption of the paper's theory, which its own three do not.

‖Θ‖_F ≤ 0.79, ‖A‖ ≤ 0.52, ‖B‖ ≤ 0.5, ‖w‖ = 0.1 and ‖x₁‖ ≤ 1, and it is always controllable. A
scenario cannot describe it: its noise is bounded, and its drift goes on across episodes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from protocol.arrays import Array

HORIZON = 100
NOISE_BOUND = 0.1
A = np.array([[0.4, 0.2], [0.0, 0.4]])
Q, R = np.eye(2), np.array([[0.1]])
SETTINGS: dict[str, Any] = {"n": 2, "m": 1, "Q": Q, "R": R, "horizon": HORIZON}

_WEAKEST, _STRONGEST = 0.25, 0.5


def input_matrices(ticks: int, variation: float) -> Array:
    """B (ticks, 2, 1), whose lower entry zigzags so that Σ‖Θₜ₊₁ − Θₜ‖_F is at most `variation`."""
    span = _STRONGEST - _WEAKEST
    B = np.zeros((ticks, 2, 1))
    B[:, 1, 0] = _WEAKEST + np.abs(np.linspace(0, variation, ticks) % (2 * span) - span)
    return B


def run(B: Array, step: Callable[[int, Array], Any], seed: int) -> tuple[Array, Array]:
    """x (ticks, 2) and u (ticks, 1) under u = step(tick, x), in episodes of HORIZON ticks."""
    rng = np.random.default_rng(seed)
    noise = rng.standard_normal((len(B), 2))
    noise *= NOISE_BOUND / np.linalg.norm(noise, axis=1, keepdims=True)
    states, inputs = np.zeros((len(B), 2)), np.zeros((len(B), 1))
    for tick in range(len(B)):
        if tick % HORIZON == 0:
            x = rng.standard_normal(2)
            x /= max(1.0, float(np.linalg.norm(x)))
        states[tick], inputs[tick] = x, step(tick, x)
        x = A @ x + B[tick] @ inputs[tick] + noise[tick]
    return states, inputs


def regret(B: Array, states: Array, inputs: Array) -> float:
    """Σ (u − K x)ᵀ(R + BᵀP′B)(u − K x), with the all-knowing LQR's K and next P′ at each tick.

    Its expectation is the paper's dynamic regret, and it scatters far less than a difference of
    two costs. The run must be whole episodes.
    """
    B = B.reshape(-1, HORIZON, 2, 1)
    x, u = states.reshape(-1, HORIZON, 2, 1), inputs.reshape(-1, HORIZON, 1, 1)
    P, total = np.zeros((len(B), 2, 2)), 0.0
    for h in reversed(range(HORIZON)):
        BtP = B[:, h].mT @ P
        curvature = R + BtP @ B[:, h]
        K = -np.linalg.solve(curvature, BtP @ A)
        total += float((curvature * (u[:, h] - K @ x[:, h]) ** 2).sum())
        P = Q + A.T @ P @ (A + B[:, h] @ K)
    return total
