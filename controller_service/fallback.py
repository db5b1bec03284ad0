"""Internal: the input for a tick on which the method gave none."""

from dataclasses import replace
from typing import Any

import numpy as np

from controller_service.methods import tick as io
from controller_service.methods.handover import UNBOUNDED
from protocol.arrays import Array
from protocol.input_limits import InputLimits, clamped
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


def law_for_wire(loop: io.Loop) -> dict[str, Any] | None:
    """A rig may ask on every tick, and for the usual law NumPy would take longer than the tick."""
    terms = loop.terms
    shift = terms.x_shift.tolist()
    is_usual = not (loop.wraps or loop.loads.D.size or any(shift))
    if not (is_usual and loop.has_law) or loop.orders.manual:
        law = law_of(loop)
        return None if law is None else law.as_dict()
    states, inputs = map(int, loop.law_shape.tolist())
    bias = loop.law_bias.tolist()
    return {
        "gain": loop.law_gain[:, : len(shift) * (1 + states) + len(bias) * inputs].tolist(),
        "bias": bias,
        "past_states": states,
        "past_inputs": inputs,
        "low": [u if u > -UNBOUNDED else None for u in terms.low.tolist()],
        "high": [u if u < UNBOUNDED else None for u in terms.high.tolist()],
        "glitch_jump": loop.glitch_jump,
        "glitch_ticks": loop.glitch_ticks,
    }


def _load_gain(loop: io.Loop, law: Law) -> Array:
    """The steady input that best cancels each load, less what the law's past inputs carry on."""
    weight = 1 / loop.x_scale[:, None]
    steady = -np.linalg.pinv(weight * loop.B) @ (weight * loop.loads.D)
    on_inputs = law.gain[:, loop.n * (1 + law.past_states) :]
    return steady - on_inputs @ np.tile(steady, (law.past_inputs, 1))


def stand_in(loop: io.Loop, limits: InputLimits, mode: str, before: str) -> tuple[list[float], str]:
    """The input for hold, fallback or safe, and the mode: safe, if the law fails as well."""
    applied, sent = loop.u_applied.tolist(), loop.u.tolist()
    last = applied if limits.plausible(applied) else sent
    wanted = last if mode == "hold" else _by_law(loop) if mode == "fallback" else None
    if wanted is None:
        return limits.towards_safe(last, sent if before == "safe" else None), "safe"
    return clamped(wanted, limits.window(last)), mode


def _by_law(loop: io.Loop) -> list[float] | None:
    law = law_of(loop)
    if law is None:
        return None
    # A tick that ran to its end has already put x at the head of the history.
    older = loop.past_x[0 if loop.missed else 1 :][: law.past_states]
    signals = np.concatenate([loop.x, *older, *loop.past_u[: law.past_inputs]])
    with np.errstate(all="ignore"):
        u = law.bias + law.gain @ signals
    return u.clip(loop.terms.low, loop.terms.high).tolist() if np.isfinite(u).all() else None
