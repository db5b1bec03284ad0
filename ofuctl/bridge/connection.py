"""What each kind of device provides: a table of settings, and a connection opened from it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ofuctl.bridge.grid import Grid
from protocol.arrays import Array
from protocol.runner.plant import PlantFault
from protocol.settings import NonNegative, Positive
from protocol.validation import Schema

_LOST_AFTER_S, _LOST_AFTER_TICKS = 3.0, 2.5


class Disconnected(PlantFault):
    """The connection is of no further use; after any other fault it may be."""


class Refused(Disconnected):
    """The far end is there, and will not have us. Asking at once again might lock the account."""


class Part(NamedTuple):
    """What one device has of the rig: n states, p loads, and the inputs with these limits."""

    n: int
    p: int
    u_min: Array
    u_max: Array
    u_safe: Array
    dt: float

    @property
    def m(self) -> int:
        return len(self.u_safe)

    @property
    def sensors(self) -> int:
        return self.n + self.p


class Reading(NamedTuple):
    """The states and then the loads, and the inputs in force if the device told any.

    A value that could not be had is NaN. `faults` says why, by its place in x and then u.
    """

    x: Array
    u: Array | None = None
    faults: Mapping[int, str] = MappingProxyType({})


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

    def read_back_at_start(self) -> Array | None:
        """The same before the first tick, when there is time to ask and to wait."""
        return None

    def write_and_confirm(self, u: Array) -> Array | None:
        """For a write that no later tick will make up for. Returns what the device then reports."""
        return self.write(u)

    def doubts(self) -> list[str]:
        """What was seen on connecting that would keep a write from working."""
        return []


class DeviceTable(Schema, ABC):
    """The part of a bridge's config that describes one device."""

    #: A bare port opens whatever is behind it, and nothing is written to that before it answers.
    opening_shows_presence: ClassVar[bool] = False
    #: The keys that may be at fault if it opens, but gives no first reading.
    suspects: ClassVar[str] = "timeout"

    timeout: Positive | None = None
    reconnect_after: Positive = 3.0
    boot_time: NonNegative = 10.0
    read_back: bool = True

    @property
    def reports_lag(self) -> bool:
        """Whether a reading may be older than the last write."""
        return False

    @property
    def longest_silence(self) -> float:
        """Seconds that a first reading may take although the connection is sound."""
        return 0.0

    def located(self, folder: Path) -> Self:
        """With its files found from the config's folder. Raises ValueError."""
        return self

    @abstractmethod
    def counts(self) -> tuple[int | None, int | None, int | None]:
        """Of its states, loads and inputs; None where the table does not say."""

    def usual_settings(self) -> dict[str, Any]:
        """Controller settings that suit a rig of this device alone."""
        return {}

    def unreported(self) -> str | None:
        """What the table lacks for every input in force to be read, if anything."""
        return None

    @abstractmethod
    def grid(self, m: int) -> Grid: ...

    @abstractmethod
    def sources(self, part: Part) -> list[str]:
        """Where each state, each load and each input is read from, in the user's words."""

    def check(self, part: Part) -> None:
        """Raise ValueError if the device cannot serve this part."""

    @abstractmethod
    def open(self, part: Part, timeout: float) -> Connection:
        """May take seconds. Raises OSError, or InputError for a missing extra."""


def lost_after(part: Part, timeout: float) -> float:
    """Seconds after which the answer to a request is no longer expected."""
    return timeout + max(_LOST_AFTER_S, _LOST_AFTER_TICKS * part.dt)


def unknown(size: int) -> Array:
    return np.full(size, np.nan)
