"""The feedback law that a controller hands over, for ticks that it cannot serve."""

import math
from dataclasses import dataclass
from typing import Any

from protocol.arrays import Array
from protocol.glitches import LAG_TICKS, USUAL_JUMP


@dataclass(frozen=True, eq=False)
class Law:
    """u = bias + gain · [x, x₋₁ … x₋ₚ, u₋₁ … u₋q], before limits, in the rig's own units.

    p is `past_states` and q is `past_inputs`; both are 0 for plain state feedback. `gain` is
    (m, n(1 + p) + mq) and `bias` is (m,). The set-point in force is part of the bias.

    `low` and `high` (m,) are as far as the controller itself would go on this model. It ignores a
    jump of `glitch_jump` times the usual for `glitch_ticks` readings.

    With measured loads, `load_gain` (m, p) times their change since `d` (p,) is added. With angles,
    each is taken on the turn nearest to `centre` (n,).
    """

    gain: Array
    bias: Array
    past_states: int = 0
    past_inputs: int = 0
    low: Array | None = None
    high: Array | None = None
    glitch_jump: float = USUAL_JUMP
    glitch_ticks: int = LAG_TICKS
    load_gain: Array | None = None
    d: Array | None = None
    centre: Array | None = None

    def as_dict(self) -> dict[str, Any]:
        """As the wire has it, with nil for no bound."""
        parts = vars(self) | {"gain": self.gain.tolist(), "bias": self.bias.tolist()}
        for name in ("load_gain", "d", "centre"):
            if (part := parts.pop(name, None)) is not None:
                parts[name] = part.tolist()
        for name, bound in (("low", self.low), ("high", self.high)):
            if bound is not None:
                parts[name] = [u if abs(u) < math.inf else None for u in bound.tolist()]
        return parts
