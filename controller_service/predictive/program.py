"""A quadratic program whose every constraint may give, so that it always has an answer:

    min ½ zᵀH z + ½ Σᵣ wᵣ dist(aᵣᵀz, [lowᵣ, highᵣ])².

Newton's method on the violated rows, with an exact line search. Every step lowers the cost, so it
can be stopped at any time. It starts from the rows that bound on the last tick.
"""

import numpy as np

from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Matrix, Vector, Workspace

_LINE_STEPS = 30
# The line search ends once the slope has fallen to this share.
_FLAT = 1e-6


class Program(Workspace):
    """The caller fills in H (size, size), and the first `rows` of A, low, high and weight."""

    size: int
    rows: int
    H: Matrix
    A: Matrix
    low: Vector
    high: Vector
    weight: Vector
    z: Vector
    # Per row: A z, and 1 or −1 where it lies above or below its bounds.
    value: Vector
    side: Vector
    system: Matrix
    solution: Matrix
    step: Vector
    slope: Vector
    KEPT = ("side",)

    def __init__(self, size: int, most_rows: int) -> None:
        self.size, self.A = size, mx.zeros(most_rows, size)
        self.H, self.system = mx.zeros(size, size), mx.zeros(size, size)
        self.z, self.step, self.solution = mx.zeros(size), mx.zeros(size), mx.zeros(size, 1)
        self.low, self.high, self.weight, self.value, self.side, self.slope = np.zeros(
            (6, most_rows)
        )


@kernel
def rest(program: Program) -> None:
    """z = 0 keeps every bound."""
    for k in range(program.size):
        program.z[k] = 0.0
    for r in range(len(program.side)):
        program.side[r] = program.value[r] = 0.0


@kernel
def solve(program: Program, most_steps: int) -> bool:
    """Returns whether z is the minimum."""
    for k in range(program.size):
        program.z[k] = 0.0
    for r in range(program.rows):
        program.value[r] = 0.0
    for count in range(most_steps):
        _newton_step(program)
        # The first step leaps to the minimum for last tick's rows, which need not be downhill.
        length = _line_search(program) if count else 1.0
        for k in range(program.size):
            program.z[k] += length * program.step[k]
        changed = False
        for r in range(program.rows):
            value = program.value[r] = program.value[r] + length * program.slope[r]
            side = 1.0 if value > program.high[r] else -1.0 if value < program.low[r] else 0.0
            changed |= side != program.side[r]
            program.side[r] = side
        if not changed:
            return True
    return False


@kernel
def _newton_step(program: Program) -> None:
    """`step` leads to the minimum if the rows in `side` stay the violated ones."""
    mx.copy(program.system, program.H)
    mx.clear(program.solution)
    for r in range(program.rows):
        bound = program.high[r] if program.side[r] > 0.0 else program.low[r]
        if program.side[r] != 0.0 and abs(bound) < np.inf:
            a = program.A[r]
            mx.add_outer(program.system, program.weight[r], a, a)
            for k in range(program.size):
                program.solution[k, 0] += program.weight[r] * bound * a[k]
    mx.solve(program.system, program.solution, program.size)
    for k in range(program.size):
        program.step[k] = program.solution[k, 0] - program.z[k]
    for r in range(program.rows):
        program.slope[r] = mx.dot(program.A[r], program.step)


@kernel
def _line_search(program: Program) -> float:
    """The cost's slope along `step` is piecewise linear and rising. Returns its root in (0, 1]."""
    curvature, start = mx.quadratic(program.H, program.step), 0.0
    for k in range(program.size):
        start += program.z[k] * mx.dot(program.H[k], program.step)
    shortest, longest, length, scale = 0.0, 1.0, 1.0, abs(start) + curvature
    for _ in range(_LINE_STEPS):
        slope, bend = start + length * curvature, curvature
        for r in range(program.rows):
            value = program.value[r] + length * program.slope[r]
            excess = max(value - program.high[r], 0.0) + min(value - program.low[r], 0.0)
            if excess != 0.0:
                slope += program.weight[r] * excess * program.slope[r]
                bend += program.weight[r] * program.slope[r] ** 2
        if abs(slope) <= _FLAT * scale or (slope < 0.0 and length == 1.0):
            break
        shortest, longest = (shortest, length) if slope > 0.0 else (length, longest)
        length -= slope / bend
        if not shortest < length < longest:
            length = 0.5 * (shortest + longest)
    return length
