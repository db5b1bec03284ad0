"""Running any controller through a rig's phases."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import cycle

import numpy as np
from numpy.typing import ArrayLike

from plant_sim.rigs.motion import Motion
from plant_sim.rigs.rig import Phase, Rig
from protocol.arrays import Array

Step = Callable[[Array, Array], ArrayLike]

_TICKS_BETWEEN_CHECKS = 16


@dataclass(frozen=True, eq=False)
class Trace:
    """The true readings, the set-points and the inputs, each indexed by phase, tick and channel.

    Once the rig is lost, `x` and `u` are NaN.
    """

    x: Array
    x_ref: Array
    u: Array

    def joined(self) -> tuple[Array, Array, Array]:
        """x, x_ref and u with the phases end to end, for plotting."""
        x, x_ref, u = (np.concatenate(signal) for signal in (self.x, self.x_ref, self.u))
        return x, x_ref, u


def run_rig(rig: Rig, step: Step, seed: int = 0) -> Trace:
    """Drive `rig` with u = step(x, x_ref), clipped to its range. `seed` decides the noise."""
    shape = (len(rig.phases), rig.phase_ticks)
    trace = Trace(*(np.full((*shape, width), np.nan) for width in (rig.n, rig.n, rig.m)))
    trace.x_ref[:] = [[phase.set_point] for phase in rig.phases]
    noise = rig.noise * np.random.default_rng(seed).normal(size=trace.x.shape)
    motion = Motion(rig)
    if rig.reading_ticks > 1:
        step = _with_held_readings(step, rig.reading_ticks)
    for index, phase in enumerate(rig.phases):
        states, inputs = _run_phase(rig, phase, motion, step, noise[index])
        if states:
            trace.x[index, : len(states)] = np.array(states) @ rig.C.T + rig.reading_offset
            trace.u[index, : len(inputs)] = inputs
        if len(states) < rig.phase_ticks:
            break
    return trace


def _with_held_readings(step: Step, reading_ticks: int) -> Step:
    ages, held = cycle(range(reading_ticks)), np.empty(0)

    def step_on_held(x: Array, x_ref: Array) -> ArrayLike:
        nonlocal held
        if next(ages) == 0:
            held = x
        return step(held.copy(), x_ref)

    return step_on_held


def _run_phase(
    rig: Rig, phase: Phase, motion: Motion, step: Step, noise: Array
) -> tuple[list[list[float]], list[list[float]]]:
    """The state and the input of each tick, for as long as the rig is not lost."""
    motion.set_conditions(phase.load, phase.change)
    lows, highs = rig.u_min.tolist(), rig.u_max.tolist()
    gains, offsets = (np.full(rig.m, v).tolist() for v in (phase.drive_gain, phase.drive_offset))
    channels, coarse = range(rig.m), np.any(rig.resolution)
    x_ref = phase.set_point.copy()
    states: list[list[float]] = []
    inputs: list[list[float]] = []
    for tick, sensor_error in enumerate(noise + rig.reading_offset):
        seen = rig.C.dot(motion.x) + sensor_error
        if tick % _TICKS_BETWEEN_CHECKS == 0 and _is_lost(rig, seen - x_ref):
            break
        if coarse:
            seen = np.rint(seen / rig.resolution) * rig.resolution
        wanted = np.asarray(step(seen, x_ref)).ravel().tolist()
        u = [min(max(wanted[j], lows[j]), highs[j]) for j in channels]
        states.append(motion.x)
        inputs.append(u)
        try:
            motion.advance([gains[j] * u[j] + offsets[j] for j in channels])
        except (ArithmeticError, ValueError):
            # The state has run out of the range in which the equations can be evaluated.
            motion.x = [np.nan] * len(motion.x)
            break
    return states, inputs


def _is_lost(rig: Rig, error: Array) -> bool:
    return not (np.abs(error) / rig.x_scale).max() < rig.lost_at
