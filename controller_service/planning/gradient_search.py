"""The optimistic model by Frank–Wolfe steps on the confidence ellipsoid.

The cost is J(Θ) = tr(P(Θ) X₀), for the present error and some ticks of noise in X₀. With
F = A + BK and X = Σₜ Fᵗ X₀ Fᵗᵀ, its gradient in [A B] is 2 P F X [I Kᵀ]: one Lyapunov solve.
"""

import math

from controller_service.estimation.regressor import Layout
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.randomness import Generator, uniform
from controller_service.numerics.workspace import Matrix, Vector, Workspace
from controller_service.planning.plan import DOUBLINGS, TOLERANCE, Plan, load_model, solve_model
from controller_service.planning.riccati import accumulate_covariance, step_back

# The search stops once a step promises less than this share of the cost.
_MIN_GAIN = 2e-3
_MAX_SQUARED_COST = 1e24


class GradientSearch(Workspace):
    """A model is Θ̂ − β · shape · tilt · diag(share), with the tilt (d, n) of unit length in that
    metric. The tilt is what carries over, so a start is warm even after the estimate has moved.
    """

    shape: Matrix
    tilt: Matrix
    trial: Matrix
    gradient: Matrix
    moved: Matrix
    candidate: Matrix
    best: Matrix
    best_P: Matrix
    best_cost: float
    step: float
    done: int
    mirrored: int
    offset: Vector
    X: Matrix
    KX: Matrix
    input_block: Matrix
    input_rows: Matrix
    input_solution: Matrix
    KEPT = ("tilt", "best_P")

    def __init__(self, layout: Layout) -> None:
        n, d, size, inputs = layout.n, layout.d, layout.n, layout.constant - layout.n
        self.shape, self.offset = mx.zeros(d, d), mx.zeros(size)
        self.tilt, self.trial, self.gradient = (mx.zeros(d, n) for _ in range(3))
        self.moved, self.candidate, self.best = (mx.zeros(d, n) for _ in range(3))
        self.X, self.best_P = mx.zeros(size, size), mx.zeros(size, size)
        self.KX, self.input_block = mx.zeros(layout.m, size), mx.zeros(inputs, inputs)
        self.input_rows, self.input_solution = mx.zeros(inputs, d), mx.zeros(inputs, d)


@kernel
def start_search(search: GradientSearch, plan: Plan, generator: Generator) -> None:
    layout = plan.layout
    _shape_set(search, plan)
    for j in range(layout.n):
        search.offset[j] = plan.error[j]
    if not 0.0 < mx.inner(search.tilt, search.tilt) < math.inf:
        # With B̂ = 0 the gradient vanishes, so a first direction has to be guessed.
        mx.clear(search.tilt)
        for j in range(layout.n, layout.constant):
            for i in range(layout.n):
                search.tilt[j, i] = uniform(generator)
    mx.copy(search.trial, search.tilt)
    mx.copy(search.best, plan.theta)
    search.best_cost, search.step, search.done = math.inf, 1.0, 0
    search.mirrored = 0


@kernel
def _shape_set(search: GradientSearch, plan: Plan) -> None:
    """The covariance, narrowed in the directions that do not involve B.

    Hoping that A is kind only excuses doing nothing, and then B is never learned.
    """
    layout, C, rows = plan.layout, plan.C, search.input_rows
    count = layout.constant - layout.n
    for a in range(count):
        mx.copy_vector(rows[a], C[layout.n + a])
        for b in range(count):
            search.input_block[a, b] = C[layout.n + a, layout.n + b]
        search.input_block[a, a] *= 1.0 + 1e-9
    mx.copy(search.input_solution, rows)
    mx.solve(search.input_block, search.input_solution, count)
    mx.multiply_transposed(search.shape, rows, search.input_solution)
    rest = plan.temperament.A_optimism**2
    mx.scale(search.shape, 1.0 - rest, search.shape)
    mx.add(search.shape, rest, C)


