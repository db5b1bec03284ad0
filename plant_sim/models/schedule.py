"""How a linear plant's matrices move over an episode."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from protocol.arrays import Array


@dataclass(eq=False)
class Dynamics:
    """x′ = Θ [x, u, 1] with Θ = [A B c] of shape (n, n + m + 1).

    `load` is the part of c that a scenario calls so, in the scenario's own units.
    """

    theta: Array
    load: Array | None = None

    @cached_property
    def matrices(self) -> tuple[Array, Array]:
        n = len(self.theta)
        return self.theta[:, :n], self.theta[:, n:-1]

    @property
    def c(self) -> Array:
        return self.theta[:, -1]


@dataclass(frozen=True)
class Knot:
    """Θ as the scenario gives it, from `tick` on; with `ramp`, reached in a straight line."""

    tick: int
    theta: Array
    ramp: bool = False


class Timetable:
    """Steps and ramps at fixed ticks. The last entry holds for ever."""

    def __init__(self, knots: list[Knot], sample: Callable[[Array], Dynamics]) -> None:
        self._knots = knots
        self._ticks = [knot.tick for knot in knots]
        self._sample = sample
        self._sampled = [sample(knot.theta) for knot in knots]
        self._ramps = [knot.ramp for knot in knots[1:]] + [False]

    def reset(self, rng: np.random.Generator) -> None:
        """Every episode follows the same timetable."""

    def at(self, tick: int) -> Dynamics:
        index = bisect_right(self._ticks, tick) - 1
        if not self._ramps[index]:
            return self._sampled[index]
        start, end = self._knots[index : index + 2]
        share = (tick - start.tick) / (end.tick - start.tick)
        return self._sample(start.theta + share * (end.theta - start.theta))


class Switching:
    """One of `modes` for `every` ticks at a time, in turn or drawn at random."""

    def __init__(self, modes: list[Dynamics], every: int, at_random: bool) -> None:
        self._modes = modes
        self._every = every
        self._at_random = at_random
        self._drawn: list[int] = []

    def reset(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._drawn = []

    def at(self, tick: int) -> Dynamics:
        period = tick // self._every
        if not self._at_random:
            return self._modes[period % len(self._modes)]
        while len(self._drawn) <= period:
            self._drawn += self._rng.integers(len(self._modes), size=16).tolist()
        return self._modes[self._drawn[period]]
