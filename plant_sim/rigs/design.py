"""A rig in physical units and continuous time, before it has sensors or a sampling rate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import exp, log
from typing import TypeVar

import numpy as np

from plant_sim.rigs.rig import Slope, Vector

T = TypeVar("T")


class Dice:
    """Seeded draws, as plain Python numbers."""

    def __init__(self, *entropy: int) -> None:
        self._generator = np.random.default_rng(entropy)

    def uniform(self, low: float, high: float) -> float:
        return float(self._generator.uniform(low, high))

    def log_uniform(self, low: float, high: float) -> float:
        return exp(self.uniform(log(low), log(high)))

    def near(self, value: float, factor: float = 1.25) -> float:
        return value * self.log_uniform(1 / factor, factor)

    def chance(self, probability: float) -> bool:
        return self.uniform(0, 1) < probability

    def choice(self, *options: T) -> T:
        return options[int(self._generator.integers(len(options)))]

    def either_way(self, low: float, high: float) -> float:
        return self.choice(-1, 1) * self.uniform(low, high)


@dataclass(frozen=True, kw_only=True)
class Design:
    """Each drive runs from 0 to 1, or from −1 to 1 if `two_sided`.

    Attributes
    ----------
    fastest : the shortest time constant, which sets the integration step. None if it is linear.
    resting_drive : the drives before the run; zero by default.
    dead_times : for each entry of v, its input and its dead time.
    spans : for each reading, the size of a large move. Its scale and its box follow from that.
    response : the time to answer a step: to 63%, or one period, or to grow by e if unstable.
    response_ticks : the range of sampling rates that make sense for it.
    phase_responses, shortest_phase_ticks : the length of a phase, and the least that it may be.
    reading_ticks : the ticks from one new reading to the next.
    reversible : whether a sensor may count the other way, which reverses the rig's direction.
    """

    slope: Slope
    fastest: float | None = None
    start: Vector
    measured: Sequence[int]
    two_sided: bool = False
    resting_drive: Vector = ()
    dead_times: Sequence[tuple[int, float]]
    set_points: tuple[Vector, Vector]
    spans: Vector
    response: float
    response_ticks: tuple[float, float] = (2, 1000)
    phase_responses: float = 12
    shortest_phase_ticks: int = 100
    reading_ticks: int = 1
    reversible: bool = True


Kind = Callable[[Dice], Design]
