"""A log as unbroken runs, which a model can be simulated through, and their means over blocks."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ofuctl.identify.regression import Rows
from ofuctl.identify.samples import Samples
from protocol.arrays import Array

# Up to this many lost rows or inputs are bridged, or a few would leave no run as long as a lag.
_BRIDGED_ROWS = 8
# Each run has its own initial state to be fitted.
_MOST_RUNS = 12
_SHORTEST_RUN = 8


@dataclass(frozen=True)
class Run:
    """Readings x (T, n), NaN where there is none, and the inputs u (T, m) that led up to them.

    `rows` (T,) says where each stands in the log.
    """

    x: Array
    u: Array
    rows: Rows

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, part: slice) -> Self:
        return type(self)(self.x[part], self.u[part], self.rows[part])

    def in_blocks(self, stride: int) -> "Run":
        """The means over whole blocks of `stride` ticks."""
        count = len(self) // stride
        x, u = (a[: count * stride].reshape(count, stride, a.shape[1]) for a in (self.x, self.u))
        with np.errstate(invalid="ignore"):
            means = np.nansum(x, axis=1) / np.isfinite(x).sum(axis=1)
        return Run(means, u.mean(axis=1), self.rows[: count * stride : stride])


def unbroken_runs(samples: Samples) -> list[Run]:
    """The longest runs, in the log's order. Through a short loss the input counts as held."""
    lost = np.zeros(samples.rows, np.intp)
    if samples.seconds is not None and samples.dt:
        steps = np.nan_to_num(np.diff(samples.seconds) / samples.dt).clip(0, 2 * _BRIDGED_ROWS)
        lost[1:] = np.where(samples.follows[1:], 0, np.rint(steps) - 1)
    lost[(lost < 0) | (lost > _BRIDGED_ROWS)] = 0
    rows = np.repeat(np.arange(samples.rows), 1 + np.roll(lost, -1))
    logged = np.diff(rows, prepend=-1) > 0
    x = np.where(logged[:, None], samples.x[rows], np.nan)

    known = np.isnan(samples.u).sum(axis=1) == 0
    last_known = np.maximum.accumulate(np.where(known, np.arange(samples.rows), 0))[rows]
    u = samples.u[last_known]
    usable = known[last_known] & (rows - last_known <= _BRIDGED_ROWS)
    joined = (~logged | samples.follows[rows] | (lost[rows] > 0)) & np.roll(usable, 1) & usable
    joined[0] = False
    starts = np.flatnonzero(~joined)
    lengths = np.diff(starts, append=len(rows))
    runs = []
    for index in np.sort(np.argsort(-lengths, kind="stable")[:_MOST_RUNS]):
        ticks = np.arange(starts[index], starts[index] + lengths[index])
        if len(ticks) >= _SHORTEST_RUN:
            runs.append(Run(x[ticks], u[(ticks - 1).clip(ticks[0])], rows[ticks]))
    return runs


def in_blocks(runs: list[Run], stride: int) -> list[Run]:
    """Those of `runs` that are long enough, as means over blocks."""
    return [run.in_blocks(stride) for run in runs if len(run) >= _SHORTEST_RUN * stride]


def before(runs: list[Run], row: int) -> list[Run]:
    """What lies ahead of `row` in the log."""
    return [run[: np.searchsorted(run.rows, row)] for run in runs if run.rows[0] < row]


def busiest(runs: list[Run], length: int) -> list[Run]:
    """At most `length` samples in a row, from where all the inputs move most."""
    total = sum(map(len, runs))
    if total <= length:
        return runs
    moves = np.concatenate([np.diff(run.u, axis=0, prepend=run.u[:1]) ** 2 for run in runs])
    moved = np.cumsum(moves / np.maximum(moves.sum(axis=0), np.finfo(float).tiny), axis=0)
    # A move counts if the rest before it and the answer after it are in view too.
    starts = np.linspace(0, total - length, 200).astype(int)
    in_view = moved[starts + length // 2] - moved[starts + length // 16]
    start = starts[np.sqrt(in_view).sum(axis=1).argmax()]
    offsets = start - np.cumsum([0, *map(len, runs[:-1])])
    parts = [run[max(k, 0) : max(k + length, 0)] for run, k in zip(runs, offsets, strict=True)]
    return [part for part in parts if len(part) >= _SHORTEST_RUN]
