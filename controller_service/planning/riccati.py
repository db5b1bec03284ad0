"""The linear-quadratic regulator of one model, over a finite or an infinite horizon."""

import math

from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.simd import reshaped
from controller_service.numerics.workspace import Matrix, Stack, Workspace
from protocol.arrays import Array

# Beyond this squared norm the next doubling could overflow.
_MAX_SQUARED_NORM = 1e100


class Regulator(Workspace):
    """x′ = A x + B u at cost xᵀQx + uᵀRu, with cost-to-go xᵀPx under u = K x.

    A, Q and P are (n, n), B is (n, m), K is (m, n), and R and H = R + BᵀPB are (m, m).
    """

    n: int
    m: int
    A: Matrix
    B: Matrix
    Q: Matrix
    R: Matrix
    P: Matrix
    K: Matrix
    H: Matrix
    closed_loop: Matrix
    PB: Matrix
    input_square: Matrix
    squares: Stack

    def __init__(self, Q: Array, R: Array) -> None:
        self.n, self.m = n, m = len(Q), len(R)
        self.Q, self.R = mx.pad(Q), mx.pad(R)
        self.A, self.P, self.closed_loop = (mx.zeros(n, n) for _ in range(3))
        self.B, self.PB, self.K = mx.zeros(n, m), mx.zeros(n, m), mx.zeros(m, n)
        self.H, self.input_square = mx.zeros(m, m), mx.zeros(m, m)
        self.squares = mx.zeros(n, n, count=6)


@kernel
def resize(lq: Regulator, n: int, m: int) -> None:
    """Clear the regulator for a model no larger than it was built for. Its work shrinks too."""
    lq.n, lq.m = n, m
    lq.A, lq.Q, lq.P = mx.resized(lq.A, n, n), mx.resized(lq.Q, n, n), mx.resized(lq.P, n, n)
    lq.B, lq.PB, lq.K = mx.resized(lq.B, n, m), mx.resized(lq.PB, n, m), mx.resized(lq.K, m, n)
    lq.R, lq.H = mx.resized(lq.R, m, m), mx.resized(lq.H, m, m)
    lq.closed_loop = mx.resized(lq.closed_loop, n, n)
    lq.input_square = mx.resized(lq.input_square, m, m)
    lq.squares = reshaped(lq.squares, (len(lq.squares), len(lq.A), len(lq.A)))


@kernel
def update_gain(lq: Regulator) -> None:
    """K = −(R + BᵀPB)⁻¹BᵀPA and closed_loop = A + BK, for the next step's P."""
    mx.multiply(lq.PB, lq.P, lq.B)
    mx.multiply_transposed(lq.H, lq.B, lq.PB)
    mx.add(lq.H, 1.0, lq.R)
    mx.multiply_transposed(lq.K, lq.PB, lq.A)
    mx.scale(lq.input_square, -1.0, lq.H)
    mx.solve(lq.input_square, lq.K, lq.m)
    close_loop(lq)


@kernel
def close_loop(lq: Regulator) -> None:
    mx.multiply(lq.closed_loop, lq.B, lq.K)
    mx.add(lq.closed_loop, 1.0, lq.A)


@kernel
def step_back(lq: Regulator) -> None:
    """P ← Q + AᵀP(A + BK), with K the gain for the old P."""
    P, work = lq.P, lq.squares[0]
    update_gain(lq)
    mx.multiply(work, P, lq.closed_loop)
    mx.multiply_transposed(P, lq.A, work)
    for i in range(lq.n):
        for j in range(i + 1):
            P[i, j] = P[j, i] = 0.5 * (P[i, j] + P[j, i]) + lq.Q[i, j]


@kernel
def solve_finite(lq: Regulator, steps: int) -> float:
    """From P = 0, go back `steps` times. K is the first step's gain.

    Returns Σ tr P over the later steps, which times the noise variance is the cost of noise.
    """
    mx.copy(lq.P, lq.Q)
    mx.clear(lq.K)
    traces = 0.0
    for _ in range(steps - 1):
        traces += trace(lq.P)
        step_back(lq)
    return traces


@kernel
def solve_steady(lq: Regulator, doublings: int, tolerance: float) -> bool:
    """Solve P = Q + AᵀPA − AᵀPB(R + BᵀPB)⁻¹BᵀPA by structure-preserving doubling.

    From G = BR⁻¹Bᵀ, P = Q and F = A, with W = (I + GP)⁻¹, each pass doubles the horizon:
    P += FᵀPWF,  G += FWGFᵀ,  F ← FWF.

    Returns False if there is no stabilising solution within 2^doublings steps. P and K are then
    those of the longest horizon that stayed finite.
    """
    P, squares = lq.P, lq.squares
    F, G, W, WF, left, right = (
        squares[0],
        squares[1],
        squares[2],
        squares[3],
        squares[4],
        squares[5],
    )
    mx.transpose(lq.K, lq.B)
    mx.copy(lq.input_square, lq.R)
    mx.solve(lq.input_square, lq.K, lq.m)
    mx.multiply(G, lq.B, lq.K)
    mx.copy(F, lq.A)
    mx.copy(P, lq.Q)
    converged = False
    for _ in range(doublings):
        mx.multiply(left, G, P)
        mx.clear(W)
        for i in range(lq.n):
            left[i, i] += 1.0
            W[i, i] = 1.0
        mx.solve(left, W, lq.n)
        mx.multiply(WF, W, F)
        mx.multiply(left, P, WF)
        mx.multiply_transposed(right, F, left)
        growth = mx.inner(right, right)
        if not growth < _MAX_SQUARED_NORM:
            break
        mx.add(P, 1.0, right)
        # F shrinks like the closed loop's powers, so a small F also proves stability.
        if growth <= tolerance**2 * mx.inner(P, P) and mx.inner(WF, WF) < 0.25:
            converged = True
            break
        mx.multiply(left, W, G)
        mx.multiply(right, F, left)
        mx.transpose(W, F)
        mx.multiply(left, right, W)
        mx.add(G, 1.0, left)
        mx.multiply(left, F, WF)
        mx.copy(F, left)
    update_gain(lq)
    return converged and math.isfinite(mx.inner(lq.K, lq.K))


@kernel
def accumulate_covariance(lq: Regulator, X: Array, doublings: int, tolerance: float) -> None:
    """X ← Σₜ Fᵗ X Fᵗᵀ with F the closed loop: the Lyapunov equation, by doubling. X is (n, n)."""
    transposed, left, right = lq.squares[0], lq.squares[1], lq.squares[2]
    mx.transpose(transposed, lq.closed_loop)
    for _ in range(doublings):
        if not tolerance < mx.inner(transposed, transposed) < 1e12:
            break
        mx.multiply(left, X, transposed)
        mx.multiply_transposed(right, transposed, left)
        mx.add(X, 1.0, right)
        mx.multiply(left, transposed, transposed)
        mx.copy(transposed, left)


@kernel
def trace(A: Array) -> float:
    result = 0.0
    for i in range(len(A)):
        result += A[i, i]
    return result
