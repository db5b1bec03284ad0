"""Linear algebra on small padded arrays, in place and without allocation.

Every operand comes from `zeros`, so its sides are multiples of four and the padding is zero.
A result never shares memory with an operand unless the docstring allows it.
"""

import math

import numpy as np

from controller_service.numerics.kernels import kernel
from controller_service.numerics.simd import QUAD, as_row, at, load, reshaped, spread, store, total
from protocol.arrays import Array

_CACHE_LINE_FLOATS = 8


@kernel
def padded(size: int) -> int:
    return -(-size // QUAD) * QUAD


def address(array: np.ndarray) -> int:
    return array.__array_interface__["data"][0]


def zeros(*sides: int, count: int | None = None) -> Array:
    """A padded vector or matrix that starts on a cache line, or `count` of them stacked."""
    shape = [padded(side) for side in sides]
    if count is not None:
        shape.insert(0, count)
    size = math.prod(shape)
    memory = np.zeros(size + _CACHE_LINE_FLOATS)
    start = -(address(memory) // 8) % _CACHE_LINE_FLOATS
    return memory[start : start + size].reshape(shape)


def pad(array: Array) -> Array:
    """A padded copy of a vector or matrix."""
    result = zeros(*array.shape)
    result[tuple(map(slice, array.shape))] = array
    return result


@kernel
def clear(out: Array) -> None:
    """out = 0, for a matrix."""
    for i in range(out.shape[0]):
        for j in range(0, out.shape[1], QUAD):
            store(out, i, j, spread(0.0))


@kernel
def resized(A: Array, rows: int, columns: int) -> Array:
    """A padded matrix of zeros in the memory of A, which must be large enough."""
    out = reshaped(A, (padded(rows), padded(columns)))
    clear(out)
    return out


@kernel
def scale(out: Array, factor: float, A: Array) -> None:
    """out = factor · A, for matrices. `out` may be A."""
    for i in range(out.shape[0]):
        for j in range(0, out.shape[1], QUAD):
            store(out, i, j, spread(factor) * load(A, i, j))


@kernel
def copy(out: Array, A: Array) -> None:
    """out = A, for matrices."""
    scale(out, 1.0, A)


@kernel
def add(out: Array, factor: float, A: Array) -> None:
    """out += factor · A, for matrices."""
    for i in range(out.shape[0]):
        for j in range(0, out.shape[1], QUAD):
            store(out, i, j, load(out, i, j) + spread(factor) * load(A, i, j))


@kernel
def inner(A: Array, B: Array) -> float:
    """Σ AᵢⱼBᵢⱼ."""
    lanes = spread(0.0)
    for i in range(A.shape[0]):
        for j in range(0, A.shape[1], QUAD):
            lanes += load(A, i, j) * load(B, i, j)
    return total(lanes)


@kernel
def dot(a: Array, b: Array) -> float:
    """aᵀb."""
    return inner(as_row(a), as_row(b))


@kernel
def copy_vector(out: Array, a: Array) -> None:
    """out = a, for vectors, which need no padding. `a` may be the longer."""
    for i in range(len(out)):
        out[i] = a[i]


@kernel
def transpose(out: Array, A: Array) -> None:
    """out = Aᵀ."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = at(A, j, i)


@kernel
def combine_rows(out: Array, weights: Array, A: Array) -> None:
    """out = Aᵀ · weights."""
    w = as_row(weights)
    for j in range(0, A.shape[1], QUAD):
        even, odd = spread(0.0), spread(0.0)
        for i in range(0, A.shape[0], 2):
            even += spread(at(w, 0, i)) * load(A, i, j)
            odd += spread(at(w, 0, i + 1)) * load(A, i + 1, j)
        store(as_row(out), 0, j, even + odd)


@kernel
def apply(out: Array, A: Array, a: Array) -> None:
    """out = A a."""
    for i in range(A.shape[0]):
        out[i] = dot(A[i], a)


@kernel
def quadratic(A: Array, a: Array) -> float:
    """aᵀA a."""
    result = 0.0
    for i in range(A.shape[0]):
        result += a[i] * dot(A[i], a)
    return result


@kernel
def add_outer(out: Array, factor: float, a: Array, b: Array) -> None:
    """out += factor · a bᵀ."""
    for i in range(out.shape[0]):
        weight = spread(factor * a[i])
        for j in range(0, out.shape[1], QUAD):
            store(out, i, j, load(out, i, j) + weight * load(as_row(b), 0, j))


@kernel
def multiply(out: Array, A: Array, B: Array) -> None:
    """out = A B."""
    _product(out, as_row(A[0]), A.shape[1], 1, B)


@kernel
def multiply_transposed(out: Array, A: Array, B: Array) -> None:
    """out = AᵀB."""
    _product(out, as_row(A[0]), 1, A.shape[1], B)


@kernel
def _product(out: Array, A: Array, row_step: int, term_step: int, B: Array) -> None:
    """Blocks of 4 × 8, then 4 × 4, summed in registers. A is addressed from its first entry."""
    columns = out.shape[1]
    paired = columns - columns % (2 * QUAD)
    for i in range(0, out.shape[0], QUAD):
        for j in range(0, paired, 2 * QUAD):
            l0 = l1 = l2 = l3 = r0 = r1 = r2 = r3 = spread(0.0)
            for k in range(B.shape[0]):
                a0, a1, a2, a3 = _four_rows(A, i * row_step + k * term_step, row_step)
                b = load(B, k, j)
                l0, l1, l2, l3 = l0 + a0 * b, l1 + a1 * b, l2 + a2 * b, l3 + a3 * b
                b = load(B, k, j + QUAD)
                r0, r1, r2, r3 = r0 + a0 * b, r1 + a1 * b, r2 + a2 * b, r3 + a3 * b
            _store_block(out, i, j, (l0, l1, l2, l3))
            _store_block(out, i, j + QUAD, (r0, r1, r2, r3))
        if paired < columns:
            l0 = l1 = l2 = l3 = spread(0.0)
            for k in range(B.shape[0]):
                a0, a1, a2, a3 = _four_rows(A, i * row_step + k * term_step, row_step)
                b = load(B, k, paired)
                l0, l1, l2, l3 = l0 + a0 * b, l1 + a1 * b, l2 + a2 * b, l3 + a3 * b
            _store_block(out, i, paired, (l0, l1, l2, l3))


@kernel
def _four_rows(A: Array, first: int, step: int) -> tuple[Array, Array, Array, Array]:
    return (
        spread(at(A, 0, first)),
        spread(at(A, 0, first + step)),
        spread(at(A, 0, first + 2 * step)),
        spread(at(A, 0, first + 3 * step)),
    )


@kernel
def _store_block(out: Array, i: int, j: int, rows: tuple[Array, Array, Array, Array]) -> None:
    store(out, i, j, rows[0])
    store(out, i + 1, j, rows[1])
    store(out, i + 2, j, rows[2])
    store(out, i + 3, j, rows[3])


@kernel
def solve(M: Array, X: Array, size: int) -> float:
    """X = M⁻¹X for the leading `size` rows, by Gauss–Jordan elimination with pivoting.

    Returns |det M|, and destroys M. A singular M leaves entries of X that are not finite.
    """
    determinant = 1.0
    for k in range(size):
        pivot = k
        for i in range(k + 1, size):
            if abs(at(M, i, k)) > abs(at(M, pivot, k)):
                pivot = i
        first = k - k % QUAD
        determinant *= abs(at(M, pivot, k))
        reciprocal = 1.0 / at(M, pivot, k)
        _raise_row(M, first, pivot, k, reciprocal)
        _raise_row(X, 0, pivot, k, reciprocal)
        for i in range(size):
            if i != k:
                factor = spread(at(M, i, k))
                for j in range(first, M.shape[1], QUAD):
                    store(M, i, j, load(M, i, j) - factor * load(M, k, j))
                for j in range(0, X.shape[1], QUAD):
                    store(X, i, j, load(X, i, j) - factor * load(X, k, j))
    return determinant


@kernel
def _raise_row(A: Array, first: int, source: int, target: int, factor: float) -> None:
    for j in range(first, A.shape[1], QUAD):
        raised = load(A, source, j)
        store(A, source, j, load(A, target, j))
        store(A, target, j, spread(factor) * raised)
