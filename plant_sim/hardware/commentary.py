"""Telling the operator what happens, without a stalled terminal ever stalling the rig."""

import os
import queue
import threading
import time
from collections.abc import Iterable
from contextlib import suppress

from plant_sim.hardware.rig import Rig
from protocol.arrays import Array
from protocol.link import Link

_STDERR = 2
_WAITING_LINES = 100
_STATUS_EVERY_S = 1.0
_FAULT_EVERY_S = 1.0
_OVERRIDE_EVERY_S = 60.0
_DRAIN_S = 0.5


class Commentary:
    """Lines for standard error, written by a thread. Those that it cannot keep up with are lost."""

    def __init__(self) -> None:
        self._lines: queue.Queue[str | None] = queue.Queue(_WAITING_LINES)
        self._status_due = self._fault_due = self._override_due = 0.0
        self._last: tuple[str, str] | None = None
        self._thread = threading.Thread(target=self._write, name="commentary", daemon=True)
        self._thread.start()

    def say(self, text: str) -> None:
        with suppress(queue.Full):
            self._lines.put_nowait(text)

    def fault(self, reason: str) -> None:
        """Line noise makes every reason a new one, so they are rationed."""
        if time.monotonic() >= self._fault_due:
            self._fault_due = time.monotonic() + _FAULT_EVERY_S
            self.say(f"device: {reason}")

    def delay(self, reason: str) -> None:
        self.say(f"waiting for the device: {reason}")

    def status(self, rig: Rig, link: Link, x: Array | None) -> None:
        """Once a second, and at once on a trip or when another takes over the driving."""
        self._tell_of_an_override(rig, link)
        now = (rig.driver, "tripped" if link.mode == "tripped" else "")
        if rig.seconds < self._status_due and now == self._last:
            return
        self._last, self._status_due = now, rig.seconds // _STATUS_EVERY_S + _STATUS_EVERY_S
        driver = "" if rig.driver == "controller" else f" ({rig.driver})"
        state = "missed" if x is None else _listed(x)
        u = "not written" if rig.write_failed else _listed(rig.actuator.sent)
        if rig.overridden:
            u += f" (the device had {_listed(rig.overridden[1])})"
        line = f"{rig.seconds:7.1f} s  x {state}  u {u}{driver}  {link.mode}"
        if link.warning and x is not None:
            line += f": {link.warning.removeprefix(link.mode + ': ')}"
        self.say(line)

    def close(self) -> None:
        with suppress(queue.Full):
            self._lines.put(None, timeout=_DRAIN_S)
            self._thread.join(_DRAIN_S)

    def _tell_of_an_override(self, rig: Rig, link: Link) -> None:
        """The status line shows that it goes on, so it is explained only after a quiet spell."""
        if rig.overridden is None and rig.doubted is None:
            return
        if rig.seconds >= self._override_due:
            self.say(f"warning: the device reports the input {_override(rig, link)}")
        self._override_due = rig.seconds + _OVERRIDE_EVERY_S

    def _write(self) -> None:
        while (line := self._lines.get()) is not None:
            text = "".join(c if c.isprintable() else "?" for c in line)
            # Not print: a thread stuck in that holds a lock that the interpreter needs to exit.
            with suppress(OSError):
                os.write(_STDERR, f"{text}\n".encode(errors="replace"))


def _override(rig: Rig, link: Link) -> str:
    advice = "if that number is not the input, set read_back = false"
    if rig.doubted is not None:
        return f"{_listed(rig.doubted)}, which is far out of range and ignored; {advice}"
    assert rig.overridden
    sent, held = rig.overridden
    if ((held == sent) | (held == link.u_safe)).all():
        advice = "if its watchdog did that, allow it at least three times dt"
    return (
        f"{_listed(held)}, but {_listed(sent)} was sent; "
        f"the controller learns from what it reports; {advice}"
    )


def _listed(values: Iterable[float]) -> str:
    return ", ".join(f"{value:.5g}" for value in values)
