"""Internal: overshoot, settling time and error, from one state's errors at a fixed set-point."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from protocol.arrays import Array

#: A response has settled within this share of the change, unless the noise needs more room.
BAND = 0.02
_FEWEST_TICKS = 5
# It must then stay for this share of the time that it took: a swing may just be passing through.
_STAY = 0.25
_FINAL_SHARE = 0.1
# A tail that spreads further than this many times its tick-to-tick noise is moving, not noisy.
_WANDER = 4.0
# A band wider than this share of the change tells nothing.
_WIDEST_BAND = 0.5


class Response(NamedTuple):
    """`overshoot` is a share of the change, and `settling` is counted from the first time.

    Either is None where the data cannot tell. `band` is in the state's unit, as is `final_error`,
    the mean over the last tenth. `noisy` says that the noise hides the change.
    """

    overshoot: float | None = None
    settling: float | None = None
    final_error: float | None = None
    band: float | None = None
    noisy: bool = False


def measure(times: Array, errors: Array, change: float, share: float = BAND) -> Response:
    """`errors` (k,) are reading − set-point, after a `change` whose sign is the way to go."""
    if len(errors) < _FEWEST_TICKS:
        return Response()
    size, beyond = abs(change), errors * np.sign(change)
    final_error = float(errors[-math.ceil(_FINAL_SHARE * len(errors)) :].mean())
    smooth, noise = _smoothed(beyond, size, share * size)
    band = max(share * size, noise)
    if not noise <= _WIDEST_BAND * size:
        return Response(final_error=final_error, noisy=True)

    outside = np.flatnonzero(np.abs(smooth) > band)
    entry = outside[-1] + 1 if len(outside) else 0
    settled = len(smooth) - entry >= max(_FEWEST_TICKS, _STAY * entry)
    peak, tail = smooth.max(), smooth[len(smooth) // 2 :]
    past_its_peak = peak > noise and smooth[-1] < peak - max(noise, band / 4)
    # With an offset it never settles, but it is not on its way either.
    at_rest = np.ptp(tail) <= max(band, 2 * noise) and abs(tail.mean()) < size / 2
    overshoot = float(peak / size) if peak > noise else 0.0
    return Response(
        overshoot if settled or past_its_peak or at_rest else None,
        float(times[entry] - times[0]) if settled else None,
        final_error,
        float(band),
    )


def _smoothed(beyond: Array, size: float, band: float) -> tuple[Array, float]:
    """A moving mean, no longer than the noise needs, and how far the noise can still throw it."""
    tail = beyond[-max(len(beyond) // 2, _FEWEST_TICKS) :]
    # White noise of deviation σ has second differences of deviation σ√6. A response adds little.
    white = float(np.sqrt(np.mean(np.diff(tail, 2) ** 2) / 6))
    # The largest of k normal numbers is seldom beyond this many deviations.
    extreme = math.sqrt(2 * math.log(len(beyond))) + 1
    wanders = tail.std() <= _WANDER * white
    # A mean over half the time to 63% takes about a fiftieth off a second-order peak.
    rise = int(np.argmax(beyond > -size / math.e)) or len(beyond) // 20
    needed = (2 * extreme * white / band) ** 2
    width = int(min(rise / 2, needed)) | 1 if math.isfinite(needed) else 1
    smooth = uniform_filter1d(beyond, width, mode="reflect")
    spread = white / math.sqrt(width)
    if wanders:
        spread = max(spread, float(smooth[-len(tail) :].std()))
    return smooth, extreme * spread
