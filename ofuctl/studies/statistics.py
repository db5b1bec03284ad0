"""Summaries and 95% intervals for costs, whose tails are long and may be infinite."""

import numpy as np
from scipy.stats import binom

from protocol.arrays import Array

_RESAMPLES = 2000


def quantile(values: Array, share: float) -> float:
    """The lowest of `values` with at least `share` of them at or below it; safe with infinities."""
    return float(np.quantile(values, share, method="inverted_cdf"))


def median_band(values: Array) -> tuple[Array, Array, Array]:
    """The median over the first axis, and its interval from order statistics (low, high).

    The interval holds for any distribution. With under six values it is their whole range.
    """
    count = len(values)
    ordered = np.sort(values, axis=0)
    low = max(int(binom.ppf(0.025, count, 0.5)) - 1, 0)
    return np.median(ordered, axis=0), ordered[low], ordered[count - 1 - low]


def resampled_means(values: Array, rng: np.random.Generator) -> Array:
    """The means of bootstrap resamples of `values`."""
    return values[rng.integers(len(values), size=(_RESAMPLES, len(values)))].mean(axis=1)


def power_law(sizes: Array, samples: list[Array]) -> tuple[float, float, float]:
    """The exponent α of mean(samples[i]) ∝ sizes[i]^α, and its bootstrap interval (low, high)."""
    rng = np.random.default_rng(0)
    means = np.array([[sample.mean(), *resampled_means(sample, rng)] for sample in samples])
    centred = np.log(sizes) - np.log(sizes).mean()
    with np.errstate(invalid="ignore", divide="ignore"):
        slopes = centred @ np.log(means) / (centred @ centred)
    low, high = np.quantile(slopes[1:], [0.025, 0.975])
    return float(slopes[0]), float(low), float(high)
