"""The law that a loop hands over: when it has gone stale, and when it is overdue."""

import numpy as np

from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace

# A law is withdrawn once the set-point is this many scales from the one that it was made for.
_STALE_REFERENCE = 0.25
# If the budget leaves no time for a law in so many ticks, it is overrun: without one, and with.
_FIRST_LAW_TICKS, _NEXT_LAW_TICKS = 8, 512
# Stands for no bound, since snapshots hold only finite numbers.
UNBOUNDED = 1e300


class Terms(Workspace):
    """The set-point (n,) of the law, and the bounds (m,) on its input, in the rig's units."""

    x_ref: Vector
    low: Vector
    high: Vector
    # How far a soft limit has moved the law's steady state.
    x_shift: Vector
    u_shift: Vector
    starved_ticks: int
    KEPT = ("x_ref", "low", "high", "x_shift", "u_shift", "starved_ticks")

    def __init__(self, n: int, m: int) -> None:
        self.x_ref, self.low, self.high = np.zeros(n), np.full(m, -UNBOUNDED), np.full(m, UNBOUNDED)
        self.x_shift, self.u_shift = np.zeros(n), np.zeros(m)


@kernel
def is_stale(terms: Terms, x_ref: Vector, x_scale: Vector, free: Vector) -> bool:
    stale = False
    for i in range(len(terms.x_ref)):
        stale |= not free[i] and abs(x_ref[i] - terms.x_ref[i]) > _STALE_REFERENCE * x_scale[i]
    return stale


@kernel
def is_overdue(terms: Terms, had_time: bool, has_law: bool) -> bool:
    """Called once a tick. True if the law must be worked out now, budget or not."""
    terms.starved_ticks = 0 if had_time else terms.starved_ticks + 1
    overdue = terms.starved_ticks >= (_NEXT_LAW_TICKS if has_law else _FIRST_LAW_TICKS)
    terms.starved_ticks *= not overdue
    return overdue


@kernel
def set_bounds(terms: Terms, a: int, low: float, high: float) -> None:
    terms.low[a] = low if low > -UNBOUNDED else -UNBOUNDED
    terms.high[a] = high if high < UNBOUNDED else UNBOUNDED
