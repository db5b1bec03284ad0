"""Who moves the input, and whether its moves can teach anything.

Under feedback alone the input is a function of the readings, and least squares finds the inverse of
the controller, not the plant. So while another controller drives, its law is fitted,

    Δuⱼ(t) = wⱼᵀ[Δu(t − 1), Δu(t − 2), Δx(t), Δx(t − 1), x(t) − x_ref, 1],

and only a move that this fit does not foresee counts as excitation.
"""

import math

import numpy as np

from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Matrix, Vector, Workspace
from protocol.arrays import Array

# Chance agreement does not end a shadow run: it must be exact, or last for so many ticks.
AGREEING_TICKS = 32
# The fit holds once no input has been at a limit for as long as it looks back.
_FIT_TICKS = 4
# The other controller's gains may be anything: the prior variance of w, over that of the residual.
_PRIOR_VARIANCE = 1e8
# Within this share of the tolerance, two inputs differ only by rounding.
_EXACT = 1e-4


class Excitation(Workspace):
    """Scaled signals."""

    # Per input, the distance within which two inputs count as the same.
    tolerance: Vector
    # After `watch`: whether the input sent was applied, whether the applied one has moved, and
    # whether no feedback law explains that move.
    followed: int
    moved: int
    unforeseen: int
    # Whether no input has moved lately.
    held: int
    # The ticks for which the answer to the last excitation is still in the data.
    ticks_left: int
    # While above zero, something else drives the input.
    shadow: int
    applied: Vector
    error: Vector
    # Ticks for which no input has been at a limit, and for which none has moved.
    free_ticks: int
    still_ticks: int
    z: Vector
    w: Matrix
    C: Matrix
    gain: Vector
    KEPT = (
        *("held", "shadow", "applied", "error", "free_ticks", "still_ticks", "z", "w"),
        *("C", "ticks_left"),
    )

    def __init__(self, n: int, m: int) -> None:
        d = 2 * m + 3 * n + 1
        (self.tolerance, self.applied), self.error = np.zeros((2, m)), np.zeros(n)
        self.z, self.gain, self.w, self.C = mx.zeros(d), mx.zeros(d), mx.zeros(m, d), mx.zeros(d, d)
        self.z[d - 1], self.C[:d, :d] = 1.0, _PRIOR_VARIANCE * np.eye(d)


@kernel
def begin(excitation: Excitation, applied: Array) -> None:
    mx.copy_vector(excitation.applied, applied)
    excitation.shadow = excitation.free_ticks = excitation.still_ticks = 0
    excitation.held = 1


@kernel
def watch(
    excitation: Excitation, applied: Array, sent: Array, error: Array, low: Array, high: Array
) -> None:
    """`applied` (m,) answered `sent`, and led up to `error` (n,). The range is `low` to `high`."""
    followed, exact, moved, contrary, free = True, True, False, False, True
    for j in range(len(excitation.applied)):
        move, asked = applied[j] - excitation.applied[j], sent[j] - excitation.applied[j]
        agrees = abs(applied[j] - sent[j]) <= excitation.tolerance[j]
        # An actuator that rounds or lags never moves unasked, or against the request.
        contrary |= not agrees and move != 0.0 and move * asked <= 0.0
        followed, moved = followed and agrees, moved or move != 0.0
        exact &= abs(applied[j] - sent[j]) <= _EXACT * excitation.tolerance[j]
        free &= low[j] < applied[j] < high[j]
    excitation.followed, excitation.moved, excitation.unforeseen = followed, moved, 0
    excitation.shadow = (
        AGREEING_TICKS if contrary else max(excitation.shadow - followed, 0) * (not exact)
    )
    excitation.free_ticks = excitation.free_ticks + 1 if free else 0
    # At a limit no linear law holds. A move from rest is a step, wherever it goes.
    if (excitation.shadow or not followed) and excitation.free_ticks >= _FIT_TICKS:
        excitation.unforeseen = _fit(excitation, applied)
    elif not followed:
        excitation.unforeseen = moved and excitation.still_ticks >= _FIT_TICKS
    excitation.still_ticks = 0 if moved else excitation.still_ticks + 1
    excitation.held = not moved and (excitation.held or excitation.still_ticks >= _FIT_TICKS)
    excitation.ticks_left = max(excitation.ticks_left - 1, 0)
    _shift_in(excitation, applied, error)


@kernel
def _fit(excitation: Excitation, applied: Array) -> bool:
    """One Sherman–Morrison step. Returns whether some move lay beyond the fit's own doubt."""
    z, gain, unforeseen = excitation.z, excitation.gain, False
    mx.apply(gain, excitation.C, z)
    spread = 1.0 + abs(mx.dot(z, gain))
    for j in range(len(excitation.applied)):
        residual = applied[j] - excitation.applied[j] - mx.dot(excitation.w[j], z)
        unforeseen |= abs(residual) > excitation.tolerance[j] * math.sqrt(spread)
        for k in range(len(z)):
            excitation.w[j, k] += gain[k] * residual / spread
    mx.add_outer(excitation.C, -1.0 / spread, gain, gain)
    return unforeseen


@kernel
def _shift_in(excitation: Excitation, applied: Array, error: Array) -> None:
    z, m, n = excitation.z, len(excitation.applied), len(excitation.error)
    for j in range(m):
        z[m + j], z[j], excitation.applied[j] = z[j], applied[j] - excitation.applied[j], applied[j]
    for i in range(n):
        place = 2 * m + 3 * i
        z[place + 1], z[place] = z[place], error[i] - excitation.error[i]
        z[place + 2] = excitation.error[i] = error[i]
