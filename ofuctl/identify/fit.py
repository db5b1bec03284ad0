"""Least squares for x′ = A x + B u + c and, where they clearly help, past samples."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from ofuctl.identify.regression import Order, Regression, usable_rows
from ofuctl.identify.samples import Samples, counted
from protocol.arrays import Array
from protocol.errors import InputError
from protocol.settings import MAX_INPUTS, MAX_STATES, Settings, StartingModel, past_sample_limits

#: How many samples ahead the longer prediction looks.
HORIZON = 10

_PLAIN = Order(0, 0)
_ROWS_PER_UNKNOWN = 8
# Past samples must cut the held-out error by this share, and by this share of "nothing changes".
# The second keeps them from being used merely to average out rounding or slight sensor noise.
_CLEAR_GAIN = 0.10
_MATERIAL_GAIN = 0.02
# Of the orders within this share of the best, the smallest is taken.
_NEAR_BEST = 0.03
# In a short log held-out errors are noisy, so the information criterion must agree, by this much.
_DECISIVE = 10.0


@dataclass(frozen=True)
class Score:
    """Per state, the rms error on held-out rows of the model and of "nothing changes"."""

    model: Array
    baseline: Array

    @property
    def ratio(self) -> float:
        """The model's error over the baseline's, rms over the states that move."""
        moving = self.baseline > 0
        if not moving.any():
            return 1.0
        return float(np.sqrt(np.mean((self.model[moving] / self.baseline[moving]) ** 2)))


@dataclass(frozen=True)
class Fit:
    """The model from all usable rows, and how such a model does on rows held out from it.

    `plain` is the best model without past samples, whose A, B and c can stand by themselves.
    """

    model: StartingModel
    plain: StartingModel
    regression: Regression
    one_step: Score
    ahead: Score | None


def fit_model(samples: Samples, past_samples: bool = True) -> Fit:
    """Raises InputError if the samples are too few."""
    n, m = samples.x.shape[1], samples.u.shape[1]
    if n > MAX_STATES or samples.m > MAX_INPUTS:
        raise InputError(f"the limits are {MAX_STATES} states and {MAX_INPUTS} inputs")
    if samples.loads:
        # Refuses what `serve` would.
        Settings.parse({"n": n, "m": samples.m, "d_scale": [1.0] * samples.loads})
    usable, needed = len(usable_rows(samples, _PLAIN)), 2 * _PLAIN.unknowns(n, m)
    if usable < needed:
        raise InputError(
            f"too little data: {counted(samples.rows, 'row')} with "
            f"{counted(usable, 'usable step')} from one to the next, where {needed} are needed"
        )
    order = _choose_order(samples) if past_samples else _PLAIN
    regression = Regression(samples, order)
    ahead = regression.errors_ahead(order, HORIZON)
    return Fit(
        regression.model(),
        (regression if order == _PLAIN else Regression(samples, _PLAIN)).model(),
        regression,
        Score(*regression.held_out_errors(order)),
        Score(*ahead) if ahead else None,
    )


def _choose_order(samples: Samples) -> Order:
    """Compare every order on the same rows, by errors on rows held out from its fit."""
    n, m = samples.x.shape[1], samples.u.shape[1]
    most_states, most_inputs = past_sample_limits(n)
    for depth in range(max(most_states, most_inputs), 0, -1):
        largest = Order(min(depth, most_states), min(depth, most_inputs))
        if len(usable_rows(samples, largest)) >= _ROWS_PER_UNKNOWN * largest.unknowns(n, m):
            break
    else:
        return _PLAIN
    regression = Regression(samples, largest)
    orders = [
        Order(*pair) for pair in product(range(largest.states + 1), range(largest.inputs + 1))
    ]
    errors = {}
    for order in orders:
        scores = [regression.held_out_errors(order), regression.errors_ahead(order, HORIZON)]
        errors[order] = np.array([Score(*score).ratio for score in scores if score])
    plain = errors[_PLAIN]
    margin = np.maximum(_CLEAR_GAIN * plain, _MATERIAL_GAIN)
    better = [
        order
        for order, error in errors.items()
        if (error < plain - margin).any()
        and (error <= plain * (1 + _NEAR_BEST)).all()
        and regression.information(order) < regression.information(_PLAIN) - _DECISIVE
    ]
    if not better:
        return _PLAIN
    best = min(errors[order].sum() for order in better)
    near = [o for o in better if errors[o].sum() <= best * (1 + _NEAR_BEST) + _MATERIAL_GAIN / 10]
    return min(near, key=lambda order: (order.unknowns(n, m), errors[order].sum()))
