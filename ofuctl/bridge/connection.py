"""What each kind of device provides: a table of settings, and a connection opened from it."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from protocol.arrays import Array
from protocol.runner.plant import PlantFault
from protocol.settings import NonNegative, Positive, Settings
from protocol.validation import Schema

# A device may report an input as its 8-bit output holds it, or with fewer digits.
_SAME_SHARE_OF_RANGE = 0.005
_ROUNDING = 1e-6
_LOST_AFTER_S, _LOST_AFTER_TICKS = 3.0, 2.5


class Disconnected(PlantFault):
    """The connection is of no further use; after any other fault it may be."""


class Reading(NamedTuple):
    """The state (n,), and the input (m,) in force if the device told it."""

    x: Array
    u: Array | None = None


class Grid(NamedTuple):
    """Input i can be written as offset[i] + k · step[i]; with a step of 0, as anything."""

    step: Array
    offset: Array

    def nearest(self, u: Array, low: Array, high: Array) -> Array:
        """The nearest to u that can be written, from `low` to `high` if there is one."""
        step = np.where(self.step > 0, self.step, 1.0)
        first = np.ceil((low - self.offset) / step - _ROUNDING)
        last = np.floor((high - self.offset) / step + _ROUNDING)
        steps = np.clip(np.round((u - self.offset) / step), first, last)
        return np.where(self.step > 0, self.offset + steps * step, np.clip(u, low, high))

    def same(self, report: Array, command: Array, limits: Settings) -> NDArray[np.bool_]:
        """Per input, whether what a device reports is the command, but for rounding."""
        span = limits.u_max - limits.u_min
        slack = np.maximum(_SAME_SHARE_OF_RANGE * span, self.step / 2) * (1 + _ROUNDING)
        return np.abs(report - command) <= slack


class Connection(ABC):
    """An open device. Its methods return within about the time-out, or raise `OSError`."""

    @abstractmethod
    def read(self, with_inputs: bool) -> Reading: ...

    @abstractmethod
    def write(self, u: Array) -> Array:
        """Return the input as the device holds it, after rounding."""

    @abstractmethod
    def close(self) -> None: ...

    def read_back(self) -> Array | None:
        """After a `read` that brought no input: the one in force, if it can be had in time."""
        return None

    def write_and_confirm(self, u: Array) -> Array | None:
        """For a write that no later tick will make up for. Returns what the device then reports."""
        return self.write(u)


class DeviceTable(Schema, ABC):
    """The part of a bridge's config that describes the device."""

    timeout: Positive | None = None
    reconnect_after: Positive = 3.0
    boot_time: NonNegative = 10.0
    read_back: bool = True

    @property
    def reports_lag(self) -> bool:
        """Whether a reading may be older than the last write."""
        return False

    def known_settings(self) -> dict[str, Any]:
        """Controller settings that follow from the device, so the user need not give them."""
        return {}

    @abstractmethod
    def grid(self, m: int) -> Grid: ...

    @abstractmethod
    def sources(self, settings: Settings) -> list[str]:
        """Where each state and then each input is read from, in the user's words."""

    def check_steps(self, settings: Settings) -> None:
        """Raise ValueError if the limits leave an input no step to take."""
        grid = self.grid(settings.m)
        ends = (settings.u_min, settings.u_max)
        lowest, highest = (grid.nearest(end, *ends) for end in ends)
        for index, step in enumerate(grid.step):
            stuck = f"so input {index + 1} could never move: it is written in steps of {step:g}"
            if settings.du_max[index] < step * (1 - _ROUNDING):
                raise ValueError(f"du_max = {settings.du_max[index]:g} is under one step, {stuck}")
            if ends[0][index] < ends[1][index] and lowest[index] >= highest[index]:
                raise ValueError(f"u_min and u_max hold under two steps, {stuck}")

    @abstractmethod
    def check(self, settings: Settings) -> None:
        """Raise ValueError if the device cannot serve a loop with these settings."""

    @abstractmethod
    def open(self, settings: Settings, timeout: float) -> Connection:
        """May take seconds. Raises OSError, or InputError for a missing extra."""


def lost_after(settings: Settings, timeout: float) -> float:
    """Seconds after which the answer to a request is no longer expected."""
    return timeout + max(_LOST_AFTER_S, _LOST_AFTER_TICKS * (settings.dt or 0))
