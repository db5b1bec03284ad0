"""A linear model under its law, as one recursion, and its response to a nudge of each input.

All signals lie in one sequence s = [… u(t), x(t), u(t + 1), x(t + 1) …], where u(t) leads up to
x(t) and t = 0 is the step about to be taken. Entry k of a step is

    s[k] = F[k] · (the `window` entries before it) + constant[k] + drive(t)[k],

so the first m rows of F are the law, and the other n the model. A step is a tick, or a block.
"""

import math

import numpy as np

from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Matrix, Stack, Vector, Workspace
from protocol.arrays import Array

# The horizon doubles from the first of these to the second, until the response has died down.
SHORTEST, LONGEST = 64, 256
# It has, once the horizon's last quarter holds less than this share of its squares.
_DIED_DOWN = 1e-4
# A response whose last quarter holds more than this share is growing.
_GROWING = 0.6


class ClosedLoop(Workspace):
    """Scaled signals. Whoever owns the law fills in the fields down to `doubt`."""

    F: Matrix
    constant: Vector
    # s before t = 0, and what known loads add to each state (n,) in the first `known_steps`.
    past: Vector
    known: Matrix
    known_steps: int
    # The law's weights on errors, inputs and moves, and its cost's curvature in a nudge.
    Q: Matrix
    R: Matrix
    S: Vector
    H: Matrix
    # Ticks in a step, and how many of the first have gone by.
    stride: int
    elapsed: int
    # Where x = 0 lies in the rig's units, over the unit.
    origin: Vector
    # The deviation (n,) of each state's estimate, and of the inputs' effect over its size.
    noise: Vector
    doubt: float

    n: int
    m: int
    window: int
    horizon: int
    # Per input, the response (steps, m + n) to a nudge of 1 at t = 0, and its sum over the horizon.
    impulse: Stack
    total: Matrix
    sequence: Vector

    def __init__(self, n: int, m: int, depth: int) -> None:
        self.n, self.m, width = n, m, m + n
        self.F, self.past = np.zeros((width, (depth + 1) * width)), np.zeros((depth + 1) * width)
        self.constant, self.known = np.zeros(width), np.zeros((depth, n))
        self.Q, self.R, self.H = mx.zeros(n, n), mx.zeros(m, m), mx.zeros(m, m)
        self.S, (self.origin, self.noise) = np.zeros(m), np.zeros((2, n))
        self.impulse, self.total = np.zeros((m, LONGEST, width)), np.zeros((m, width))
        self.sequence = np.zeros((depth + 1 + LONGEST) * width)


@kernel
def clear(loop: ClosedLoop, depth: int) -> None:
    """Make room for a model and a law that look back by at most `depth` steps."""
    loop.window, loop.known_steps = (depth + 1) * (loop.m + loop.n), 0
    for k in range(loop.window):
        loop.past[k] = 0.0
        for row in range(len(loop.F)):
            loop.F[row, k] = 0.0


@kernel
def add_term(loop: ClosedLoop, row: int, signal: int, age: int, weight: float) -> None:
    """Let entry `row` of a step depend on entry `signal` of `age` steps before."""
    loop.F[row, loop.window - age * (loop.m + loop.n) + signal - row] += weight


@kernel
def set_past(loop: ClosedLoop, signal: int, age: int, value: float) -> None:
    loop.past[loop.window - age * (loop.m + loop.n) + signal] = value


@kernel
def from_past(loop: ClosedLoop, a: int) -> float:
    """What the past contributes to the law's first input a."""
    value = 0.0
    for k in range(loop.window - a):
        value += loop.F[a, k] * loop.past[a + k]
    return value


@kernel
def simulate(loop: ClosedLoop, out: Array, steps: int, with_past: float) -> None:
    """Turn `out` (steps, m + n) from the drive into the response. `with_past` is 1, or 0 to leave
    out the past and the constants."""
    s, F, window, width = loop.sequence, loop.F, loop.window, loop.m + loop.n
    for k in range(window):
        s[k] = with_past * loop.past[k]
    first = 0
    for t in range(steps):
        for row in range(width):
            value = out[t, row] + with_past * loop.constant[row]
            for k in range(window):
                value += F[row, k] * s[first + k]
            s[first + window] = out[t, row] = value
            first += 1


@kernel
def drive_with_loads(loop: ClosedLoop, out: Array) -> None:
    """Clear `out` to the horizon, but for the known loads."""
    for t in range(loop.horizon):
        for row in range(loop.m + loop.n):
            known = t < loop.known_steps and row >= loop.m
            out[t, row] = loop.known[t, row - loop.m] if known else 0.0


@kernel
def find_impulses(loop: ClosedLoop) -> bool:
    """Fill `impulse` and `total`, and choose the horizon. False if the law does not stabilise."""
    loop.horizon, tail = SHORTEST // 2, 1.0
    while loop.horizon < LONGEST and _DIED_DOWN < tail < math.inf:
        loop.horizon, tail = 2 * loop.horizon, 0.0
        for a in range(loop.m):
            share = _find_impulse(loop, a)
            tail = max(tail, share) if math.isfinite(share) else math.inf
    return tail < _GROWING


@kernel
def _find_impulse(loop: ClosedLoop, a: int) -> float:
    """Returns the share of the states' squares that falls in the horizon's last quarter."""
    h, steps, width = loop.impulse[a], loop.horizon, loop.m + loop.n
    for t in range(steps):
        for row in range(width):
            h[t, row] = 0.0
    h[0, a], squares, late = 1.0, 0.0, 0.0
    simulate(loop, h, steps, 0.0)
    for row in range(width):
        total = 0.0
        for t in range(steps):
            total += h[t, row]
            square = h[t, row] ** 2 * (row >= loop.m)
            squares += square
            late += square * (4 * t >= 3 * steps)
        loop.total[a, row] = total
    return late / squares if squares != 0.0 else 0.0
