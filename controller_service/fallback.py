"""Internal: the input for a tick on which the method gave none."""

import numpy as np

from controller_service.core import tick as io
from controller_service.laws import law_of
from protocol.input_limits import InputLimits, clamped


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
