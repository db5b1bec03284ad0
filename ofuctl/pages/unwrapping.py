"""Internal: angles as continuous lines, since thinning would turn each wrap into a full swing."""

import numpy as np

from protocol.arrays import Array

# A set-point's line moves to another turn only once the reading is this near to it there, in
# turns. So it stays put while a pendulum hangs opposite.
_NEAR = 0.25


class Unwrapper:
    """Takes a loop's ticks in order. States without a `period`, which is inf, pass unchanged.

    Subtracting `shift` (n,) from all that it returned puts the latest set-point at its own value.
    """

    def __init__(self, period: Array) -> None:
        self._wraps = np.isfinite(period)
        self._period = period[self._wraps]
        self._x, self._x_ref = np.full((2, len(self._period)), np.nan)
        self._turns = np.zeros(len(self._period))
        self.shift = np.zeros(len(period))

    def unwrap(self, x: Array, x_ref: Array) -> tuple[Array, Array]:
        """Readings and set-points (k, n), with each set-point on the turn of its reading."""
        if not self._wraps.any():
            return x, x_ref
        x, x_ref, given = np.array(x, float), np.array(x_ref, float), x_ref[-1, self._wraps]
        with np.errstate(invalid="ignore"):
            angle, self._x = _continued(x[:, self._wraps] / self._period % 1, self._x)
            aim, self._x_ref = _continued(x_ref[:, self._wraps] / self._period % 1, self._x_ref)
        apart = np.round(angle - aim)
        turns = _held(np.where(abs(angle - aim - apart) < _NEAR, apart, np.nan), self._turns)[1:]
        self._turns = turns[-1]
        x[:, self._wraps], x_ref[:, self._wraps] = (
            angle * self._period,
            (aim + turns) * self._period,
        )
        shift = x_ref[-1, self._wraps] - given
        self.shift[self._wraps] = np.where(np.isfinite(shift), shift, self.shift[self._wraps])
        return x, x_ref


def _continued(turns: Array, before: Array) -> tuple[Array, Array]:
    """Each row within half a turn of the last known one, and what is last known after them."""
    held = _held(turns, before)
    whole = np.cumsum(np.nan_to_num(np.round(np.diff(held, axis=0))), axis=0)
    return turns - whole, held[-1] - whole[-1]


def _held(values: Array, before: Array) -> Array:
    """`before` and then `values`, with each NaN replaced by the last number above it."""
    rows = np.vstack([before, values])
    known = np.where(np.isnan(rows), 0, np.arange(len(rows))[:, None])
    return np.take_along_axis(rows, np.maximum.accumulate(known), axis=0)
