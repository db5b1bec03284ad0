"""Internal: all that the panel knows of one loop."""

from typing import Any

import numpy as np

from ofuctl.pages.columns import SHOWN_SETTINGS, shown_settings
from ofuctl.pages.traces import TIMINGS
from ofuctl.watch.history import History
from ofuctl.watch.trend import Trend
from protocol import health
from protocol.alarms import ALARMS
from protocol.messages import MODES, Message
from protocol.settings import Settings

_HEALTH = (
    *("plant", "method", "dt", "warning", "ticks", "misses", "drops", "changes"),
    *("prediction_error", "latency_p99_us"),
)
_SERIES = ("time", "x", "x_ref", "u", "cost", "prediction_error")
_NUMBERS = ("x", "x_ref", "u", "d")
_MODE_CODES = {mode: code for code, mode in enumerate(MODES)}


class WatchedLoop:
    """It outlives restarts of the rig and of the controller. Times are Unix times."""

    def __init__(self, report: Message, now: float) -> None:
        self.gone = False
        # What the last status said that it has learned: a `response`, unless the service is 0.1.
        self.learned: Message = {}
        self._told = _told_settings(report)
        self._use(Settings.parse(self._told))
        self.history, self._trend = History(self.settings), Trend(self.settings)
        self._numbers: dict[str, Any] = dict.fromkeys(_NUMBERS)
        self._heard: float | None = None
        # Of the last tick: its loop's ID, the changes so far, and whether it was tripped.
        self._ticking: str | None = None
        self._changes, self._tripped = 0, False
        self._acted = False
        self.take_report(report, now)

    def take_report(self, report: Message, now: float) -> None:
        """A `loop` message. Trends run on through new limits or names, but not a new shape."""
        if (told := _told_settings(report)) != self._told:
            self._told, before = told, self.settings
            self._use(Settings.parse(told))
            if _shape(self.settings) != _shape(before):
                self._trend, self.learned = Trend(self.settings), {}
                self._numbers, self._heard = dict.fromkeys(_NUMBERS), None
            if (_shape(self.settings), self.settings.dt) != (_shape(before), before.dt):
                self.history = History(self.settings)
            self.history.settings = self.settings
        self.report, self.gone = report, False
        if report["ticks"]:
            self._heard = now - report["idle"]
            self._numbers |= {k: report[k] for k in _NUMBERS if report.get(k) is not None}

    def take_action(self) -> None:
        self._acted = True

    def take_ticks(self, message: Message) -> bool:
        """A `ticks` message. Returns whether a trip began in it."""
        count, restarted = len(message["tick"]), message["loop"] != self._ticking
        ticks = {name: np.array(message[name], float) for name in _SERIES}
        ticks |= {name: np.array(message.get(name, [None] * count), float) for name in TIMINGS}
        unmeasured = [None] * len(self.settings.d_scale)
        loads = [row or unmeasured for row in message.get("d") or [None] * count]
        changes, alarms = message["changes"], self.report.get("alarms", ())
        ticks |= {
            "d": np.array(loads, float),
            "mode": np.array([_MODE_CODES.get(mode, -1) for mode in message["mode"]]),
            "change": np.diff(changes, prepend=changes[0] if restarted else self._changes) > 0,
            "alarm": np.tile([name in alarms for name in ALARMS], (count, 1)),
            "action": np.arange(count) < self._acted,
        }
        self.history.add(message, ticks)
        self._trend.add(ticks, self.settings.dt, restarted)
        self._ticking, self._changes, self._acted = message["loop"], changes[-1], False
        self._numbers |= {name: ticks[name][-1].tolist() for name in _NUMBERS}
        self._heard = message["time"][-1]
        tripped = np.r_[self._tripped, ticks["mode"] == _MODE_CODES["tripped"]]
        self._tripped = tripped[-1]
        return bool((tripped[1:] > tripped[:-1]).any())

    def trend(self, span: int, now: float) -> dict[str, Any] | None:
        window = self._trend.window(span, now)
        return window and window | {"settings": self._shown}

    def summary(self, connected: bool, away: Message | None) -> dict[str, Any]:
        """`away` is what is known of its `trip` and `orders` if it has gone."""
        told = self.report
        state = (
            "silent" if health.is_silent(told) else "idle" if health.is_quiet(told) else "running"
        )
        summary = {name: told[name] for name in _HEALTH} | {
            "state": "unknown" if not connected else "gone" if self.gone else state,
            "mode": health.mode_of(told),
            "alarms": told.get("alarms", []),
            "concerns": health.concerns(told),
            "orders": told.get("operator"),
            "takes_orders": "operator" in told,
            "rig_x_ref": told.get("rig_x_ref"),
            "heard": self._heard,
            "settings": self._shown,
        }
        if away is not None:
            # What was wrong with a loop that has left no longer applies, but for its trip.
            trip = away["trip"]
            summary |= {
                "mode": "tripped" if trip else "gone",
                "alarms": [],
                "concerns": [health.left_tripped(trip)] if trip else [],
                "orders": away["orders"],
            }
        return summary | self._numbers

    def _use(self, settings: Settings) -> None:
        self.settings, self._shown = settings, shown_settings(settings)


def _told_settings(report: Message) -> Message:
    """Only those that are shown, since a later service may know more than this ofuctl."""
    told = report["settings"] | report.get("hints", {})
    return {name: told[name] for name in SHOWN_SETTINGS if name in told}


def _shape(settings: Settings) -> tuple[object, ...]:
    return settings.n, settings.m, len(settings.d_scale), settings.x_period.tolist()
