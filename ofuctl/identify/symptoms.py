"""What a log shows besides the plant: feedback, the kind of its errors, and sensor noise."""

import numpy as np

from ofuctl.identify.regression import least_squares
from ofuctl.identify.runs import Run
from protocol.arrays import Array

_LOOKS_BACK = 3
_MOST_ROWS = 20_000
# Under feedback the readings explain this share of an input's moves, and far more than by chance.
_EXPLAINED, _TIMES_CHANCE = 0.2, 5
# Set-point steps make the largest moves, and would hide the feedback between them.
_ORDINARY_MOVES = 0.95
_SPANS = (2, 8, 32)
_STANDARD_ERRORS = 4
# The largest of very many correlations needs a higher bar.
_STANDARD_ERRORS_OF_LARGEST = 5.5


def under_feedback(runs: list[Run], m: int) -> bool:
    """Whether the readings foretell an input's next move better than the earlier inputs do.

    Only the first `m` are inputs. The rest are loads, which no controller moves.
    """
    run = max(runs, key=len)[:_MOST_ROWS]
    ticks, ages = np.arange(_LOOKS_BACK, len(run)), range(1, _LOOKS_BACK + 1)
    inputs = np.column_stack([np.ones(len(ticks)), *(run.u[ticks - age] for age in ages)])
    both = np.column_stack([inputs, *(run.x[ticks - age] for age in ages)])
    known = np.isfinite(both).all(axis=1)
    for moves in (run.u[ticks] - run.u[ticks - 1]).T[:m]:
        ordinary = np.abs(moves) <= np.quantile(np.abs(moves), _ORDINARY_MOVES)
        for rows in (known, known & ordinary):
            without, with_readings = (_unexplained(z[rows], moves[rows]) for z in (inputs, both))
            chance = (both.shape[1] - inputs.shape[1]) / max(rows.sum(), 1)
            if with_readings < without * (1 - max(_EXPLAINED, _TIMES_CHANCE * chance)) - 1e-12:
                return True
    return False


def are_white(errors: Array) -> bool:
    """Whether one-step errors (T, n) add up over any span as independent ones would.

    Sensor noise makes them cancel, and a missed lag or dead time makes them pile up.
    """
    errors = errors[np.isfinite(errors).all(axis=1)]
    for span in _SPANS:
        if (count := len(errors) // span) < 4:
            break
        sums = errors[: count * span].reshape(count, span, -1).sum(axis=1)
        ratio = (np.mean(sums**2, axis=0) + 1e-30) / (span * np.mean(errors**2, axis=0) + 1e-30)
        if (np.abs(np.log(ratio)) > _STANDARD_ERRORS * np.sqrt(2 / count)).any():
            return False
    return True


def echo_inputs(errors: Array, u: Array) -> bool:
    """Whether one-step errors (T, n) go with an earlier input (T, m), as a missed delay's would."""
    errors, u = np.nan_to_num(errors), u - u.mean(axis=0)
    size = 2 ** (2 * len(u)).bit_length()
    inputs = np.fft.rfft(u, size, axis=0).conj()
    for error in errors.T:
        sums = np.fft.irfft(np.fft.rfft(error, size)[:, None] * inputs, size, axis=0)[: len(u)]
        chance = np.sqrt(error @ error) * u.std(axis=0)
        if (np.abs(sums) > _STANDARD_ERRORS_OF_LARGEST * chance).any():
            return True
    return False


def sensor_noise(surprises: Array, x: Array) -> Array:
    """Each sensor's standard deviation (n,), from the unforeseen part (T, n) of each move of x.

    Noise v adds v(t) − v(t − 1) to a move, so two in a row have the covariance −σ². A load, which
    stays, adds nothing to that. The result is at least the rounding of a coarse sensor.
    """
    products = np.ma.masked_invalid(surprises[1:] * surprises[:-1])
    variance = (-products.mean(axis=0)).filled(np.nan).clip(0)
    return np.maximum(np.sqrt(variance), [_resolution(column) / np.sqrt(12) for column in x.T])


def _resolution(x: Array) -> float:
    """The step between the values that a sensor gives, if it keeps coming back to them."""
    values, counts = np.unique(x[np.isfinite(x)], return_counts=True)
    return float(np.median(np.diff(values))) if len(values) > 1 and np.median(counts) > 1 else 0.0


def _unexplained(regressors: Array, target: Array) -> float:
    return float(np.sum((target - regressors @ least_squares(regressors, target)) ** 2))
