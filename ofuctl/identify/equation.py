"""One state's equation between blocks, fitted by the error of its free simulation.

    a(q) x(t) = Σⱼ Σₖ b[k, j] uⱼ(t − delay[j] − k) + c

No reading enters the simulation, so sensor noise cannot bias the fit. Given a(q) and the delays,
the simulation is linear in b, c and the initial state, and those follow by least squares.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter

from ofuctl.identify.regression import least_squares
from ofuctl.identify.runs import Run
from protocol.arrays import Array

# Per input that has an effect, its delay in blocks.
Delays = dict[int, int]

_RIDGE = 1e-11
# A square wave fits as well half a period later with the other sign, so ties go to the earlier.
_COST_PER_BLOCK = 1e-3
_SWEEPS = 2
_OPENING_BLOCKS = 6


class Start(Enum):
    """How a run begins. Each leaves more to be fitted than the one before."""

    SETTLED = auto()  # at the steady state of its first input
    STILL = auto()  # standing still, at any level
    MOVING = auto()


@dataclass(frozen=True)
class Equation:
    """`a` is (order + 1,) with a[0] = 1, and `b` (taps, m). `errors` are those left by the fit."""

    a: Array
    b: Array
    c: float
    delays: Delays
    start: Start
    errors: Array

    @property
    def variance(self) -> float:
        return float(np.mean(self.errors**2))

    def simulate(self, run: Run, state: int, seen: int) -> Array:
        """x (T,) through `run`, from the initial state that suits its first `seen` readings."""
        weights = self.b[:, list(self.delays)].T.ravel()
        x = lfilter([1.0], self.a, _delayed(run.u, self.delays, len(self.b)) @ weights + self.c)
        free = _free_motions(self.a, len(run), self.start)
        known = np.isfinite(run.x[:seen, state])
        missed = (run.x[:, state] - x)[:seen]
        return x + free @ least_squares(free[:seen][known], missed[known])


class Readings:
    """The runs, in blocks, to which the equation of one state is fitted."""

    def __init__(self, runs: list[Run], state: int) -> None:
        self.m, self.longest = runs[0].u.shape[1], max(map(len, runs))
        self._runs, self._start = runs, Start.MOVING
        x = np.concatenate([run.x[:, state] for run in runs])
        self._known = np.isfinite(x)
        self.x = x[self._known]
        self._age = np.concatenate([np.arange(len(run)) for run in runs])[self._known]
        self.fitted = np.ones(len(self.x), bool)

    def with_each_start(self, order: int) -> Iterator["Readings"]:
        """The same readings under each assumption that differs for an equation of this order."""
        for start in Start:
            # After a gap the plant is hardly at rest.
            if start is Start.MOVING or (
                len(self._runs) == 1 and (start, order) != (Start.STILL, 1)
            ):
                other = copy(self)
                other._start = start
                yield other

    def leaving_out(self, part: slice) -> "Readings":
        """The same with `part` not fitted, but for what a run's initial state needs."""
        other = copy(self)
        other.fitted = self.fitted.copy()
        other.fitted[part] = self._age[part] < _OPENING_BLOCKS
        return other

    def fit(self, a: Array, delays: Delays, taps: int) -> Equation:
        """The best equation with this a(q) and these delays."""
        regressors = self._regressors(a, delays, taps)
        size = _sizes(regressors)
        theta = least_squares(regressors[self.fitted] / size, self.x[self.fitted]) / size
        b, count = np.zeros((taps, self.m)), taps * len(delays)
        b[:, list(delays)] = theta[:count].reshape(-1, taps).T
        c = theta[count]
        if self._start is Start.SETTLED:
            c = a.sum() * theta[count] - b.sum(axis=0) @ self._runs[0].u[0]
        return Equation(a, b, c, delays, self._start, self.x - regressors @ theta)

    def best_delays(self, a: Array, start: Delays, taps: int, most: int) -> tuple[float, Delays]:
        """The squared error and the delays, found by trying 0 to `most` for each input in turn."""
        width = most + taps
        regressors = self._regressors(a, dict.fromkeys(start, 0), width)
        regressors /= _sizes(regressors)
        inputs, others = np.hsplit(regressors, [width * len(start)])
        signals = np.column_stack([inputs, self.x])
        signals -= others @ least_squares(others, signals)
        gram = signals.T @ signals
        delays, squares = np.array(list(start.values())), gram[-1, -1]
        for j in list(range(len(start))) * min(_SWEEPS, len(start)):
            tried = np.tile(delays, (most + 1, 1))
            tried[:, j] = np.arange(most + 1)
            first = tried + width * np.arange(len(start))
            columns = (first[:, :, None] + np.arange(taps)).reshape(most + 1, -1)
            normal = gram[columns[:, :, None], columns[:, None, :]]
            moments = gram[columns, -1][:, :, None]
            theta = np.linalg.solve(normal + _RIDGE * np.eye(columns.shape[1]), moments)
            left = (gram[-1, -1] - (theta * moments).sum(axis=(1, 2))).clip(0)
            best = np.argmin(left * (1 + _COST_PER_BLOCK * tried[:, j]))
            delays, squares = tried[best], left[best]
        return float(squares), dict(zip(start, delays.tolist(), strict=True))

    def _regressors(self, a: Array, delays: Delays, taps: int) -> Array:
        """The answers to each delayed input and to a constant, then each run's free motions."""
        if self._start is Start.SETTLED:
            # x is its first level, plus the answers to the inputs' changes since.
            u = self._runs[0].u
            answers = lfilter([1.0], a, _delayed(u - u[0], delays, taps), axis=0)
            return np.column_stack([answers, np.ones(len(u))])[self._known]
        driven = [
            lfilter([1.0], a, np.c_[_delayed(run.u, delays, taps), np.ones(len(run))], axis=0)
            for run in self._runs
        ]
        free = [_free_motions(a, len(run), self._start) for run in self._runs]
        starts = free[0] if len(free) == 1 else block_diag(*free)
        return np.hstack([np.vstack(driven), starts])[self._known]


def _delayed(u: Array, delays: Delays, taps: int) -> Array:
    """(T, inputs · taps). Before the run, each input counts as held at its first value."""
    inputs = np.repeat(np.array(list(delays), int), taps)
    ages = (np.array(list(delays.values()), int)[:, None] + np.arange(taps)).ravel()
    return u[(np.arange(len(u))[:, None] - ages).clip(0), inputs]


def _free_motions(a: Array, length: int, start: Start) -> Array:
    """In columns, the ways in which x can move without an input."""
    order = len(a) - 1
    kicks = np.zeros((length, order if start is Start.MOVING else 1))
    if start is not Start.MOVING:
        # What a past of x = 1 adds to the first steps.
        kicks[:order, 0] = -np.cumsum(a[:0:-1])[::-1]
    else:
        # An impulse and its differences stay distinct however slow the poles are.
        for k in range(order):
            kicks[: k + 1, k] = np.poly(np.ones(k))
    return lfilter([1.0], a, kicks, axis=0)


def _sizes(columns: Array) -> Array:
    return np.maximum(np.sqrt(np.einsum("ij,ij->j", columns, columns)), 1e-9)
