"""How far a loop is from instability, in an engineer's terms."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from protocol.arrays import Array
from protocol.law import Law
from protocol.settings import StartingModel

# Radians a tick, 4% apart.
_FREQUENCIES = np.geomspace(1e-3, math.pi, 200)
# A peak is found on a grid and by a search, so one this close to the limit counts as within it.
_TOLERANCE = 1.02


@dataclass(frozen=True)
class Margins:
    """Of the law in force, on the learned model. With several loops, the worst of each.

    peak_sensitivity : Mₛ, the most that feedback amplifies a disturbance at any frequency.
    gain : the factor by which the plant's gain may rise before the loop is unstable.
    phase : the further lag, in degrees, that would make it so.
    delay : the further dead time that would, in seconds, or in ticks without dt.
    kept : whether Mₛ is within `max_sensitivity`.

    A margin that nothing limits is infinite.
    """

    peak_sensitivity: float
    gain: float
    phase: float
    delay: float
    kept: bool

    def __getitem__(self, name: str) -> float:
        """So that code written for a status reply reads this too."""
        return float(vars(self)[name])

    def as_dict(self) -> dict[str, Any]:
        """Plain values that JSON can hold, with None for infinity."""
        return {name: value if math.isfinite(value) else None for name, value in vars(self).items()}


def from_sensitivity(frequencies: Array, S: np.ndarray, dt: float, most: float) -> Margins:
    """S (loops, F) is each loop's sensitivity at `frequencies` (F,), in radians a tick.

    The loop gain is L = 1/S − 1. Between the frequencies, log L is taken to be linear.
    """
    gain = phase = delay = math.inf
    with np.errstate(all="ignore"):
        for L in 1 / S - 1:
            size, angle = np.log(np.abs(L)), np.unwrap(np.angle(-L))
            for at in _crossings(np.sin(angle)):
                if np.cos(_at(angle, at)) > 0 and _at(size, at) < 0:
                    gain = min(gain, np.exp(-_at(size, at)))
            if abs(L[-1].imag) < 1e-9 and -1 < L[-1].real < 0:
                # At the highest frequency a sampled loop's gain is real, and crosses nothing.
                gain = min(gain, -1 / L[-1].real)
            for at in _crossings(size):
                lag = _at(angle, at) % math.tau
                phase = min(phase, math.degrees(min(lag, math.tau - lag)))
                delay = min(delay, lag / _at(frequencies, at) * dt)
    peak = float(np.abs(S).max())
    return Margins(peak, float(gain), float(phase), float(delay), peak <= _TOLERANCE * most)


def of_law(model: StartingModel, law: Law, dt: float, most: float) -> Margins:
    """For a model and a law that both count in ticks. Each input's loop is opened in turn."""
    n, m = model.B.shape
    q = np.exp(-1j * _FREQUENCIES)[:, None, None]

    def in_powers(terms: Any, first: int) -> Any:
        return sum((term * q ** (first + age) for age, term in enumerate(terms)), 0 * q)

    states = n * (1 + law.past_states)
    on_x = law.gain[:, :states].reshape(m, -1, n).swapaxes(0, 1)
    on_u = law.gain[:, states:].reshape(m, -1, m).swapaxes(0, 1)
    A = np.eye(n) - in_powers([model.A, *model.A_past], 1)
    plant = np.linalg.solve(A, in_powers([model.B, *model.B_past], 1) * q**model.delay)
    feedback = np.linalg.solve(np.eye(m) - in_powers(on_u, 1), in_powers(on_x, 0))
    S = np.linalg.inv(np.eye(m) - feedback @ plant)
    return from_sensitivity(_FREQUENCIES, np.diagonal(S, axis1=1, axis2=2).T, dt, most)


def _crossings(values: Array) -> Array:
    """The fractional indices at which `values` change sign."""
    before = np.flatnonzero(values[:-1] * values[1:] < 0)
    return before + values[before] / (values[before] - values[before + 1])


def _at(values: Array, index: float) -> float:
    return float(np.interp(index, np.arange(len(values)), values))
