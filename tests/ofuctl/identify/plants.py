"""Logs of plants whose gain, lags and dead time are known."""

from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from ofuctl.identify.job import identify
from ofuctl.identify.samples import Samples


def steps(rows, hold, seed=0):
    """Random levels, each held for about `hold` ticks."""
    random = np.random.default_rng(seed)
    lengths = random.integers(hold // 2, 3 * hold // 2 + 1, 2 * rows // hold + 2).clip(1)
    return np.repeat(random.uniform(-1, 1, len(lengths)), lengths)[:rows]


def answer(u, lags, dead=0, gain=1.0):
    """From rest at the first input. A lag is in ticks, and complex for a resonance."""
    x = np.concatenate([np.zeros(dead + 1), u - u[0]])[: len(u)]
    for pole in np.exp(-1 / np.array(lags)):
        x = lfilter([1 - pole], [1, -pole], x)
    return gain * (x.real + u[0])


def sensed(x, noise, step=0.0, seed=1):
    x = x + noise * np.random.default_rng(seed).normal(size=x.shape)
    return np.round(x / step) * step if step else x


def identified(x, u, kept=slice(None), loads=0, **options):
    """`kept` chooses the rows that reach the log."""
    ticks = np.arange(len(x))[kept]
    x, u = (np.reshape(a, (len(a), -1))[kept] for a in (x, u))
    names = ([f"{letter}{k}" for k in range(a.shape[1])] for letter, a in (("x", x), ("u", u)))
    follows = np.diff(ticks, prepend=-2) == 1
    return identify(
        Path("log"), Samples(x, u, follows, *names, 1.0, 1.0 * ticks, loads=loads), **options
    )
