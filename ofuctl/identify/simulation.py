"""Running a per-tick model through a log: freely, or one step at a time."""

import numpy as np

from ofuctl.identify.runs import Run
from protocol.arrays import Array
from protocol.settings import StartingModel

_DIED_OUT = 1e-12


def growth(model: StartingModel) -> float:
    """The factor by which the least stable mode grows in a step."""
    return float(np.abs(np.linalg.eigvals(_transition(model))).max())


def simulate(model: StartingModel, run: Run) -> Array:
    """x (T, n) from the inputs and the first whole set of readings alone; NaN before those."""
    n, order = len(model.A), 1 + len(model.A_past)
    x = np.full_like(run.x, np.nan)
    whole = np.convolve(np.isfinite(run.x).all(axis=1), np.ones(order), "valid") == order
    if not whole.any():
        return x
    start = int(whole.argmax()) + order - 1
    states = np.zeros((len(run) - start, n * order))
    states[:, :n] = _pushes(model, run)[start:]
    states[0] = run.x[start + 1 - order : start + 1][::-1].ravel()
    # s(t) = Σₖ Fᵏ push(t − k), summed in spans that double, since a loop over ticks is too slow.
    leap, span = _transition(model), 1
    while span < len(states) and np.abs(leap).max() > _DIED_OUT:
        states[span:] += states[:-span] @ leap.T
        leap, span = leap @ leap, 2 * span
    x[start:] = states[:, :n]
    return x


def one_step_errors(model: StartingModel, run: Run) -> Array:
    """(T, n), with NaN where a reading is missing or the run is too young."""
    errors = run.x - _pushes(model, run)
    for age, A in enumerate([model.A, *model.A_past], 1):
        errors[age:] -= run.x[:-age] @ A.T
    errors[: 1 + max(len(model.A_past), len(model.B_past))] = np.nan
    return errors


def _pushes(model: StartingModel, run: Run) -> Array:
    ticks = np.arange(len(run))
    taps = enumerate([model.B, *model.B_past])
    return model.c + sum(run.u[(ticks - age).clip(0)] @ B.T for age, B in taps)


def _transition(model: StartingModel) -> Array:
    n = len(model.A)
    transition = np.eye(n * (1 + len(model.A_past)), k=-n)
    transition[:n] = np.hstack([model.A, *model.A_past])
    return transition
