"""Internal: what a link tells the `ofuctl.link` logger. A thread of its own does the writing."""

import contextlib
import logging
import queue
import threading

_LOGGER = logging.getLogger("ofuctl.link")
_WAITING_LINES = 64
_FLUSH_S = 0.2
# These mean that the rig is not being controlled. The others come and go with every lost tick.
_GRAVE_MODES = ("safe", "tripped")


class LinkLog:
    """Never blocks: lines that a stuck terminal leaves waiting are dropped."""

    def __init__(self, plant: str) -> None:
        self.mode: str | None = None
        self.alarms: tuple[str, ...] = ()
        self._plant = plant
        self._lines: queue.Queue[tuple[int, str] | None] = queue.Queue(_WAITING_LINES)
        self._writer: threading.Thread | None = None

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
        if self._writer is None:
            self._writer = threading.Thread(target=self._write, name="link log", daemon=True)
            self._writer.start()
        with contextlib.suppress(queue.Full):
            self._lines.put_nowait((level, f"{what}: {why}" if why else what))

    def close(self) -> None:
        if self._writer is not None:
            with contextlib.suppress(queue.Full):
                self._lines.put(None, timeout=_FLUSH_S)
                self._writer.join(_FLUSH_S)

    def _write(self) -> None:
        while (line := self._lines.get()) is not None:
            _LOGGER.log(line[0], "plant %r: %s", self._plant, line[1])
