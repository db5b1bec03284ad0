"""A rig: its equations, its sensors and actuators, and what happens to it in a run.

drive = drive_gain · u + drive_offset
dx/dt = slope(x, v, load, change),  where v holds the drives, each after its dead time
y     = C x + reading_offset,       seen with noise and in steps of `resolution`
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from protocol.arrays import Array

Vector = Sequence[float]
Slope = Callable[[Vector, Vector, float, float], Vector]


class Delay(NamedTuple):
    """One entry of v: the drive of this input, so many ticks ago."""

    input: int
    ticks: float


@dataclass(frozen=True, eq=False)
class Phase:
    """A stretch of a run. `load` and `change` go to the equations, as 0 or 1."""

    name: str
    set_point: Array
    load: float = 0.0
    change: float = 0.0
    drive_gain: Array | float = 1.0
    drive_offset: Array | float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Rig:
    """A controller may know `settings`, and nothing else.

    Attributes
    ----------
    linear : the slope is affine in x and v, so it is sampled exactly, with any fraction of a tick
        of dead time. Other rigs take `substeps` midpoint steps a tick, and whole ticks of it.
    resting_drive : the drives before the run, with which the dead time starts full.
    reading_ticks : the sensors give a new reading once in so many ticks, and hold it in between.
    response_ticks : about how many ticks the rig takes to answer a step, dead time included.
    phases : none on the rig of a `Task`, which brings its own programme.
    box : the lowest and the highest true readings that do no harm.
    lost_at : the error, in scales, at which a run is given up.
    """

    name: str
    slope: Slope
    linear: bool = False
    substeps: int = 1
    start: Vector
    resting_drive: Vector
    delays: Sequence[Delay]
    C: Array
    reading_offset: Array | float = 0.0
    noise: Array | float = 0.0
    resolution: Array | float = 0.0
    reading_ticks: int = 1
    u_min: Array
    u_max: Array
    x_scale: Array
    dt: float
    response_ticks: float
    phases: Sequence[Phase] = ()
    phase_ticks: int = 0
    box: tuple[Array | float, Array | float] = (-np.inf, np.inf)
    lost_at: float = 1e3

    def __post_init__(self) -> None:
        if not self.linear and any(delay.ticks % 1 for delay in self.delays):
            raise ValueError(f"{self.name}: a nonlinear rig's dead times must be whole ticks")

    @property
    def n(self) -> int:
        return len(self.C)

    @property
    def m(self) -> int:
        return len(self.u_min)

    @property
    def settings(self) -> dict[str, Any]:
        """For `Controller(**settings)`: the sizes, the actuator range and the scales."""
        vectors = {name: getattr(self, name).tolist() for name in ("u_min", "u_max", "x_scale")}
        return {"n": self.n, "m": self.m, **vectors}

    @property
    def resting_input(self) -> Array:
        """The input before the run, as a device that can be read back would tell it."""
        first = self.phases[0]
        u = (np.array(self.resting_drive) - first.drive_offset) / first.drive_gain
        return np.asarray(np.clip(u, self.u_min, self.u_max))

    def sampled_every(self, dt: float) -> "Rig":
        """The same rig and programme at another rate."""
        ratio = self.dt / dt
        exact = [Delay(which, ticks * ratio) for which, ticks in self.delays]
        return replace(
            self,
            dt=dt,
            substeps=ceil(self.substeps / ratio),
            delays=exact if self.linear else [Delay(which, round(ticks)) for which, ticks in exact],
            response_ticks=self.response_ticks * ratio,
            phase_ticks=ceil(self.phase_ticks * ratio),
        )


def vector(*values: float) -> Array:
    return np.array(values, dtype=float)


def measuring(states: Sequence[int], of: int) -> Array:
    """The C of sensors that each read one state."""
    return np.eye(of)[list(states)]


def four_phases(first: Vector, second: Vector) -> tuple[Phase, ...]:
    """Each event stays in force through the phases after it."""
    return (
        Phase("start", vector(*first)),
        Phase("load", vector(*first), load=1),
        Phase("set-point", vector(*second), load=1),
        Phase("change", vector(*second), load=1, change=1),
    )
