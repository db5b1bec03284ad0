"""The nudges c(t) that meet what is known to be coming: set-points, and loads under way.

With h the closed loop's response to a nudge and h̄ its sum, set-points δr(t) away from the present
one call for

    c(t) = (h̄ᵀQ h̄)⁻¹ Σₖ h(k)ᵀQ δr(t + k).

That filter is the loop's own response run backwards, so together they follow a ramp without lag.
"""

import numpy as np

from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Matrix, Vector, Workspace
from controller_service.predictive.closed_loop import (
    LONGEST,
    ClosedLoop,
    drive_with_loads,
    simulate,
)
from protocol.arrays import Array

# The coming set-points are reduced to so many, evenly spaced.
POINTS = 64
# Settles the nudges of inputs that have the same effect, as a share of that effect.
_RIDGE = 1e-9


class Anticipation(Workspace):
    """Row k of `points` is the scaled δr of k · spacing ticks from now. The last of them holds."""

    points: Matrix
    count: int
    spacing: int
    closed: ClosedLoop
    # Q δr at each step, and the response to the loads under way.
    weighted: Matrix
    response: Matrix
    change: Vector
    system: Matrix
    solution: Matrix

    def __init__(self, closed: ClosedLoop, most_nudges: int) -> None:
        n, m = closed.n, closed.m
        self.closed, self.points, self.change = closed, np.zeros((POINTS + 1, n)), mx.zeros(n)
        self.weighted, self.response = np.zeros((LONGEST, n)), np.zeros((LONGEST, m + n))
        self.system, self.solution = mx.zeros(m, m), mx.zeros(m, most_nudges)


@kernel
def meet_set_points(ahead: Anticipation, times: Array, nudges: Array) -> None:
    """Add c(times[k]) to nudges[k] (m,)."""
    closed, n, m = ahead.closed, ahead.closed.n, ahead.closed.m
    _weigh_set_points(ahead)
    mx.clear(ahead.solution)
    mx.clear(ahead.system)
    for a in range(m):
        h = closed.impulse[a]
        for k in range(len(times)):
            pull = 0.0
            for t in range(closed.horizon):
                later = min(int(times[k]) + t, closed.horizon - 1)
                for i in range(n):
                    pull += h[t, m + i] * ahead.weighted[later, i]
            ahead.solution[a, k] = pull
        for b in range(m):
            for i in range(n):
                for j in range(n):
                    ahead.system[a, b] += (
                        closed.total[a, m + i] * closed.Q[i, j] * closed.total[b, m + j]
                    )
        ahead.system[a, a] += _RIDGE * (ahead.system[a, a] + _RIDGE)
    mx.solve(ahead.system, ahead.solution, m)
    for k in range(len(times)):
        for a in range(m):
            nudges[k, a] += ahead.solution[a, k]


@kernel
def _weigh_set_points(ahead: Anticipation) -> None:
    closed, last = ahead.closed, ahead.count - 1
    for t in range(closed.horizon):
        # A step's reading is the mean over its ticks, which lie about this far ahead.
        ticks = max(t * closed.stride + 0.5 * (closed.stride + 1) - closed.elapsed, 0.0)
        place = min(ticks / ahead.spacing, float(last))
        before = min(int(place), last - 1)
        for i in range(closed.n):
            first, second = ahead.points[before, i], ahead.points[before + 1, i]
            ahead.change[i] = first + (place - before) * (second - first)
        for i in range(closed.n):
            ahead.weighted[t, i] = mx.dot(closed.Q[i], ahead.change)


@kernel
def meet_loads(ahead: Anticipation, nudge: Array) -> None:
    """The law takes the present loads to have arrived. Add to `nudge` (m,) the c(0) = −H⁻¹g that
    allows for those still on their way, where g is the slope that they give the law's cost."""
    closed, y, n, m = ahead.closed, ahead.response, ahead.closed.n, ahead.closed.m
    drive_with_loads(closed, y)
    simulate(closed, y, closed.horizon, 0.0)
    mx.clear(ahead.solution)
    for a in range(m):
        h, slope = closed.impulse[a], 0.0
        for t in range(closed.horizon):
            for i in range(n):
                for j in range(n):
                    slope += h[t, m + i] * closed.Q[i, j] * y[t, m + j]
            for i in range(m):
                for j in range(m):
                    slope += h[t, i] * closed.R[i, j] * y[t, j]
                h_before, y_before = (h[t - 1, i], y[t - 1, i]) if t else (0.0, 0.0)
                slope += (h[t, i] - h_before) * closed.S[i] * (y[t, i] - y_before)
        ahead.solution[a, 0] = -slope
    mx.copy(ahead.system, closed.H)
    mx.solve(ahead.system, ahead.solution, m)
    for a in range(m):
        nudge[a] += ahead.solution[a, 0]
