"""The optimistic model by Frank–Wolfe steps on the confidence ellipsoid.

The cost is J(Θ) = tr(P(Θ) X₀), for the present error and N ticks of noise in X₀. With
F = A + BK and X = Σₜ Fᵗ X₀ Fᵗᵀ, its gradient in [A B] is 2 P F X [I Kᵀ]: one Lyapunov solve.
"""

import math

from controller_service.adaptive.state.layout import Layout
from controller_service.adaptive.state.plan import (
    DOUBLINGS,
    TOLERANCE,
    Plan,
    load_model,
    solve_model,
)
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.randomness import Generator, uniform
from controller_service.numerics.workspace import Matrix, Workspace
from controller_service.planning.riccati import accumulate_covariance, step_back

# A P beyond this has diverged.
_MAX_SQUARED_COST = 1e24
# Whether the opposite shift has been tried on this tick.
_NOT_YET, _TRYING, _PAST = range(3)


class GradientSearch(Workspace):
    """A model is Θ̂ − radius · C · shift · diag(share), with the shift (d, n) of unit length in that
    metric. The shift is what carries over, so a start is warm even after the estimate has moved.
    """

    # The user's factor on the radius.
    optimism: float
    radius: float
    shift: Matrix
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
    X: Matrix
    KX: Matrix
    KEPT = ("shift", "best_P")

    def __init__(self, layout: Layout, optimism: float) -> None:
        n, m, d, size = layout.n, layout.m, layout.d, layout.now
        self.optimism = optimism
        self.shift, self.trial, self.gradient = (mx.zeros(d, n) for _ in range(3))
        self.moved, self.candidate, self.best = (mx.zeros(d, n) for _ in range(3))
        self.X, self.best_P = mx.zeros(size, size), mx.zeros(size, size)
        self.KX = mx.zeros(m, size)


@kernel
def start_search(search: GradientSearch, plan: Plan, samples: int, generator: Generator) -> None:
    """The radius grows from β to 2β as the memory fills.

    A wide set makes for wild first inputs. But later a narrow one may hold only models with a mode
    that barely responds, whose regulator keeps the state far out.
    """
    filled = min(samples / plan.tunables.memory, 1.0)
    search.radius = search.optimism * plan.tunables.radius * (1.0 + filled)
    if not 0.0 < mx.inner(search.shift, search.shift) < math.inf:
        # With B̂ = 0 the gradient vanishes, so a first direction has to be guessed.
        mx.clear(search.shift)
        for j in range(plan.layout.inputs, plan.layout.loads):
            for i in range(plan.n):
                search.shift[j, i] = uniform(generator)
    mx.copy(search.trial, search.shift)
    mx.copy(search.best, plan.theta)
    search.best_cost, search.step, search.done = math.inf, 1.0, 0
    search.mirrored = _NOT_YET


@kernel
def try_model(search: GradientSearch, plan: Plan) -> None:
    """Score the trial shift, keep it if it is the best so far, and choose the next."""
    _shifted_model(search, plan, search.candidate)
    against = 0.0
    for j in range(plan.layout.inputs, plan.layout.loads):
        against += mx.dot(search.moved[j], plan.theta[j])
    stable = solve_model(plan, search.candidate, plan.discount)
    X = search.X
    mx.clear(X)
    mx.add_outer(X, 1.0, plan.error, plan.error)
    for i in range(plan.n):
        for row in range(i, plan.layout.inputs, plan.n):
            for column in range(i, plan.layout.inputs, plan.n):
                X[row, column] += plan.tunables.memory * plan.noise * plan.share[i]
    cost = mx.inner(plan.lq.P, X)
    if stable and 0.0 <= cost < search.best_cost:
        search.best_cost = cost
        mx.copy(search.best, search.candidate)
        mx.scale(search.best_P, plan.discount, plan.lq.P)
        mx.copy(search.shift, search.trial)
        _find_gradient(search, plan)
        slope = _normalise(search, plan, search.gradient)
        promise = 2.0 * search.radius * slope * (1.0 - mx.inner(search.moved, search.shift))
        search.done = not promise > TOLERANCE * cost
    elif search.best_cost == math.inf:
        # Nothing stabilisable yet: try the other side, and a fresh guess on the next tick.
        mx.scale(search.trial, -1.0, search.trial)
        mx.clear(search.shift)
        return
    elif search.mirrored != _TRYING:
        search.step /= 2.0
    if against > 0.0 and search.mirrored == _NOT_YET:
        # The cost has a ridge where B vanishes, which no step along the gradient would cross.
        mx.scale(search.trial, -1.0, search.shift)
        search.mirrored, search.done = _TRYING, 0
        return
    search.mirrored = _PAST
    mx.scale(search.trial, 1.0 - search.step, search.shift)
    mx.add(search.trial, search.step, search.gradient)


@kernel
def carry_on(search: GradientSearch, plan: Plan) -> bool:
    """With no time for a search, keep the last shift and move its P on by one Riccati step."""
    _shifted_model(search, plan, search.best)
    load_model(plan, search.best)
    mx.copy(plan.lq.P, search.best_P)
    step_back(plan.lq)
    bounded = mx.inner(plan.lq.P, plan.lq.P) < _MAX_SQUARED_COST
    mx.scale(search.best_P, plan.discount, plan.lq.P if bounded else plan.lq.Q)
    return bounded


@kernel
def _shifted_model(search: GradientSearch, plan: Plan, out: Matrix) -> None:
    mx.copy(out, plan.theta)
    if _normalise(search, plan, search.trial) > 0.0:
        mx.add(out, -search.radius, search.moved)


@kernel
def _normalise(search: GradientSearch, plan: Plan, shift: Matrix) -> float:
    """Scale `shift` to unit length, and set `moved` to its change of Θ. Returns its old length."""
    moved = search.moved
    mx.multiply(moved, plan.C, shift)
    for j in range(plan.layout.d):
        for i in range(plan.n):
            moved[j, i] *= plan.share[i]
    squared = mx.inner(moved, shift)
    if not 0.0 < squared < math.inf:
        return 0.0
    length = math.sqrt(squared)
    mx.scale(shift, 1.0 / length, shift)
    mx.scale(moved, 1.0 / length, moved)
    return length


@kernel
def _find_gradient(search: GradientSearch, plan: Plan) -> None:
    """Half of ∂J/∂Θ, for the model in the regulator and X₀ in `X`."""
    lq, X, gradient = plan.lq, search.X, search.gradient
    accumulate_covariance(lq, X, DOUBLINGS, TOLERANCE)
    PF = lq.squares[0]
    mx.multiply(PF, lq.P, lq.closed_loop)
    mx.multiply(search.KX, lq.K, X)
    mx.clear(gradient)
    for row in range(plan.layout.inputs):
        i = row if row < plan.n else row - plan.n
        for j in range(lq.n):
            gradient[j, i] += mx.dot(PF[row], X[j])
        for j in range(plan.m):
            gradient[lq.n + j, i] += mx.dot(PF[row], search.KX[j])
