"""A rig with more asked of it than a set-point: limits, a profile, a measured load, a relay."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from plant_sim.rigs.motion import Motion
from plant_sim.rigs.rig import Rig
from protocol.arrays import Array

LOAD_SENSOR_NOISE = 0.01


@dataclass(frozen=True, eq=False, kw_only=True)
class Task:
    """A controller may know `settings`, and nothing else.

    Attributes
    ----------
    labels : what each reading is, with its unit.
    asked : the settings that state the task, such as `x_soft_max`.
    set_points : ticks and their set-points. The first phase ends where the set-point first moves.
    ramps : whether straight lines join the set-points, and controllers may see them coming.
    loads : ticks and the load from then on, of about 1 at most.
    load_measured : whether controllers may read the load, with noise.
    horizon : ticks that cover the rig's response; also how far ahead a profile is known.
    """

    rig: Rig
    labels: tuple[str, ...]
    asked: Mapping[str, Any]
    ticks: int
    set_points: Mapping[int, ArrayLike]
    ramps: bool = False
    loads: Mapping[int, float] = field(default_factory=lambda: {0: 0.0})
    load_measured: bool = False
    horizon: int

    @property
    def settings(self) -> dict[str, Any]:
        """For `Controller(**settings)`."""
        return {**self.rig.settings, **self.asked} | (
            {"d_scale": [1]} if self.load_measured else {}
        )

    @property
    def x_ref(self) -> Array:
        """The set-point (ticks, n) of each tick."""
        if not self.ramps:
            return _held(self.set_points, self.ticks)
        corners = np.array(list(self.set_points.values()), dtype=float)
        ticks = np.arange(self.ticks)
        return np.column_stack([np.interp(ticks, list(self.set_points), c) for c in corners.T])

    @property
    def load(self) -> Array:
        """The load (ticks,) of each tick."""
        return _held(self.loads, self.ticks)

    @property
    def first_phase(self) -> int:
        """The ticks before the set-point first moves."""
        return int(np.diff(self.x_ref, axis=0).any(axis=1).argmax()) + 1

    @property
    def deviation(self) -> Array:
        """The standard deviation (n,) of each reading's error, its rounding included."""
        variance = np.square(self.rig.noise) + np.square(self.rig.resolution) / 12
        return np.sqrt(variance * np.ones(self.rig.n))


@dataclass(frozen=True, eq=False)
class TaskTrace:
    """One row a tick. `x` is the true reading, never wrapped; it and `u` are NaN once lost."""

    x: Array
    x_ref: Array
    u: Array


def run_task(task: Task, step: Callable[..., ArrayLike], seed: int = 0) -> TaskTrace:
    """Drive the rig with u = step(x, x_ref), clipped to its range. `seed` decides the noise.

    `step` also gets the keyword `d` if the load is measured, and `x_ref_ahead` on ramps.
    """
    rig, x_ref, load = task.rig, task.x_ref, task.load.tolist()
    x, u = (np.full((task.ticks, width), np.nan) for width in (rig.n, rig.m))
    generator = np.random.default_rng(seed)
    sensor_errors = rig.noise * generator.normal(size=x.shape)
    measured_load = (load + LOAD_SENSOR_NOISE * generator.normal(size=task.ticks))[:, None]
    coming = np.vstack([x_ref[1:], np.tile(x_ref[-1], (task.horizon, 1))])
    period, coarse = task.asked.get("x_period"), np.any(rig.resolution)
    lost_at, motion, told = rig.lost_at * rig.x_scale, Motion(rig), {}
    for tick in range(task.ticks):
        if tick == 0 or load[tick] != load[tick - 1]:
            motion.set_conditions(load[tick], 0)
        reading = rig.C.dot(motion.x)
        if not (np.abs(reading - x_ref[tick]) < lost_at).all():
            break
        seen = reading + sensor_errors[tick]
        if coarse:
            seen = np.rint(seen / rig.resolution) * rig.resolution
        if period:
            seen %= period
        if task.load_measured:
            told["d"] = measured_load[tick]
        if task.ramps:
            told["x_ref_ahead"] = coming[tick : tick + task.horizon]
        x[tick] = reading
        u[tick] = np.minimum(np.maximum(step(seen, x_ref[tick], **told), rig.u_min), rig.u_max)
        motion.advance(u[tick].tolist())
    return TaskTrace(x, x_ref, u)


def _held(values: Mapping[int, Any], ticks: int) -> Array:
    latest = np.searchsorted(list(values), np.arange(ticks), side="right") - 1
    return np.array(list(values.values()), dtype=float)[latest]
