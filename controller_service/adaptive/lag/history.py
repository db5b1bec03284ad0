"""The recent past of a loop at every time scale: means over blocks of 1, 2, 4 … ticks."""

import numpy as np

from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel, unrolled_kernel
from controller_service.numerics.workspace import Stack, Vector, Workspace
from protocol.arrays import Array

# Strides go up to 2^(LEVELS − 1) ticks. Each keeps BLOCKS blocks, a power of two.
LEVELS, BLOCKS = 10, 256
# Where a sample's two flags lie.
READ, EXCITED = -2, -1


class History(Workspace):
    """A sample is [x, the u and d that led up to it, read, excited]. `read` is 1, or 0 where x is
    held. `excited` is 1, or 0 while only noise moves the loop.

    Block b of level r is the mean of samples b·2ʳ to (b + 1)·2ʳ − 1. Before sample 0 the plant is
    taken to have rested at `first`.
    """

    blocks: Stack
    first: Vector
    ticks: int
    KEPT = ("blocks", "first", "ticks")

    def __init__(self, n: int, m: int) -> None:
        self.blocks, self.first = np.zeros((LEVELS, BLOCKS, n + m + 2)), np.zeros(n + m + 2)


@kernel
def begin(history: History, sample: Array) -> None:
    mx.copy_vector(history.first, sample)
    history.ticks = 0


@kernel
def append(history: History, sample: Array) -> None:
    """Each second block of a level completes one of the next, so all levels cost as much as two."""
    blocks, index = history.blocks, history.ticks
    mx.copy_vector(blocks[0, index % BLOCKS], sample)
    history.ticks += 1
    for level in range(LEVELS - 1):
        if index % 2 == 0:
            break
        older, newer = blocks[level, (index - 1) % BLOCKS], blocks[level, index % BLOCKS]
        index //= 2
        for j in range(len(sample)):
            blocks[level + 1, index % BLOCKS, j] = 0.5 * (older[j] + newer[j])


@kernel
def completed(history: History, level: int) -> int:
    """How many blocks the level has had, which is the index of the one under way."""
    return history.ticks >> level


@kernel
def oldest(history: History, level: int) -> int:
    """The index of the oldest block still known. That of `first` is −1."""
    count = completed(history, level)
    return count - BLOCKS if count > BLOCKS else -1


@unrolled_kernel
def block(history: History, level: int, index: int) -> Array:
    """A completed block. The oldest one stands in for those before it."""
    index = max(index, oldest(history, level))
    return history.first if index < 0 else history.blocks[level, index & (BLOCKS - 1)]


@kernel
def block_so_far(history: History, level: int, out: Array) -> float:
    """out = the sum of the block under way, over the stride. Returns the share of it gone by."""
    for j in range(len(out)):
        out[j] = 0.0
    share = 0.0
    for finer in range(level):
        if completed(history, finer) % 2:
            weight = (1 << finer) / (1 << level)
            part = block(history, finer, completed(history, finer) - 1)
            share += weight
            for j in range(len(out)):
                out[j] += weight * part[j]
    return share
