"""What is measured of a run of a task: on the true readings, and after the first phase.

A run in which the rig was lost has infinite figures.
"""

from dataclasses import dataclass

import numpy as np

from ofuctl.studies.limits.true_model import TrueModel
from plant_sim.cost import quadratic_costs
from plant_sim.rigs.task import Task, TaskTrace
from protocol.arrays import Array

ALLOWED_SCALES, ALLOWED_DEVIATIONS = 0.1, 3


@dataclass(frozen=True)
class Score:
    """Errors are from the steady state of each tick's set-point and load, within the soft limits.

    Attributes
    ----------
    excursion : the worst excess over a soft limit, over what is allowed. It is negative if the
        readings kept clear.
    cost : Σ eᵀQe + ũᵀRũ, with the controller's own weights.
    ramp_error : Σ |e| in scales, while the set-point moves.
    load_error : Σ |e| in scales, from the first change of the load; 0 without one.
    """

    excursion: float
    cost: float
    ramp_error: float
    load_error: float


def score(task: Task, trace: TaskTrace) -> Score:
    if np.isnan(trace.u).any():
        return Score(np.inf, np.inf, np.inf, np.inf)
    model, load, counted = TrueModel(task), task.load, slice(task.first_phase, None)
    s, x = model.settings, trace.x[counted]
    x_steady, u_steady = model.steady_state(trace.x_ref[counted], load[counted])
    excess = np.maximum(x - s.x_soft_max, s.x_soft_min - x)
    allowed = ALLOWED_SCALES * s.x_scale + ALLOWED_DEVIATIONS * task.deviation
    costs = quadratic_costs(x - x_steady, trace.u[counted] - u_steady, s.Q, s.R)
    errors = (np.abs(x - x_steady) / s.x_scale)[:, ~s.x_free].sum(axis=1)
    return Score(
        excursion=float((excess / allowed).max()),
        cost=float(costs.sum()),
        ramp_error=float(errors[_changes(trace.x_ref)[counted].any(axis=1)].sum()),
        load_error=float(errors[_changes(load)[counted].cumsum() > 0].sum()),
    )


def _changes(signal: Array) -> Array:
    return np.diff(signal, axis=0, prepend=signal[:1]) != 0
