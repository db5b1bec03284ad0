"""Internal: a tick's measured loads and coming set-points, from the caller to the loop."""

from typing import Any

import numpy as np

from controller_service.core.tick import Loop
from controller_service.predictive.anticipation import POINTS
from controller_service.vectors import SignalWriter
from protocol.arrays import Array
from protocol.errors import InputError, LimitError
from protocol.settings import MAX_AHEAD, Settings


class Outlook:
    """`extras` is what the loop was last given: d (p,), and then, if there are coming set-points,
    their spacing in ticks and their rows. It is None if there was nothing."""

    def __init__(self, settings: Settings, loop: Loop) -> None:
        self._settings, self._loop, self._loads = settings, loop, len(settings.d_scale)
        self._write_d = SignalWriter("d", loop.loads.given).write
        self.extras: Array | None = None

    def read(self, d: Any, x_ref_ahead: Any, sight: int) -> Array | None:
        """The extras for a caller's arguments. Of the set-points, `sight` ticks are used."""
        if d is not None and not self._loads:
            raise InputError("d was given, but the settings have no d_scale")
        if self._loads:
            self._write_d(d)
        given = self._loop.loads.given
        rows = self._rows(x_ref_ahead)[:sight] if x_ref_ahead is not None else None
        if rows is None or not len(rows):
            return given.copy() if self._loads else None
        # Odd, so that each point lies in the middle of its rows.
        spacing = -(-len(rows) // POINTS) | 1
        for i in np.flatnonzero(self._settings.x_period < np.inf) if self._loop.wraps else ():
            rows = rows.copy()
            rows[:, i] = np.unwrap(rows[:, i], period=self._settings.x_period[i])
        if spacing > 1:
            # Means, not samples: a step then comes nearer smoothly, and does not jerk the input.
            count, first = -(-len(rows) // spacing), spacing // 2
            rows = rows.take(np.arange(first, first + count * spacing), axis=0, mode="clip")
            rows = rows.reshape(count, spacing, -1).sum(axis=1) / spacing
        return np.concatenate([given, (spacing,), rows.ravel()])

    def _rows(self, value: Any) -> Array:
        n = self._loop.n
        self._settings.require_planning("x_ref_ahead")
        try:
            rows = np.asarray(value, float)
        except (ValueError, TypeError, OverflowError):
            raise InputError("x_ref_ahead must hold numbers, in rows of equal length") from None
        if rows.ndim < 2 and (n == 1 or not rows.size):
            rows = rows.reshape(-1, n)
        if rows.ndim != 2 or rows.shape[1] != n:
            raise InputError(
                f"x_ref_ahead must have a row of {n} for each tick, not shape {rows.shape}"
            )
        if len(rows) > MAX_AHEAD:
            raise LimitError(f"x_ref_ahead: {len(rows)} rows are beyond the limit of {MAX_AHEAD}")
        return rows

    def give(self, extras: Array | None) -> Array:
        """Hand `extras` to the loop. Returns the loop's view of the coming set-points."""
        loop, loads, self.extras = self._loop, self._loads, extras
        count = 0 if extras is None else min(max(len(extras) - loads - 1, 0) // loop.n, POINTS)
        points = loop.ahead[:count]
        loop.ahead_count = count
        if loads:
            loop.loads.given[:] = (
                np.nan if extras is None or len(extras) < loads else extras[:loads]
            )
        if extras is not None and count:
            loop.ahead_spacing = int(extras[loads]) if 1 <= extras[loads] <= MAX_AHEAD else 1
            points.ravel()[:] = extras[loads + 1 : loads + 1 + points.size]
        return points
