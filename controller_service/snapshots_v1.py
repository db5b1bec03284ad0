"""Internal: the model that `auto` had learned, from a snapshot of version 1.

It kept a bank of estimators for each of a few depths (p, q), and used the best of the chosen bank:
x′ − x = Θᵀ[x, Δx₋₁ … Δx₋ₚ, u₋₁ … u₋q, u, 1], with Δx₋₁ = x − x₋₁, in scaled units.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from protocol.settings import past_sample_limits

# Larger plants had only the shallowest and the deepest bank.
_MOST_SIGNALS_FOR_ALL_DEPTHS = 24


def learned_model(snapshot: Mapping[str, np.ndarray], n: int, m: int) -> dict[str, Any]:
    """As the `model` setting has it, in the rig's units. Empty if nothing had been learned."""
    deepest = past_sample_limits(n)
    between = [(1, 1), (0, deepest[1])] if n + m <= _MOST_SIGNALS_FOR_ALL_DEPTHS else []
    chosen = snapshot["chosen"].item()
    p, q = [(0, 0), *between, deepest][chosen]
    bank = f"families.{chosen}.bank."
    if not snapshot[bank + "samples"].item():
        return {}
    x_unit, u_unit, x_origin, u_origin = (
        snapshot[f"scaling.{name}"] for name in ("x_unit", "u_unit", "x_origin", "u_origin")
    )
    theta = snapshot[bank + "theta"][snapshot[bank + "best"].item(), :, :n] * x_unit
    inputs, constant = n * (1 + p), n * (1 + p) + m * (1 + q)
    on_states = theta[:inputs].reshape(1 + p, n, n).swapaxes(1, 2) / x_unit
    on_inputs = theta[inputs:constant].reshape(1 + q, m, n).swapaxes(1, 2) / u_unit
    A = np.zeros((1 + p, n, n))
    A[0] = np.eye(n) + on_states[0]
    A[:-1] += on_states[1:]
    A[1:] -= on_states[1:]
    c = theta[constant] - on_states[0] @ x_origin - on_inputs.sum(axis=0) @ u_origin
    return {"A": A[0], "B": on_inputs[-1], "c": c, "A_past": A[1:], "B_past": on_inputs[:-1]}
