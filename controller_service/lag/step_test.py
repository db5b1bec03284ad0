"""The input while nothing is known: a staircase that waits twice as long before each step."""

import math

import numpy as np

from controller_service.lag.tunables import LagTunables
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace
from protocol.arrays import Array

_LONGEST_RESPONSE = 1400.0


class StepTest(Workspace):
    tunables: LagTunables
    base: Vector
    side: Vector
    ticks: int
    first_error: float
    growth: float
    height: float
    KEPT = ("base", "side", "ticks", "first_error", "growth", "height")

    def __init__(self, m: int, tunables: LagTunables) -> None:
        self.tunables = tunables
        self.base, self.side = np.zeros((2, m))


@kernel
def begin(test: StepTest, applied: Array, error: float, upwards: float) -> None:
    for j in range(len(test.base)):
        test.base[j], test.side[j] = applied[j], upwards
    test.ticks, test.first_error, test.growth = 0, error, 0.0


@kernel
def climb(test: StepTest, error: float, low: Array, high: Array, u: Array) -> None:
    m = len(test.base)
    stair = int(math.log2(1.0 + test.ticks))
    test.growth = max(test.growth, error - test.first_error)
    test.height = max(test.tunables.first_step * (1 + stair), 2.0 * test.ticks / _LONGEST_RESPONSE)
    test.height += test.tunables.t8 * test.growth
    test.ticks += 1
    for j in range(m):
        up, down = high[j] - test.base[j], test.base[j] - low[j]
        room, behind = (up, down) if test.side[j] > 0.0 else (down, up)
        side = -test.side[j] if room < min(test.height, 0.5 * behind) else test.side[j]
        u[j] = test.base[j] + side * test.height * (1.0 if stair % m == j else 0.3)
