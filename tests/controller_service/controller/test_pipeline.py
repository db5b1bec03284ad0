"""The project's own lowering of array entries, against plain Python."""

import numpy as np

from controller_service.numerics.compiler import compiled
from controller_service.numerics.kernels import kernel


@kernel
def shuffle(stack, k):
    matrix = stack[k]
    stack[-1, k, -2] = matrix[1, -1] + matrix[k][-3] - stack[0, 2, k]
    matrix[0][k] = k
    return stack[-2, -3, 3]


def call_shuffle(stack, k):
    return shuffle(stack, k)


def test_a_kernel_indexes_as_numpy_does_from_either_end():
    for k in (-2, -1, 0, 1):
        mine, numpys = (np.arange(24.0).reshape(2, 3, 4) for _ in range(2))
        assert compiled(call_shuffle)(mine, k) == call_shuffle(numpys, k)
        assert mine.tolist() == numpys.tolist()
