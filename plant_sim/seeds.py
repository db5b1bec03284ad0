"""Internal: one independent random stream per purpose, so that no draw shifts another."""

from enum import IntEnum
from typing import Any

import numpy as np

from protocol.arrays import Array, as_vector

_BLOCK = 128


class Stream(IntEnum):
    """The numbers are part of what a seed means, so they never change."""

    EPISODE = 0
    SYSTEM = 1
    START = 2
    PROCESS_NOISE = 3
    SWITCHES = 4
    SENSOR_NOISE = 5
    STARTING_MODEL = 6
    SENSOR_FAULTS = 7
    LINK_FAULTS = 8
    LOAD_NOISE = 9


def generator(seed: int, stream: Stream, part: int = 0) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(stream), part)))


def as_deviation(name: str, value: Any, size: int) -> Array:
    """Shape (size,), with no entry below zero."""
    vector = as_vector(name, value, size)
    if (vector < 0).any():
        raise ValueError(f"{name} must not be negative")
    return vector


class Noise:
    """Independent Gaussian vectors with deviations `std`, drawn in blocks for speed."""

    def __init__(self, rng: np.random.Generator, std: Array) -> None:
        self._rng = rng
        self._std = std
        self._block: list[Array] = []

    def draw(self) -> Array:
        if not self._block:
            self._block = list(self._std * self._rng.standard_normal((_BLOCK, len(self._std))))
            self._block.reverse()
        return self._block.pop()


class Lots:
    """Uniform numbers that depend on the tick alone, however many ticks were skipped before it."""

    def __init__(self, seed: int, stream: Stream, per_tick: int) -> None:
        self._seed, self._stream, self._per_tick = seed, stream, per_tick
        self._number = -1
        self._block: list[list[float]] = []

    def at(self, tick: int) -> list[float]:
        number, row = divmod(tick, _BLOCK)
        if number != self._number:
            rng = generator(self._seed, self._stream, number)
            self._number, self._block = number, rng.random((_BLOCK, self._per_tick)).tolist()
        return self._block[row]
