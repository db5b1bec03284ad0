"""The input while the plant has not answered: a staircase that waits ever longer at each stair."""

import math

import numpy as np

from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace
from protocol.arrays import Array

# The wait doubles up to this many ticks. Half the range is then reached after 400 ticks and all of
# it after 1,700, which outlasts the longest dead time that is catered for.
LONGEST_WAIT = 128
# While one input takes a stair, the others fall back to this share of it, to tell them apart.
_ASIDE = 0.3
# An error that has grown by this many scales, and then by twice as many, cuts the wait short.
_FIRST_GROWTH = 0.5


class StepTest(Workspace):
    """Scaled inputs (m,): the test began at `base`, and has gone `stairs` times `stair` to `side`."""

    stair: Vector
    low: Vector
    high: Vector
    base: Vector
    side: Vector
    stairs: float
    turn: int
    # The ticks that this stair lasts, and those left of them.
    wait: int
    left: int
    longest: int
    first_error: float
    ticks: int
    natural: int
    drifted: int
    pause: int
    free_at: int
    growth: float
    KEPT = (
        "base",
        "side",
        "stairs",
        "turn",
        "wait",
        "left",
        "longest",
        "first_error",
        "growth",
        "ticks",
        "natural",
        "drifted",
        "pause",
        "free_at",
    )

    def __init__(self, low: Array, high: Array) -> None:
        self.low, self.high = low, high
        self.stair, self.base, self.side = np.zeros((3, len(low)))


@kernel
def begin(test: StepTest, applied: Array, error: float, wait: int, longest: int) -> None:
    """Start from the `applied` input. The caller sets `side`."""
    for j in range(len(test.base)):
        test.base[j] = applied[j]
    test.stairs, test.wait, test.left, test.longest = 1.0, wait, wait, longest
    test.ticks = test.free_at = test.drifted = 0
    test.first_error, test.growth = error, _FIRST_GROWTH


@kernel
def is_one_sided(test: StepTest) -> bool:
    """Whether some input began at a limit, as one does that has just been switched on."""
    one_sided = False
    for j in range(len(test.base)):
        one_sided |= min(test.high[j] - test.base[j], test.base[j] - test.low[j]) < test.stair[j]
    return one_sided


@kernel
def climb(test: StepTest, error: float, unheard: bool, u: Array) -> None:
    """Set u for this tick. `unheard` says that the actuator has not moved at all so far."""
    m, spent = len(test.base), True
    if test.ticks == 0:
        test.natural = is_one_sided(test)
        for j in range(m):
            test.natural &= test.side[j] * (test.high[j] + test.low[j] - 2.0 * test.base[j]) > 0.0
    test.ticks += 1
    if error > test.first_error + test.growth and test.ticks >= test.free_at:
        # The plant is running away, or is being driven the wrong way.
        if test.growth == _FIRST_GROWTH:
            test.pause = test.ticks // 2
        test.growth, test.left, test.free_at = 2.0 * test.growth, test.wait, test.ticks + test.pause
        if test.growth > (_FIRST_GROWTH if test.natural else 4.0 * _FIRST_GROWTH):
            test.stairs = max(test.stairs, min(2.0 * test.stairs, 10.0))
        test.turn += 1
        for j in range(m):
            test.side[j] = -test.side[j]
    elif test.left == 0 or unheard:
        test.stairs, test.turn = test.stairs + 1.0, test.turn + 1
        test.left = test.wait = max(test.wait, min(2 * test.wait, test.longest))
    test.left -= 1
    if test.natural and test.drifted:
        test.stairs = max(test.stairs, min(25.0 * error, 15.0))
    for j in range(m):
        height = test.stairs * test.stair[j]
        up, down = test.high[j] - test.base[j], test.base[j] - test.low[j]
        room, behind = (up, down) if test.side[j] > 0.0 else (down, up)
        side = -test.side[j] if room < min(height, 0.5 * behind) else test.side[j]
        u[j] = test.base[j] + side * height * (1.0 if test.turn % m == j else _ASIDE)
        u[j] = min(max(u[j], test.low[j]), test.high[j])
        spent &= height > max(up, down) + test.stair[j]
    if spent and test.left == 0:
        # A dead actuator may come to life, so no end of the range is kept for ever.
        begin(test, u, math.inf, test.wait, min(2 * test.wait, LONGEST_WAIT))