@kernel
def try_model(search: GradientSearch, plan: Plan) -> None:
    """Score the trial tilt, keep it if it is the best so far, and choose the next."""
    radius = plan.temperament.optimism
    _tilted_model(search, plan, search.candidate)
    against = 0.0
    for j in range(plan.layout.n, plan.layout.constant):
        against += mx.dot(search.moved[j], plan.theta[j])
    stable = solve_model(plan, search.candidate, plan.discount)
    X = search.X
    mx.clear(X)
    mx.add_outer(X, 1.0, search.offset, search.offset)
    for i in range(plan.layout.n):
        X[i, i] += plan.temperament.noise_ticks * plan.noise * plan.share[i]
    cost = mx.inner(plan.lq.P, X)
    if stable and 0.0 <= cost < search.best_cost:
        search.best_cost = cost
        mx.copy(search.best, search.candidate)
        mx.scale(search.best_P, plan.discount, plan.lq.P)
        mx.copy(search.tilt, search.trial)
        _find_gradient(search, plan)
        slope = _normalise(search, plan, search.gradient)
        promise = 2.0 * radius * slope * (1.0 - mx.inner(search.moved, search.tilt))
        search.done = not promise > _MIN_GAIN * cost
    elif search.best_cost == math.inf:
        # Nothing stabilisable yet: try the other side, and a fresh guess on the next tick.
        mx.scale(search.trial, -1.0, search.trial)
        mx.clear(search.tilt)
        return
    else:
        search.step *= 0.35 if search.mirrored != 1 else 1.0
    if against > 0.0 and not search.mirrored:
        # The cost has a ridge where B vanishes, which no step along the gradient would cross.
        mx.scale(search.trial, -1.0, search.tilt)
        search.mirrored, search.done = 1, 0
        return
    search.mirrored = 2
    mx.scale(search.trial, 1.0 - search.step, search.tilt)
    mx.add(search.trial, search.step, search.gradient)


@kernel
def carry_on(search: GradientSearch, plan: Plan) -> bool:
    """With no time for a search, keep the last tilt and move its P on by one Riccati step."""
    _tilted_model(search, plan, search.best)
    load_model(plan, search.best)
    mx.copy(plan.lq.P, search.best_P)
    step_back(plan.lq)
    bounded = mx.inner(plan.lq.P, plan.lq.P) < _MAX_SQUARED_COST
    mx.scale(search.best_P, plan.discount, plan.lq.P if bounded else plan.lq.Q)
    return bounded


@kernel
def _tilted_model(search: GradientSearch, plan: Plan, out: Matrix) -> None:
    mx.copy(out, plan.theta)
    if _normalise(search, plan, search.trial) > 0.0:
        mx.add(out, -plan.temperament.optimism, search.moved)


@kernel
def _normalise(search: GradientSearch, plan: Plan, tilt: Matrix) -> float:
    """Scale `tilt` to unit length, and set `moved` to its change of Θ. Returns its old length."""
    moved = search.moved
    mx.multiply(moved, search.shape, tilt)
    for j in range(plan.layout.d):
        for i in range(plan.layout.n):
            moved[j, i] *= plan.share[i]
    squared = mx.inner(moved, tilt)
    if not 0.0 < squared < math.inf:
        return 0.0
    length = math.sqrt(squared)
    mx.scale(tilt, 1.0 / length, tilt)
    mx.scale(moved, 1.0 / length, moved)
    return length


@kernel
def _find_gradient(search: GradientSearch, plan: Plan) -> None:
    """Half of ∂J/∂Θ, for the model in the regulator and X₀ in `X`."""
    layout, lq, X, gradient = plan.layout, plan.lq, search.X, search.gradient
    accumulate_covariance(lq, X, DOUBLINGS, TOLERANCE)
    PF = lq.squares[0]
    mx.multiply(PF, lq.P, lq.closed_loop)
    mx.multiply(search.KX, lq.K, X)
    for i in range(layout.n):
        for j in range(layout.n):
            gradient[j, i] = mx.dot(PF[i], X[j])
        for j in range(layout.m):
            gradient[layout.n + j, i] = mx.dot(PF[i], search.KX[j])
