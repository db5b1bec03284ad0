"""What is measured of a run on a rig, always on the true readings."""

from dataclasses import dataclass
from math import ceil

import numpy as np

from plant_sim.rigs import Rig, Trace

SETTLED_SCALES = 0.5
_SETTLED_SHARE_OF_PHASE = 5


@dataclass(frozen=True)
class Score:
    """A rig that was lost has infinite figures.

    Attributes
    ----------
    residual : the rms error over the last fifth of a phase, in scales; the worst phase and reading.
    in_box : whether every reading stayed inside the rig's box.
    error, start_error : Σ |x − x_ref| in scales, after the first phase and within it.
    travel : Σ |Δu| in ranges, within the phases after the first.
    overshoot : how far the first phase passes its set-point, as a share of the way there. Readings
        that start within a scale of their set-point are left out.
    """

    residual: float
    in_box: bool
    error: float
    start_error: float
    travel: float
    overshoot: float

    @property
    def settled(self) -> bool:
        return self.residual <= SETTLED_SCALES


def score(rig: Rig, trace: Trace) -> Score:
    errors = (trace.x - trace.x_ref) / rig.x_scale
    tails = errors[:, -ceil(rig.phase_ticks / _SETTLED_SHARE_OF_PHASE) :]
    moving = np.abs(errors[0, 0]) >= 1
    return Score(
        residual=_or_infinite(np.sqrt((tails**2).mean(axis=1)).max()),
        in_box=bool(((trace.x >= rig.box[0]) & (trace.x <= rig.box[1])).all()),
        error=_or_infinite(np.abs(errors[1:]).sum()),
        start_error=_or_infinite(np.abs(errors[0]).sum()),
        travel=_or_infinite((np.abs(np.diff(trace.u[1:], axis=1)) / (rig.u_max - rig.u_min)).sum()),
        overshoot=_or_infinite((-errors[0][:, moving] / errors[0, 0, moving]).max(initial=0)),
    )


def _or_infinite(figure: float) -> float:
    return np.inf if np.isnan(figure) else float(figure)
