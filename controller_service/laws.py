"""Internal: the last good law of a loop, for Python and for the wire."""

from dataclasses import replace
from typing import Any

import numpy as np

from controller_service.core import tick as io
from controller_service.core.handover import UNBOUNDED
from protocol.arrays import Array
from protocol.law import Law


def law_of(loop: io.Loop) -> Law | None:
    """None in manual: a fixed input must not outlast the controller that watches it."""
    if not loop.has_law or loop.orders.manual:
        return None
    states, inputs = map(int, loop.law_shape.tolist())
    gain = loop.law_gain[:, : loop.n * (1 + states) + loop.m * inputs].copy()
    low, high = loop.terms.low, loop.terms.high
    low, high = np.where(low > -UNBOUNDED, low, -np.inf), np.where(high < UNBOUNDED, high, np.inf)
    rule = loop.glitch_jump, loop.glitch_ticks
    law = Law(gain, loop.law_bias.copy(), states, inputs, low, high, *rule)
    if loop.terms.x_shift.any():
        shifts = [loop.terms.x_shift] * (1 + states) + [loop.terms.u_shift] * inputs
        law.bias[:] += loop.terms.u_shift - gain @ np.concatenate(shifts)
    if loop.loads.D.any():
        law = replace(law, load_gain=_load_gain(loop, law), d=loop.loads.d * loop.loads.unit)
    return replace(law, centre=loop.aim.copy()) if loop.wraps else law


def _load_gain(loop: io.Loop, law: Law) -> Array:
    """The steady input that best cancels each load, less what the law's past inputs carry on."""
    weight = 1 / loop.x_scale[:, None]
    steady = -np.linalg.pinv(weight * loop.B) @ (weight * loop.loads.D)
    on_inputs = law.gain[:, loop.n * (1 + law.past_states) :]
    return steady - on_inputs @ np.tile(steady, (law.past_inputs, 1))


class LawWriter:
    """A rig may ask on every tick, and for the usual law NumPy would take longer than the tick."""

    __slots__ = ("_bias", "_by_shape", "_high", "_is_usual", "_loop", "_low", "_shape", "_shift")

    def __init__(self, loop: io.Loop) -> None:
        self._loop, terms = loop, loop.terms
        self._is_usual = not (loop.wraps or loop.loads.D.size)
        self._bias, self._shape = loop.law_bias.data, loop.law_shape.data
        self._low, self._high, self._shift = terms.low.data, terms.high.data, terms.x_shift.data
        # The law's shape, which seldom changes, and what follows from it.
        self._by_shape: tuple[Any, ...] = (None,)

    def write(self) -> dict[str, Any] | None:
        """The same as `law_of(loop).as_dict()`."""
        loop = self._loop
        if not loop.has_law or loop.orders.manual:
            return None
        if not self._is_usual or any(self._shift):
            law = law_of(loop)
            return None if law is None else law.as_dict()
        if (shape := self._shape.tolist()) != self._by_shape[0]:
            states, inputs = map(int, shape)
            columns = loop.law_gain[:, : loop.n * (1 + states) + loop.m * inputs]
            self._by_shape = shape, columns.data, states, inputs, loop.glitch_jump
        _, gain, states, inputs, glitch_jump = self._by_shape
        low, high = self._low.tolist(), self._high.tolist()
        return {
            "gain": gain.tolist(),
            "bias": self._bias.tolist(),
            "past_states": states,
            "past_inputs": inputs,
            "low": [u if u > -UNBOUNDED else None for u in low] if -UNBOUNDED in low else low,
            "high": [u if u < UNBOUNDED else None for u in high] if UNBOUNDED in high else high,
            "glitch_jump": glitch_jump,
            "glitch_ticks": loop.glitch_ticks,
        }
