"""The input of a step test: a staircase that waits ever longer at each stair."""

import numpy as np

from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace
from protocol.arrays import Array

# The wait doubles up to this many ticks. Half the range is then reached after 600 ticks and all of
# it after 2,000, which outlasts the longest dead time that is catered for.
LONGEST_WAIT = 128
# While one input takes a stair, the others fall back to this share of it, to tell them apart.
_ASIDE = 0.3
# An error that has grown by this many scales, and then by twice as many, cuts the wait short.
_FIRST_GROWTH = 0.5
# Where the way to go is in doubt, the height doubles only from this growth on, and to these stairs.
_ALARMING_GROWTH, _HURRIED_STAIRS = 2.0, 10.0
# It is in doubt too if the pause is this long, since a slow plant may first move the wrong way.
_PROMPT_TICKS = 16
# A plant that sinks from its set-point is caught by a proportional law, in stairs per scale.
_CATCHING_GAIN, _CATCHING_STAIRS = 25.0, 15.0


class Staircase(Workspace):
    """Scaled inputs (m,): it began at `base`, and has gone `stairs` times `stair` to `side`."""

    stair: Vector
    low: Vector
    high: Vector
    base: Vector
    side: Vector
    stairs: float
    turn: int
    # Ticks: since it began, that this stair lasts, left of those, and the most that one may last.
    ticks: int
    wait: int
    left: int
    longest: int
    # Whether the only way that the inputs can go is the one that most plants need, and whether
    # the plant has drifted away from its set-point by itself.
    natural: int
    drifted: int
    # The error at first, the growth that is acted on next, and the ticks to pause after that.
    first_error: float
    growth: float
    pause: int
    paused_until: int
    KEPT = (
        *("base", "side", "stairs", "turn", "ticks", "wait", "left", "longest", "natural"),
        *("drifted", "first_error", "growth", "pause", "paused_until"),
    )

    def __init__(self, low: Array, high: Array) -> None:
        self.low, self.high = low, high
        self.stair, self.base, self.side = np.zeros((3, len(low)))


@kernel
def begin(stairs: Staircase, applied: Array, error: float, wait: int, longest: int) -> None:
    """Start from the `applied` input, towards `side`."""
    for j in range(len(stairs.base)):
        stairs.base[j] = applied[j]
    stairs.stairs, stairs.wait, stairs.left, stairs.longest = 1.0, wait, wait, longest
    stairs.ticks = stairs.paused_until = stairs.drifted = 0
    stairs.first_error, stairs.growth = error, _FIRST_GROWTH
    stairs.natural = is_one_sided(stairs)
    for j in range(len(stairs.base)):
        stairs.natural &= _room(stairs, j, stairs.side[j]) > _room(stairs, j, -stairs.side[j])


@kernel
def is_one_sided(stairs: Staircase) -> bool:
    """Whether some input began at a limit, as one does that has just been switched on."""
    one_sided = False
    for j in range(len(stairs.base)):
        one_sided |= min(_room(stairs, j, 1.0), _room(stairs, j, -1.0)) < stairs.stair[j]
    return one_sided


@kernel
def _room(stairs: Staircase, j: int, side: float) -> float:
    return stairs.high[j] - stairs.base[j] if side > 0.0 else stairs.base[j] - stairs.low[j]


@kernel
def climb(stairs: Staircase, error: float, hurry: bool, u: Array) -> None:
    """Set u for this tick, given the size of the error. With `hurry` it does not wait."""
    stairs.ticks += 1
    if error > stairs.first_error + stairs.growth and stairs.ticks >= stairs.paused_until:
        _turn_round(stairs)
    elif stairs.left == 0 or hurry:
        stairs.stairs, stairs.turn = stairs.stairs + 1.0, stairs.turn + 1
        stairs.left = stairs.wait = max(stairs.wait, min(2 * stairs.wait, stairs.longest))
    stairs.left -= 1
    if stairs.natural and stairs.drifted:
        stairs.stairs = max(stairs.stairs, min(_CATCHING_GAIN * error, _CATCHING_STAIRS))
    m, spent = len(stairs.base), True
    for j in range(m):
        height, side = stairs.stairs * stairs.stair[j], stairs.side[j]
        room, behind = _room(stairs, j, side), _room(stairs, j, -side)
        if room < min(height, 0.5 * behind):
            side = -side
        u[j] = stairs.base[j] + side * height * (1.0 if stairs.turn % m == j else _ASIDE)
        u[j] = min(max(u[j], stairs.low[j]), stairs.high[j])
        spent &= height > max(room, behind) + stairs.stair[j]
    if spent and stairs.left == 0:
        # A dead actuator may come to life, so no end of the range is kept for ever.
        begin(
            stairs,
            u,
            stairs.first_error + stairs.growth,
            stairs.wait,
            min(2 * stairs.wait, LONGEST_WAIT),
        )


@kernel
def _turn_round(stairs: Staircase) -> None:
    """The plant is running away, or is being driven the wrong way."""
    if stairs.growth == _FIRST_GROWTH:
        # A plant that took long to move will take long to answer this too.
        stairs.pause = stairs.ticks // 2
    if (stairs.natural and stairs.pause < _PROMPT_TICKS) or stairs.growth >= _ALARMING_GROWTH:
        stairs.stairs = max(stairs.stairs, min(2.0 * stairs.stairs, _HURRIED_STAIRS))
    stairs.growth, stairs.left, stairs.turn = 2.0 * stairs.growth, stairs.wait, stairs.turn + 1
    stairs.paused_until = stairs.ticks + stairs.pause
    for j in range(len(stairs.base)):
        stairs.side[j] = -stairs.side[j]
