"""Turning a set-point into the nearest steady state that the inputs can hold."""

import math

from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Matrix, Vector, Workspace
from controller_service.planning.riccati import Regulator

# Picks the smallest input where several hold the same state, at no visible error.
_INPUT_WEIGHT = 1e-10
_BOUND_STIFFNESS = 1e7
# A resting point this much worse than the present state comes of a nearly singular model.
_MAX_COST_RATIO = 25.0


class SteadyState(Workspace):
    """For the error e′ = A e + B u + drift under u = K e + push, find the push (m,) that minimises

        eᵀQe + (u − anchor)ᵀ damping (u − anchor)   at rest, with low ≤ u ≤ high.

    The closed loop has one resting point for each push even where the plant integrates, which is
    why the push is the unknown. `error` (n,) and `u` (m,) are that point.
    """

    drift: Vector
    low: Vector
    high: Vector
    damping: Matrix
    anchor: Vector
    push: Vector
    error: Vector
    u: Vector
    # Maps of [push, 1]: to the resting error, and to the resting input.
    to_error: Matrix
    to_input: Matrix
    weighted_error: Matrix
    weighted_input: Matrix
    cost: Matrix
    system: Matrix
    solution: Matrix
    point: Vector
    pinned: Vector
    # Without bounds: the push, the resting error, and the feedback on the present error.
    free_push: Vector
    free_error: Vector
    free_input: Vector

    def __init__(self, n: int, m: int) -> None:
        self.drift, self.error, self.free_error = (mx.zeros(n) for _ in range(3))
        self.point = mx.zeros(m + 1)
        self.low, self.high, self.anchor, self.free_input = (mx.zeros(m) for _ in range(4))
        self.push, self.free_push, self.u, self.pinned = (mx.zeros(m) for _ in range(4))
        self.damping, self.solution = mx.zeros(m, m), mx.zeros(m + 1, 1)
        self.to_error, self.weighted_error = mx.zeros(n, m + 1), mx.zeros(n, m + 1)
        self.to_input, self.weighted_input = mx.zeros(m, m + 1), mx.zeros(m, m + 1)
        self.cost, self.system = mx.zeros(m + 1, m + 1), mx.zeros(m + 1, m + 1)


@kernel
def find_steady_state(rest: SteadyState, lq: Regulator, error: Vector) -> None:
    """Fill in `push`, `error` and `u`, given the present error. With no resting point, u stays."""
    m, zero_is_allowed = lq.m, True
    for j in range(m):
        zero_is_allowed &= rest.low[j] <= 0.0 <= rest.high[j]
    if zero_is_allowed and mx.dot(rest.drift, rest.drift) == 0.0:
        _rest_at_zero(rest)
        return
    _resting_maps(rest, lq)
    _resting_cost(rest, lq)
    for j in range(m):
        rest.pinned[j] = 0.0
    # An active-set method: each pass pins one input to its bound, or frees one.
    for done in range(2 * m + 1):
        _minimise(rest, m)
        if done == 0:
            mx.copy_vector(rest.free_push, rest.push)
            mx.copy_vector(rest.free_error, rest.error)
            mx.apply(rest.free_input, lq.K, error)
            if _pressing_elsewhere(rest, m):
                break
        if not _revise_pins(rest, lq):
            break
    # While the state is nearer the set-point than it can stay, it is not hurried away from it.
    now, resting = mx.quadratic(lq.Q, error), mx.quadratic(lq.Q, rest.error)
    if now < 0.8 * resting:
        for j in range(m):
            rest.push[j] += (1.0 - now / (0.8 * resting)) * (rest.free_push[j] - rest.push[j])
        resting = mx.quadratic(lq.Q, rest.free_error)
    if not (resting < _MAX_COST_RATIO * (1.0 + now) and math.isfinite(mx.dot(rest.u, rest.u))):
        _rest_at_zero(rest)
        mx.copy_vector(rest.push, rest.anchor)
        mx.copy_vector(rest.u, rest.anchor)


