"""The values that can be written to a device's inputs."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ofuctl.bridge.labels import input_label
from protocol.arrays import Array
from protocol.settings import Settings

# A device may report an input as its 8-bit output holds it, or with fewer digits.
_SAME_SHARE_OF_RANGE = 0.005
# A third of the range cannot be written in decimals, and need not be.
_SAME_SHARE_OF_STEP = 1e-3
_MOST_LEVELS_TRIED = 4096
_ROUNDING = 1e-6


class Grid(NamedTuple):
    """Input i can be written as offset[i] + k · step[i]; with a step of 0, as anything."""

    step: Array
    offset: Array

    @staticmethod
    def joined(grids: Iterable["Grid"]) -> "Grid":
        return Grid(*map(np.concatenate, zip(*grids, strict=True)))

    def nearest(self, u: Array, low: Array, high: Array) -> Array:
        """The nearest to u that can be written, from `low` to `high` if there is one."""
        step = np.where(self.step > 0, self.step, 1.0)
        first = np.ceil((low - self.offset) / step - _ROUNDING)
        last = np.floor((high - self.offset) / step + _ROUNDING)
        steps = np.clip(np.round((u - self.offset) / step), first, last)
        return np.where(self.step > 0, self.offset + steps * step, np.clip(u, low, high))

    def same(self, report: Array, command: Array, span: Array) -> NDArray[np.bool_]:
        """Per input, whether what a device reports is the command, but for rounding."""
        slack = np.maximum(_SAME_SHARE_OF_RANGE * span, self.step / 2) * (1 + _ROUNDING)
        return np.abs(report - command) <= slack

    def stepped(self, settings: Settings) -> "Grid":
        """With the actuator's own steps, where it has any."""
        has = settings.u_step > 0
        return Grid(
            np.where(has, settings.u_step, self.step), np.where(has, settings.u_min, self.offset)
        )

    def check(self, settings: Settings) -> None:
        """Raise ValueError if the limits leave an input no step to take, or one it cannot."""
        ends = (settings.u_min, settings.u_max)
        lowest, highest = (self.nearest(end, *ends) for end in ends)
        for index, step in enumerate(self.step):
            name = input_label(settings, index)
            stuck = f"so {name} could never move: it is written in steps of {step:g}"
            if settings.du_max[index] < step * (1 - _ROUNDING):
                raise ValueError(f"du_max = {settings.du_max[index]:g} is under one step, {stuck}")
            if ends[0][index] < ends[1][index] and lowest[index] >= highest[index]:
                raise ValueError(f"u_min and u_max hold under two steps, {stuck}")
            if (level := self._unwritable_level(settings, index)) is not None:
                raise ValueError(
                    f"u_step = {settings.u_step[index]:g} gives {name} the value {level:g}, "
                    f"which cannot be written in the device's steps of {step:g}"
                )

    def _unwritable_level(self, settings: Settings, index: int) -> float | None:
        low, high, u_step = settings.u_min[index], settings.u_max[index], settings.u_step[index]
        if not u_step:
            return None
        count = min(int((high - low) / u_step + _ROUNDING) + 1, _MOST_LEVELS_TRIED)
        levels = low + u_step * np.arange(count)
        written = Grid(self.step[[index]], self.offset[[index]]).nearest(levels, low, high)
        off = levels[np.abs(written - levels) > _SAME_SHARE_OF_STEP * u_step]
        return float(off[0]) if off.size else None
