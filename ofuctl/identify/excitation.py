"""Whether the inputs in a log were rich enough to trust the model."""

import numpy as np

from controller_service.response import Response
from ofuctl.identify.choice import Choice
from ofuctl.identify.fit import HORIZON, Fit
from ofuctl.identify.regression import Regression, least_squares
from ofuctl.identify.samples import Samples
from protocol.arrays import Array

# An input needs this share of its movement for itself, or its effect cannot be told from others'.
_OWN_SHARE = 0.02
# Its effect must stand this many standard errors clear of zero.
_STANDARD_ERRORS = 4.0
_USEFUL_RATIO = 0.95
# Chance alone puts a model's error this far above that of an equally good guess.
_WORSE_RATIO = 1.01
_NO_EFFECT = "has no effect that stands out from the noise; move it further, or log for longer"


def excitation_problems(samples: Samples, fit: Fit, choice: Choice) -> list[str | None]:
    """Per input and load, a sentence if it leaves its own effect in doubt."""
    problems = [_problem(samples, fit.regression, choice, j) for j in range(samples.u.shape[1])]
    return [
        problem and f"{'the load ' * (j >= samples.m)}{name!r} {problem}"
        for j, (name, problem) in enumerate(zip(samples.input_names, problems, strict=True))
    ]


def model_problems(samples: Samples, fit: Fit, choice: Choice, response: Response) -> list[str]:
    """Reasons, other than the inputs, not to trust the model."""
    still = zip(samples.state_names, fit.one_step.baseline == 0, strict=True)
    problems = [f"{name!r} never changes" for name, is_still in still if is_still]
    if choice.by_simulation:
        if choice.free_run and choice.free_run.score.ratio > _USEFUL_RATIO:
            problems.append("on held-out rows the simulation is hardly better than a constant")
        # Three response times bring a lag to within 5% of its end.
        quickest = np.fmin.reduce(response.response_time, axis=1)
        slow = 3 * quickest > samples.rows * (samples.dt or 1)
        problems += [
            f"the log is too short to show where {name!r} settles, so its gain is a guess"
            for name in np.array(samples.state_names, object)[slow]
        ]
        return problems
    if min(score.ratio for score in (fit.one_step, fit.ahead) if score) > _USEFUL_RATIO:
        problems.append('on held-out rows the model is hardly better than "nothing changes"')
    return problems + _worse_than_nothing(samples, fit)


def _worse_than_nothing(samples: Samples, fit: Fit) -> list[str]:
    """Each state and horizon by itself, since a mean lets a good one hide a bad one."""
    scores = {"one sample": fit.one_step, f"{HORIZON} samples": fit.ahead}
    problems = []
    for i, name in enumerate(samples.state_names):
        spans = [
            span
            for span, score in scores.items()
            if score and score.model[i] > _WORSE_RATIO * score.baseline[i] > 0
        ]
        if spans:
            problems.append(
                f'on held-out rows the model predicts {name!r} worse than "nothing changes", '
                f"{' and '.join(spans)} ahead; check that each input stands in the row of the "
                "state that it acted on"
            )
    return problems


def _problem(samples: Samples, regression: Regression, choice: Choice, index: int) -> str | None:
    signal, is_load = samples.u[:, index], index >= samples.m
    used = np.isfinite(signal) if choice.by_simulation else regression.rows
    moves = np.count_nonzero(np.diff(signal[used]))
    if moves == 0 and np.nanmin(signal) < np.nanmax(signal):
        return (
            "changes only at a gap, or between rows that share a time stamp, so its effect is "
            "unknown; log some rows before the step"
        )
    if moves == 0:
        return "never changes, so its effect is unknown"
    if moves == 1:
        return "changes only once; step it up and down several times"
    n, m, triangle = regression.n, regression.m, regression.triangle
    everything = regression.columns(regression.order)
    own = everything[n * (1 + regression.order.states) + index : -1 : m]
    signal_column = triangle[:, own[:1]]
    # An input that is held for thousands of rows follows its own past, which a simulation bears.
    others = everything
    if choice.by_simulation and not choice.feedback:
        others = [c for c in everything[n * (1 + regression.order.states) :] if c not in own]
    if is_load:
        # So does a load that drifts smoothly.
        others = [c for c in others if c not in own]
    unexplained = _residual(triangle, [c for c in others if c != own[0]], signal_column)
    if unexplained < _OWN_SHARE**2 * _residual(triangle, everything[-1:], signal_column):
        remedy = "" if is_load else ", as under pure feedback; add steps to it"
        return f"moves only in step with the other signals{remedy}"
    if choice.by_simulation:
        # That fit drops the inputs that do nothing, and sees effects too slow for one step.
        return None if choice.model.B[:, index].any() else _NO_EFFECT
    changes = triangle[:, -n:]
    with_it = _residual(triangle, everything, changes)
    without = _residual(triangle, [c for c in everything if c not in own], changes)
    variance = with_it / (len(regression.rows) - len(everything))
    if not (without - with_it > (_STANDARD_ERRORS**2 + len(own) - 1) * variance).any():
        return _NO_EFFECT
    return None


def _residual(triangle: Array, columns: list[int], targets: Array) -> Array:
    """Per target, the sum of squares that `columns` leave unexplained."""
    regressors = triangle[:, columns]
    return ((targets - regressors @ least_squares(regressors, targets)) ** 2).sum(axis=0)
