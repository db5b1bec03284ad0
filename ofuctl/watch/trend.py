"""Internal: one loop's signals by clock time, over up to a day, in bounded memory."""

from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from ofuctl.pages.columns import SignalColumns
from ofuctl.pages.traces import GAP_TICKS
from protocol.arrays import Array
from protocol.settings import Settings

SPANS = (10, 60, 600, 3600, 6 * 3600, 24 * 3600)
BUCKETS = 720
# Telemetry's times wobble by less than this, so a longer step back means that the clock was set.
_WOBBLE_SECONDS = 0.1
# A rig whose ticks come in bursts has no gap between them.
_SHORTEST_GAP_SECONDS = 0.25


class _Level:
    """The latest buckets that hold a tick. Each is (2, columns): the lowest and highest values."""

    def __init__(self, span: float) -> None:
        self.width = span / BUCKETS
        # Two more, for a bucket that has only begun and one to lead the line into the window.
        self.buckets: deque[Array] = deque(maxlen=BUCKETS + 2)

    def add(self, rows: Array) -> None:
        """Rows in order of time, which is their first column."""
        numbers = rows[:, 0] // self.width
        starts = np.flatnonzero(np.diff(numbers, prepend=np.nan))
        low, high = np.fmin.reduceat(rows, starts), np.fmax.reduceat(rows, starts)
        if self.buckets and self.buckets[-1][0, 0] // self.width == numbers[0]:
            lowest, highest = self.buckets.pop()
            low[0], high[0] = np.fmin(low[0], lowest), np.fmax(high[0], highest)
        self.buckets.extend(map(np.array, zip(low, high, strict=True)))


class Trend:
    """Each of SPANS has its own buckets, which keep the extremes: one wild tick shows in all."""

    def __init__(self, settings: Settings) -> None:
        self._columns = SignalColumns(settings)
        self._levels = {span: _Level(span) for span in SPANS}
        self._latest = np.nan

    def add(self, ticks: Mapping[str, Any], dt: float | None, interrupted: bool) -> None:
        """Ticks as `Traces` takes them, with their `time`. `interrupted`: a hello came between."""
        times = np.asarray(ticks["time"], float)
        if times[0] < self._latest - _WOBBLE_SECONDS:
            self._move(times[0] - self._latest)
        times = np.fmax.accumulate(np.r_[self._latest, times])
        # In lockstep the rig sets the pace, so no wait is too long.
        skipped = np.diff(times) > (max(GAP_TICKS * dt, _SHORTEST_GAP_SECONDS) if dt else np.inf)
        skipped[0] |= interrupted
        rows = self._columns.rows({**ticks, "position": times[1:], "skipped": skipped})
        rows[np.isinf(rows)] = np.nan
        for level in self._levels.values():
            level.add(rows)
        self._latest = times[-1]

    def window(self, span: int, end: float) -> dict[str, Any] | None:
        """The `span` seconds up to the time `end`, for the plots. None before the first tick."""
        level = self._levels[span]
        if not level.buckets:
            return None
        buckets = np.array(level.buckets)
        first = max(int(np.searchsorted(buckets[:, 1, 0], end - span)) - 1, 0)
        low, high = buckets[first:, 0], buckets[first:, 1]
        before, after = high[:-1, 0], low[1:, 0]
        skipped = high[1:, self._columns.slices["skipped"]][:, 0] > 0
        gaps = np.column_stack([before, after])[skipped & (after - before > level.width)]
        return self._columns.as_dict(low, high) | {
            "gaps": gaps.tolist(),
            "clock": {"start": end - span, "end": end, "width": level.width},
        }

    def _move(self, seconds: float) -> None:
        self._latest += seconds
        for level in self._levels.values():
            for bucket in level.buckets:
                bucket[:, 0] += seconds
