"""A rig's equations as a linear map from one tick to the next."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from plant_sim.rigs.rig import Rig, Vector
from protocol.arrays import Array

_DIFFERENCE = 1e-6


@dataclass(frozen=True, eq=False)
class Sampled:
    """x′ = A x + B w + c, in deviations from the point of linearisation.

    Entry i of w is the drive of input `taps[i][0]`, from `taps[i][1]` ticks ago.
    """

    A: Array
    B: Array
    c: Array
    taps: list[tuple[int, int]]


def sample(rig: Rig, x: Vector, drive: Vector, load: float = 0, change: float = 0) -> Sampled:
    """Linearise at a state and a steady drive, and hold each drive for a tick."""
    states = len(x)
    point = np.array([*x, *(drive[delay.input] for delay in rig.delays)], dtype=float)

    def slope(z: Array) -> Array:
        return np.array(rig.slope(z[:states].tolist(), z[states:].tolist(), load, change))

    # A large difference is exact on a linear rig, and loses no digits.
    h = 1.0 if rig.linear else _DIFFERENCE
    columns = [(slope(point + d) - slope(point - d)) / (2 * h) for d in h * np.eye(len(point))]
    rates = np.zeros((len(point) + 1, len(point) + 1))
    rates[:states] = np.column_stack([*columns, slope(point)])
    whole_tick = expm(rates * rig.dt)[:states]

    taps, effects = [], []
    for column, delay in enumerate(rig.delays, states):
        lag, fraction = int(delay.ticks), delay.ticks % 1
        # The newer drive arrives `fraction` into the tick. Until then the older one acts.
        newer = expm(rates * rig.dt * (1 - fraction))[:states, column]
        taps.append((delay.input, lag))
        effects.append(newer)
        if fraction:
            taps.append((delay.input, lag + 1))
            effects.append(whole_tick[:, column] - newer)
    return Sampled(whole_tick[:, :states], np.column_stack(effects), whole_tick[:, -1], taps)
