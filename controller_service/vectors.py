"""Internal: copying a caller's vector into the frame, quickly when it is well formed."""

import math
import numbers
import struct
from typing import Any

import numpy as np

from protocol.arrays import Array
from protocol.errors import InputError


class SignalWriter:
    """Writes one named vector. None stands for NaN, and a bare number for a single entry, or
    with `spreads` for every entry."""

    def __init__(self, name: str, target: Array, spreads: bool = False) -> None:
        self._spreads = spreads
        self._name, self._target, self._shape = name, target, target.shape
        self._buffer = target.data
        self._pack = struct.Struct(f"{len(target)}d").pack_into

    def write(self, value: Any) -> None:
        kind = type(value)
        if kind is np.ndarray and value.shape == self._shape and value.dtype.kind == "f":
            self._target[:] = value
            return
        if kind is list:
            try:
                return self._pack(self._buffer, 0, *value)
            except (struct.error, TypeError):
                pass
        self._target[:] = self._entries(value)

    def _entries(self, value: Any) -> list[float]:
        size = len(self._target)
        if value is None:
            return [math.nan] * size
        try:
            array = np.array(value, dtype=object)
        except ValueError:
            raise InputError(f"{self._name} must be a flat list of numbers") from None
        if array.size == 1 and self._spreads:
            return [self._number(array.item())] * size
        if array.ndim > 2 or array.size != size or (size > 1 and size not in array.shape):
            raise InputError(f"{self._name} must hold {size} number(s), not shape {array.shape}")
        return [self._number(entry) for entry in array.flat]

    def _number(self, entry: Any) -> float:
        if entry is None:
            return math.nan
        if not isinstance(entry, numbers.Real):
            raise InputError(f"{self._name} must hold numbers, not {type(entry).__name__}")
        try:
            return float(entry)
        except OverflowError:
            return math.inf
