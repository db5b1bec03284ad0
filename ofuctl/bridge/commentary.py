"""What the bridge tells the operator while it runs."""

import logging
import re
from functools import partial
from itertools import repeat

from ofuctl.bridge.labels import amounts, named_inputs, named_states
from ofuctl.bridge.rig import Rig
from protocol.arrays import Array
from protocol.link import Link
from protocol.platform import monotonic
from protocol.runner.notices import Notices

_STATUS_EVERY_S = 1.0
_FAULT_EVERY_S = 1.0
_OVERRIDE_EVERY_S = 60.0
_MODES_TOLD_AT_ONCE = ("safe", "tripped", "manual")
_CHANGE_OF_MODE_OR_ALARM = re.compile(r"""['"]: (mode|alarm) \w+""")


class Commentary(Notices):
    def __init__(self) -> None:
        super().__init__()
        self._status_due = self._fault_due = self._override_due = 0.0
        self._last: tuple[object, ...] = ()
        self._explained: str | None = None
        self._load_fault: str | None = None
        self._untold: str | None = None

    def emit(self, record: logging.LogRecord) -> None:
        """Of the link's log, only what the status line does not say."""
        if not _CHANGE_OF_MODE_OR_ALARM.search(record.getMessage()):
            super().emit(record)

    def fault(self, reason: str | None) -> None:
        """Line noise makes every reason a new one, so they are rationed, and the last waits."""
        self._untold = reason or self._untold
        if self._untold and monotonic() >= self._fault_due:
            self._fault_due = monotonic() + _FAULT_EVERY_S
            self.say(f"device: {self._untold}")
            self._untold = None

    def delay(self, reason: str) -> None:
        self.say(f"waiting for the device: {reason}")

    def status(self, rig: Rig, link: Link, x: Array | None) -> None:
        """Once a second, and at once when the driver, an alarm or such a mode comes or goes."""
        self._tell_of_an_override(rig, link)
        news = rig.load_fault != self._load_fault and rig.load_fault
        self._load_fault = rig.load_fault
        self.fault(f"a load is missing, and control goes on: {news}" if news else None)
        now = (rig.driver, link.mode in _MODES_TOLD_AT_ONCE and link.mode, link.alarms)
        if rig.seconds < self._status_due and now == self._last:
            return
        self._last = now
        self._status_due = (rig.seconds // _STATUS_EVERY_S + 1) * _STATUS_EVERY_S
        settings = link.settings
        by_hand = rig.driver == "steps" and rig.manual
        driver = "" if rig.driver == "controller" or by_hand else f" ({rig.driver})"
        line = f"{rig.seconds:7.1f} s  {'x missed' if x is None else named_states(settings, x)}  "
        if rig.d is not None:
            line += f"d {amounts(rig.d, repeat(''))}  "
        line += "u not written" if rig.write_failed else named_inputs(settings, rig.actuator.sent)
        if rig.overridden:
            line += f" (the device had {amounts(rig.overridden[1], settings.u_units)})"
        line += f"{driver}  {link.mode}"
        if rig.driver == "shadow" and link.mode == "manual":
            line += ", but --shadow writes nothing"
        # A reason is given once. An alarm is named for as long as it stands.
        why = link.warning if x is not None or link.trip else None
        why = why.removeprefix(f"{link.mode}: ") if why and why != self._explained else ""
        self._explained = link.warning if why or link.warning == self._explained else None
        if unnamed := [name for name in link.alarms if name not in why]:
            line += f" [{', '.join(unnamed)}]"
        self.say(f"{line}: {why}" if why else line)

    def _tell_of_an_override(self, rig: Rig, link: Link) -> None:
        """The status line shows that it goes on, so it is explained only after a quiet spell."""
        if rig.overridden is None and rig.doubted is None:
            return
        if rig.seconds >= self._override_due:
            self.say(f"warning: the device reports the input {_override(rig, link)}")
        self._override_due = rig.seconds + _OVERRIDE_EVERY_S


def _override(rig: Rig, link: Link) -> str:
    advice = "if that number is not the input, set read_back = false"
    listed = partial(amounts, units=link.settings.u_units)
    if rig.doubted is not None:
        return f"{listed(rig.doubted)}, which is far out of range and ignored; {advice}"
    assert rig.overridden
    sent, held = rig.overridden
    if ((held == sent) | (held == link.u_safe)).all():
        advice = "if its watchdog did that, allow it at least three times dt"
    return (
        f"{listed(held)}, but {listed(sent)} was sent; "
        f"the controller learns from what it reports; {advice}"
    )
