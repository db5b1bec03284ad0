"""Internal: what a link tells the `ofuctl.link` logger. A thread of its own does the writing."""

import logging

from protocol.outlet import Outlet

_LOGGER = logging.getLogger("ofuctl.link")
_WAITING_LINES = 64
# These mean that the rig is not being controlled. The others come and go with every lost tick.
_GRAVE_MODES = ("safe", "tripped")


class LinkLog:
    """Never blocks: lines that a stuck terminal leaves waiting are dropped."""

    def __init__(self, plant: str) -> None:
        self.mode: str | None = None
        self.alarms: tuple[str, ...] = ()
        self._plant = plant
        self._outlet: Outlet[tuple[int, str]] | None = None

    def note(self, mode: str, alarms: tuple[str, ...], why: str | None) -> None:
        """Say whatever has changed."""
        if mode != self.mode:
            grave = mode in _GRAVE_MODES or self.mode in _GRAVE_MODES
            why = why and why.removeprefix(f"{mode}: ")
            self.say(logging.WARNING if grave else logging.INFO, f"mode {mode}", why)
        for name in alarms:
            if name not in self.alarms:
                self.say(logging.WARNING, f"alarm {name}")
        for name in self.alarms:
            if name not in alarms:
                self.say(logging.INFO, f"alarm {name} has ended")
        self.mode, self.alarms = mode, alarms

    def say(self, level: int, what: str, why: str | None = None) -> None:
        if not _LOGGER.isEnabledFor(level):
            return
        if self._outlet is None:
            self._outlet = Outlet(self._write, _WAITING_LINES)
        self._outlet.write((level, f"{what}: {why}" if why else what))

    def close(self) -> None:
        if self._outlet is not None:
            self._outlet.close()

    def _write(self, line: tuple[int, str]) -> None:
        _LOGGER.log(line[0], "plant %r: %s", self._plant, line[1])
