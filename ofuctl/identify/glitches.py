"""One wild reading, such as a sensor's −999, would outweigh a whole log in least squares."""

import numpy as np

from ofuctl.identify.samples import Samples, counted

_RANGES_AWAY = 5.0
_NEIGHBOURS_AGREE = 0.1


def remove_glitches(samples: Samples) -> None:
    """Empty each reading that leaps far beyond its signal's usual range and straight back."""
    measured = [*samples.x.T, *samples.u.T[samples.m :]]
    for x, name in zip(
        measured, samples.state_names + samples.input_names[samples.m :], strict=True
    ):
        known = np.flatnonzero(np.isfinite(x))
        if len(known) < 3:
            continue
        # Halved, so that no difference can overflow.
        values = x[known] / 2
        low, high = np.quantile(values, [0.05, 0.95], method="nearest")
        before, here, after = values[:-2], values[1:-1], values[2:]
        leap = np.minimum(np.abs(here - before), np.abs(here - after))
        far = leap / _RANGES_AWAY > high - low
        wild = known[1:-1][far & (np.abs(after - before) < _NEIGHBOURS_AGREE * leap)]
        if len(wild) and high > low:
            samples.notes.append(
                f"left out {counted(len(wild), 'wild reading')} of {name!r}, "
                f"the first being {x[wild[0]]:g} in data row {wild[0] + 1}"
            )
            x[wild] = np.nan
