"""Internal: a recording's changes of alarms and trips, as a state for every tick."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from controller_service.recording.file_format import Table
from ofuctl.recordings.reader import Standing
from protocol.alarms import ALARMS


def as_flags(names: Sequence[str]) -> list[bool]:
    """One for each of ALARMS."""
    return [name in names for name in ALARMS]


class HeldAlarms:
    """Takes the stretches of one file in order."""

    def __init__(self) -> None:
        self._held = Standing(0, 0, (), None)

    def at(self, ticks: Table, changes: list[Standing]) -> tuple[list[Standing], NDArray[np.intp]]:
        """What stood before the next k ticks and each change since, and (k,) indices into that."""
        states = [self._held, *changes]
        self._held = states[-1]
        times = [change.time_ns for change in changes]
        return states, np.searchsorted(times, ticks["time_ns"], side="right")
