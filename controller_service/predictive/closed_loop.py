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
    # Deviations: of each state's estimate (n,), of the model's error in its next step (n,), and of
    # the inputs' effect over its size.
    noise: Vector
    error: Vector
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
        self.S, (self.origin, self.noise, self.error) = np.zeros(m), np.zeros((3, n))
        self.impulse, self.total = np.zeros((m, LONGEST, width)), np.zeros((m, width))
        self.sequence = np.zeros((depth + 1 + LONGEST) * width)


@kernel
def clear(closed: ClosedLoop, depth: int) -> None:
    """Make room for a model and a law that look back by at most `depth` steps."""
    closed.window, closed.known_steps = (depth + 1) * (closed.m + closed.n), 0
    for k in range(closed.window):
        closed.past[k] = 0.0
        for row in range(len(closed.F)):
            closed.F[row, k] = 0.0


@kernel
def add_term(closed: ClosedLoop, row: int, signal: int, age: int, weight: float) -> None:
    """Let entry `row` of a step depend on entry `signal` of `age` steps before."""
    closed.F[row, closed.window - age * (closed.m + closed.n) + signal - row] += weight


@kernel
def set_past(closed: ClosedLoop, signal: int, age: int, value: float) -> None:
    closed.past[closed.window - age * (closed.m + closed.n) + signal] = value


@kernel
def from_past(closed: ClosedLoop, a: int) -> float:
    """What the past contributes to the law's first input a."""
    value = 0.0
    for k in range(closed.window - a):
        value += closed.F[a, k] * closed.past[a + k]
    return value


@kernel
def simulate(closed: ClosedLoop, out: Array, steps: int, with_past: float) -> None:
    """Turn `out` (steps, m + n) from the drive into the response. `with_past` is 1, or 0 to leave
    out the past and the constants."""
    s, F, window, width = closed.sequence, closed.F, closed.window, closed.m + closed.n
    for k in range(window):
        s[k] = with_past * closed.past[k]
    first = 0
    for t in range(steps):
        for row in range(width):
            value = out[t, row] + with_past * closed.constant[row]
            for k in range(window):
                value += F[row, k] * s[first + k]
            s[first + window] = out[t, row] = value
            first += 1


@kernel
def drive_with_loads(closed: ClosedLoop, out: Array) -> None:
    """Clear `out` to the horizon, but for the known loads."""
    for t in range(closed.horizon):
        for row in range(closed.m + closed.n):
            known = t < closed.known_steps and row >= closed.m
            out[t, row] = closed.known[t, row - closed.m] if known else 0.0


@kernel
def find_impulses(closed: ClosedLoop) -> bool:
    """Fill `impulse` and `total`, and choose the horizon. False if the law does not stabilise."""
    closed.horizon, tail = SHORTEST // 2, 1.0
    while closed.horizon < LONGEST and _DIED_DOWN < tail < math.inf:
        closed.horizon, tail = 2 * closed.horizon, 0.0
        for a in range(closed.m):
            share = _find_impulse(closed, a)
            tail = max(tail, share) if math.isfinite(share) else math.inf
    return tail < _GROWING


@kernel
def _find_impulse(closed: ClosedLoop, a: int) -> float:
    """Returns the share of the states' squares that falls in the horizon's last quarter."""
    h, steps, width = closed.impulse[a], closed.horizon, closed.m + closed.n
    for t in range(steps):
        for row in range(width):
            h[t, row] = 0.0
    h[0, a], squares, late = 1.0, 0.0, 0.0
    simulate(closed, h, steps, 0.0)
    for row in range(width):
        total = 0.0
        for t in range(steps):
            total += h[t, row]
            square = h[t, row] ** 2 * (row >= closed.m)
            squares += square
            late += square * (4 * t >= 3 * steps)
        closed.total[a, row] = total
    return late / squares if squares != 0.0 else 0.0
