"""The steady state of a lag model that lies nearest to the set-point."""

from controller_service.adaptive.lag.model import LagModel
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Matrix, Vector, Workspace
from protocol.arrays import Array

# Shares of R: the weight of leaving the present input, which keeps a weak input from being sent
# far, and the weight of the input itself, which decides between inputs that have the same effect.
_STAY, _ECONOMY = 0.01, 1e-4
# Stands in for the missing steady state of an integrator.
_INTEGRATOR, _TINY = 1e-8, 1e-20


class Target(Workspace):
    """At rest D x = E u + c, with D = I − ΣA and E = ΣB. For the mismatch v = E u + c − D x_ref,
    the nearest x is x_ref + Q⁻¹DᵀW v at the cost vᵀW v, where W = (D Q⁻¹Dᵀ)⁻¹.
    """

    model: LagModel
    D: Matrix
    E: Matrix
    W: Matrix
    to_error: Matrix
    curvature: Matrix
    inverse: Matrix
    x: Vector
    u: Vector
    mismatch: Vector
    weighted: Vector
    pull: Vector
    square: Matrix
    input_square: Matrix
    KEPT = ("D", "E", "W", "to_error", "curvature", "inverse")

    def __init__(self, model: LagModel) -> None:
        self.model, n, m = model, model.n, model.m
        self.D, self.W, self.to_error, self.square = (mx.zeros(n, n) for _ in range(4))
        self.curvature, self.inverse, self.input_square = (mx.zeros(m, m) for _ in range(3))
        self.x, self.mismatch, self.weighted = (mx.zeros(n) for _ in range(3))
        self.E, self.u, self.pull = mx.zeros(n, m), mx.zeros(m), mx.zeros(m)


@kernel
def prepare(target: Target, Q: Array, R: Array) -> None:
    model, D, E, n, m = target.model, target.D, target.E, target.model.n, target.model.m
    for i in range(n):
        for j in range(n):
            D[i, j] = 1.0 if i == j else 0.0
            for k in range(model.order):
                D[i, j] -= model.A[k, i, j]
        for j in range(m):
            E[i, j] = 0.0
            for k in range(model.taps):
                E[i, j] += model.B[k, i, j]
    mx.transpose(target.to_error, D)
    mx.copy(target.square, Q)
    mx.solve(target.square, target.to_error, n)
    mx.multiply(target.square, D, target.to_error)
    for i in range(n):
        target.square[i, i] += _INTEGRATOR * (target.square[i, i] + mx.dot(E[i], E[i]) + _TINY)
    _invert(target.W, target.square, n)
    mx.scale(target.curvature, _STAY, R)
    for a in range(m):
        for b in range(m):
            for i in range(n):
                for j in range(n):
                    target.curvature[a, b] += E[i, a] * target.W[i, j] * E[j, b]
    mx.copy(target.input_square, target.curvature)
    _invert(target.inverse, target.input_square, m)


@kernel
def _invert(out: Array, M: Array, size: int) -> None:
    mx.clear(out)
    for i in range(size):
        out[i, i] = 1.0
    mx.solve(M, out, size)


@kernel
def aim(target: Target, load: Array, reference: Array, R: Array, present: Array) -> None:
    """Set `x` and `u`, without bounds, for the load c (n,) and the present input (m,)."""
    n, m, mismatch, pull = target.model.n, target.model.m, target.mismatch, target.pull
    for i in range(n):
        mismatch[i] = load[i] - mx.dot(target.D[i], reference)
    mx.apply(target.weighted, target.W, mismatch)
    mx.combine_rows(pull, target.weighted, target.E)
    for a in range(m):
        pull[a] = -pull[a]
        for b in range(m):
            pull[a] += (_STAY - _ECONOMY) * R[a, b] * present[b]
    mx.apply(target.u, target.inverse, pull)
    for i in range(n):
        mismatch[i] += mx.dot(target.E[i], target.u)
    mx.apply(target.weighted, target.W, mismatch)
    mx.apply(target.x, target.to_error, target.weighted)
    for i in range(n):
        target.x[i] += reference[i]
