"""The regression of x′ − x on [x, x₋₁ … x₋ₚ, u, u₋₁ … u₋q, 1], with rows held out in turn."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ofuctl.identify.samples import Samples
from protocol.arrays import Array
from protocol.settings import StartingModel

Rows = NDArray[np.intp]

# The log is cut into stretches that are dealt out to the folds in turn, so that each fold sees
# its early and its late part. Single rows would be too much like their neighbours to test a model.
_FOLDS = 5
_MOST_STRETCHES_PER_FOLD = 4
_STRETCH_ROWS = 40
_CHUNK_ROWS = 20_000
_STARTS_PER_FOLD = 1000
# Directions that the data fill less than this, in standard units, are left at zero.
_RANK_TOLERANCE = 1e-9


class Order(NamedTuple):
    """How many past states (p) and past inputs (q) a model looks back on."""

    states: int
    inputs: int

    def unknowns(self, n: int, m: int) -> int:
        return n * (1 + self.states) + m * (1 + self.inputs) + 1


def usable_rows(samples: Samples, order: Order) -> Rows:
    """The rows k whose regressor and successor hold no empty cell and span no gap."""
    x_known = np.isnan(samples.x).sum(axis=1) == 0
    u_known = np.isnan(samples.u).sum(axis=1) == 0
    k = np.arange(max(order), samples.rows - 1)
    usable = np.ones(len(k), bool)
    for age in range(-1, max(order)):
        usable &= samples.follows[k - age]
    for age in range(-1, order.states + 1):
        usable &= x_known[k - age]
    for age in range(order.inputs + 1):
        usable &= u_known[k - age]
    return k[usable]


class Regression:
    """Fits `order`, and any lower order on the same rows.

    Signals are centred and scaled, so units cannot matter. Each fold is kept as the triangle R of
    the QR factors of [regressors, x′ − x]: ‖Z θ − y‖ = ‖R [θ; −1]‖, whatever the number of rows.
    """

    def __init__(self, samples: Samples, order: Order) -> None:
        self.order = order
        self.rows = usable_rows(samples, order)
        self.n, self.m = samples.x.shape[1], samples.u.shape[1]
        self._x, self._x_mean, self._x_scale = standardise(samples.x)
        self._u, self._u_mean, self._u_scale = standardise(samples.u)
        per_fold = np.clip(len(self.rows) // (_FOLDS * _STRETCH_ROWS), 1, _MOST_STRETCHES_PER_FOLD)
        stretches = np.array_split(self.rows, _FOLDS * per_fold)
        self._folds = [np.concatenate(stretches[fold::_FOLDS]) for fold in range(_FOLDS)]
        self._triangles = [self._triangle(rows) for rows in self._folds]
        self._without = [
            _merged(self._triangles[:fold] + self._triangles[fold + 1 :]) for fold in range(_FOLDS)
        ]
        self.triangle = _merged(self._triangles)

    def columns(self, order: Order) -> list[int]:
        """Where the regressors of `order` stand in the triangles."""
        inputs = self.n * (1 + self.order.states)
        return [
            *range(self.n * (1 + order.states)),
            *range(inputs, inputs + self.m * (1 + order.inputs)),
            self.order.unknowns(self.n, self.m) - 1,
        ]

    def model(self) -> StartingModel:
        """The fit to all rows, in the log's own units."""
        n, m, (p, q) = self.n, self.m, self.order
        theta = self._solve(self.triangle, self.order).T * self._x_scale[:, None]
        A = theta[:, : n * (1 + p)].reshape(n, 1 + p, n).swapaxes(0, 1) / self._x_scale
        B = theta[:, n * (1 + p) : -1].reshape(n, 1 + q, m).swapaxes(0, 1) / self._u_scale
        c = theta[:, -1] - A.sum(axis=0) @ self._x_mean - B.sum(axis=0) @ self._u_mean
        return StartingModel(A[0] + np.eye(n), B[0], c, A[1:], B[1:])

    def held_out_errors(self, order: Order) -> tuple[Array, Array]:
        """Per state, the rms one-step error of the model and of x′ = x."""
        squares = np.zeros(self.n)
        for held_out, rest in zip(self._triangles, self._without, strict=True):
            predicted = held_out[:, self.columns(order)] @ self._solve(rest, order)
            squares += ((held_out[:, -self.n :] - predicted) ** 2).sum(axis=0)
        baseline = (self.triangle[:, -self.n :] ** 2).sum(axis=0)
        return self._rms(squares, len(self.rows)), self._rms(baseline, len(self.rows))

    def information(self, order: Order) -> float:
        """The Bayesian information criterion, which chance alone seldom lowers."""
        targets = self.triangle[:, -self.n :]
        misfit = targets - self.triangle[:, self.columns(order)] @ self._solve(self.triangle, order)
        squares = np.maximum((misfit**2).sum(axis=0), np.finfo(float).tiny)
        count, unknowns = len(self.rows), self.n * order.unknowns(self.n, self.m)
        return float(count * np.log(squares).sum() + unknowns * np.log(count))

    def errors_ahead(self, order: Order, steps: int) -> tuple[Array, Array] | None:
        """As `held_out_errors`, `steps` samples ahead; None if no stretch is long enough."""
        starts, predicted = self.predict_ahead(order, steps)
        if len(starts) < steps:
            return None
        actual = self._x[starts + steps]
        with np.errstate(over="ignore"):
            squares = ((actual - (predicted - self._x_mean) / self._x_scale) ** 2).sum(axis=0)
        baseline = ((actual - self._x[starts]) ** 2).sum(axis=0)
        return self._rms(squares, len(starts)), self._rms(baseline, len(starts))

    def predict_ahead(self, order: Order, steps: int) -> tuple[Rows, Array]:
        """Held-out rows k, and x[k + steps] as predicted from each with the logged inputs."""
        all_starts, predictions = [], []
        for rows, rest in zip(self._folds, self._without, strict=True):
            count = max(0, len(rows) - steps + 1)
            starts = rows[:count][rows[steps - 1 :] - rows[:count] == steps - 1]
            starts = starts[:: max(1, len(starts) // _STARTS_PER_FOLD)]
            theta = self._solve(rest, order)
            states = [self._x[starts - age] for age in range(order.states + 1)]
            for step in range(steps):
                change = self._regressors(states, starts + step, order) @ theta
                states = [states[0] + change, *states[:-1]]
            all_starts.append(starts)
            predictions.append(states[0] * self._x_scale + self._x_mean)
        return np.concatenate(all_starts), np.concatenate(predictions)

    def _regressors(self, states: list[Array], rows: Rows, order: Order) -> Array:
        inputs = [self._u[rows - age] for age in range(order.inputs + 1)]
        return np.hstack([*states, *inputs, np.ones((len(rows), 1))])

    def _triangle(self, rows: Rows) -> Array:
        triangles = []
        for chunk in np.array_split(rows, len(rows) // _CHUNK_ROWS + 1):
            states = [self._x[chunk - age] for age in range(self.order.states + 1)]
            change = self._x[chunk + 1] - states[0]
            block = np.hstack([self._regressors(states, chunk, self.order), change])
            triangles.append(_merged([block]))
        return _merged(triangles)

    def _solve(self, triangle: Array, order: Order) -> Array:
        return least_squares(triangle[:, self.columns(order)], triangle[:, -self.n :])

    def _rms(self, squares: Array, count: int) -> Array:
        return np.sqrt(squares / count) * self._x_scale


def least_squares(regressors: Array, targets: Array) -> Array:
    """The smallest θ that minimises ‖regressors θ − targets‖."""
    return np.asarray(np.linalg.lstsq(regressors, targets, rcond=_RANK_TOLERANCE)[0], float)


def _merged(blocks: list[Array]) -> Array:
    return np.asarray(np.linalg.qr(np.vstack(blocks), mode="r"))


def standardise(signals: Array) -> tuple[Array, Array, Array]:
    """(signals − mean) / scale, the mean and the scale. A constant signal becomes exactly zero."""
    low, high = np.nanmin(signals, axis=0), np.nanmax(signals, axis=0)
    # Brought near 1 first, so that no square can overflow.
    size = np.where(low < high, np.maximum(-low, high), 1.0)
    near_one = np.where(low < high, signals / size, 0.0)
    mean = np.where(low < high, np.nanmean(near_one, axis=0) * size, low)
    scale = np.where(low < high, np.nanstd(near_one, axis=0) * size, 1.0)
    return (signals - mean) / scale, mean, scale
