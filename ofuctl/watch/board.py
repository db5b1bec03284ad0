"""Internal: what the live page knows of a controller, kept up to date from its telemetry."""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ofuctl.watch.history import History
from protocol import health
from protocol.messages import Message
from protocol.settings import Settings

# A loop that has left stays on show for this long, which also bridges a restart.
GONE_SECONDS = 60.0
_HEALTH = (
    *("plant", "method", "dt", "warning", "ticks", "misses", "drops", "changes"),
    *("prediction_error", "latency_p99_us"),
)


@dataclass
class _Loop:
    health: Message
    history: History
    listed: float
    gone: bool = False


class Board:
    """One thread feeds it while others read it."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.connected = False
        self._clock = clock
        self._lock = threading.Lock()
        self._service: Message = {"load": 0.0, "overloaded": False}
        self._loops: dict[str, _Loop] = {}
        self._trips_away: list[tuple[str, str]] = []

    def take(self, message: Message) -> None:
        """One message of the telemetry; kinds that a later service may add are ignored."""
        with self._lock:
            if message["type"] == "service":
                self._take_service(message)
            elif message["type"] == "loop":
                self._take_loop(message)
            elif message["type"] == "ticks":
                loop = self._loops.get(message["plant"])
                # Ticks of a new hello wait for its settings, which may have another shape.
                if loop and loop.health["loop"] == message["loop"]:
                    loop.history.add(message, loop.health.get("alarms", ()))

    def state(self, plant: str | None) -> dict[str, Any]:
        """Every loop's health, and the traces of `plant`, as strict JSON."""
        with self._lock:
            chosen = None if plant is None else self._loops.get(plant)
            return {
                "connected": self.connected,
                "service": self._service,
                "trips_away": self._trips_away,
                "loops": [self._health(self._loops[name]) for name in sorted(self._loops)],
                "traces": chosen.history.traces() if chosen else None,
            }

    def _take_service(self, message: Message) -> None:
        self._service = {name: message[name] for name in self._service}
        away = health.trips_away(message)
        self._trips_away = [(plant, health.left_tripped(away[plant])) for plant in sorted(away)]
        now, listed = self._clock(), set(message["loops"])
        for plant, loop in list(self._loops.items()):
            loop.gone = plant not in listed
            if not loop.gone:
                loop.listed = now
            elif now - loop.listed > GONE_SECONDS:
                del self._loops[plant]

    def _take_loop(self, message: Message) -> None:
        known = self._loops.get(message["plant"])
        if known and known.health["settings"] == message["settings"]:
            history = known.history
        else:
            # A later service may know more settings than this ofuctl.
            values = {k: v for k, v in message["settings"].items() if k in Settings.model_fields}
            history = History(Settings.parse(values))
        self._loops[message["plant"]] = _Loop(message, history, self._clock())

    def _health(self, loop: _Loop) -> dict[str, Any]:
        told = loop.health
        state = (
            "silent" if health.is_silent(told) else "idle" if health.is_quiet(told) else "running"
        )
        # What was wrong with a loop that has left no longer applies, and its trip is listed apart.
        return {name: _finite(told[name]) for name in _HEALTH} | {
            "state": "unknown" if not self.connected else "gone" if loop.gone else state,
            "mode": "gone" if loop.gone and not self._is_away(told) else health.mode_of(told),
            "alarms": [] if loop.gone else told.get("alarms", []),
            "concerns": [] if loop.gone else health.concerns(told),
        }

    def _is_away(self, told: Message) -> bool:
        return any(plant == told["plant"] for plant, _ in self._trips_away)


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value