@kernel
def _rest_at_zero(rest: SteadyState) -> None:
    for i in range(len(rest.error)):
        rest.error[i] = 0.0
    for j in range(len(rest.u)):
        rest.u[j] = rest.push[j] = 0.0


@kernel
def _resting_maps(rest: SteadyState, lq: Regulator) -> None:
    """to_error = (I − A − BK)⁻¹[B, drift] and to_input = K to_error + [I, 0]."""
    system = lq.squares[0]
    mx.scale(system, -1.0, lq.closed_loop)
    mx.clear(rest.to_error)
    for i in range(lq.n):
        system[i, i] += 1.0
        for j in range(lq.m):
            rest.to_error[i, j] = lq.B[i, j]
        rest.to_error[i, lq.m] = rest.drift[i]
    mx.solve(system, rest.to_error, lq.n)
    mx.multiply(rest.to_input, lq.K, rest.to_error)
    for j in range(lq.m):
        rest.to_input[j, j] += 1.0


@kernel
def _resting_cost(rest: SteadyState, lq: Regulator) -> None:
    """The objective, as a quadratic form in [push, 1]."""
    mx.multiply(rest.weighted_error, lq.Q, rest.to_error)
    mx.multiply_transposed(rest.cost, rest.to_error, rest.weighted_error)
    mx.copy(lq.input_square, rest.damping)
    mx.add(lq.input_square, _INPUT_WEIGHT, lq.R)
    mx.multiply(rest.weighted_input, lq.input_square, rest.to_input)
    for j in range(lq.m):
        rest.weighted_input[j, lq.m] -= mx.dot(rest.damping[j], rest.anchor)
    mx.multiply_transposed(rest.system, rest.to_input, rest.weighted_input)
    mx.add(rest.cost, 1.0, rest.system)


@kernel
def _minimise(rest: SteadyState, m: int) -> None:
    system, solution, point = rest.system, rest.solution, rest.point
    mx.copy(system, rest.cost)
    for j in range(m):
        if rest.pinned[j] != 0.0:
            mx.copy_vector(point, rest.to_input[j])
            point[m] -= rest.high[j] if rest.pinned[j] > 0.0 else rest.low[j]
            mx.add_outer(system, _BOUND_STIFFNESS * rest.cost[j, j], point, point)
    mx.clear(solution)
    for j in range(m):
        solution[j, 0] = -system[j, m]
    mx.solve(system, solution, m)
    for j in range(len(point)):
        point[j] = solution[j, 0] if j < m else 1.0 if j == m else 0.0
    for j in range(m):
        rest.push[j] = point[j]
    mx.apply(rest.error, rest.to_error, point)
    mx.apply(rest.u, rest.to_input, point)


@kernel
def _revise_pins(rest: SteadyState, lq: Regulator) -> bool:
    """Free an input that pulls inwards, else pin the one farthest out. False when none does."""
    farthest, excess = -1, 0.0
    for j in range(lq.m):
        beyond = max(rest.u[j] - rest.high[j], rest.low[j] - rest.u[j]) * math.sqrt(lq.R[j, j])
        if rest.pinned[j] != 0.0:
            if beyond < 0.0:
                rest.pinned[j] = 0.0
                return True
        elif beyond > excess:
            farthest, excess = j, beyond
    if farthest >= 0:
        rest.pinned[farthest] = 1.0 if rest.u[farthest] > rest.high[farthest] else -1.0
    return farthest >= 0


@kernel
def _pressing_elsewhere(rest: SteadyState, m: int) -> bool:
    """Whether an input would rest beyond one bound, but is now wanted beyond the other.

    Then the set-point is still far, and only the model's extrapolation says that it cannot be held.
    """
    for j in range(m):
        resting, wanted = rest.u[j], rest.free_input[j] + rest.free_push[j]
        if min(resting, wanted) < rest.low[j] and max(resting, wanted) > rest.high[j]:
            return True
    return False
