"""Internal: what the panel knows of a controller, kept up to date from its telemetry."""

import threading
import time
from collections.abc import Callable
from typing import Any

from ofuctl.watch.journal import Event, Journal
from ofuctl.watch.trend import SPANS
from ofuctl.watch.watched_loop import WatchedLoop
from protocol import health
from protocol.messages import LINKTEST_PREFIX, Message
from protocol.platform import monotonic
from protocol.trips import Trip

# A loop that has left stays in the list for this long, which also bridges a restart.
GONE_SECONDS = 60.0
# After that, the latest few can still be looked up for as long as the longest trend.
KEPT_EARLIER = 16
# Ticks are never this late unless the controller's clock differs from ours.
_SAME_CLOCK_SECONDS = 2.0


class Board:
    """One thread feeds it while others read it. `announce` hears of each event, and must not wait.

    Times are the controller's, which may be on another machine with another idea of the time.
    """

    def __init__(
        self,
        clock: Callable[[], float] = monotonic,
        announce: Callable[[Event], object] = lambda event: None,
    ) -> None:
        self._clock = clock
        self._lock = threading.Lock()
        self._connected = self._lost = False
        self.compiling = False
        self._skew = 0.0
        self._journal = Journal(self._now, announce)
        self._service: Message = {"load": 0.0, "overloaded": False, "warnings": []}
        self._loops: dict[str, WatchedLoop] = {}
        self._listed: dict[str, float] = {}
        self._trips_away: dict[str, Trip] = {}
        self._orders_away: dict[str, Message] = {}

    @property
    def connected(self) -> bool:
        return self._connected

    @connected.setter
    def connected(self, connected: bool) -> None:
        with self._lock:
            if self._connected and not connected:
                self._lost = True
                self._journal.add(None, "lost", "the controller is not answering")
            elif connected and self._lost:
                self._lost = False
                self._journal.add(None, "ended", "the controller is answering again")
            self._connected = connected

    def take(self, message: Message) -> None:
        """One message of the telemetry, or a status. Kinds of a later service are ignored."""
        takers = {
            "service": self._take_service,
            "loop": self._take_loop,
            "ticks": self._take_ticks,
            "action": self._take_action,
            "status": self._take_status,
        }
        if taker := takers.get(message["type"]):
            with self._lock:
                taker(message)

    def note_failure(self, plant: str | None, text: str) -> None:
        with self._lock:
            self._journal.add(plant, "failure", text)

    def state(self, plant: str | None = None, panel: str | None = None) -> dict[str, Any]:
        """Every loop in brief, the latest traces of `plant`, and what `panel` has learned."""
        with self._lock:
            names = sorted(self._loops)
            recent = [k for k in names if self._away_for(k) <= GONE_SECONDS]
            traced, shown = (self._loops.get(name or "") for name in (plant, panel))
            away = self._trips_away
            return {
                "connected": self._connected,
                "compiling": self.compiling,
                "now": self._now(),
                "service": self._service,
                "trips_away": [(k, health.left_tripped(away[k])) for k in sorted(away)],
                "loops": [self._summary(name) for name in recent],
                "earlier": [self._summary(name) for name in names if name not in recent],
                "events": self._journal.version,
                "learned": shown.learned if shown else {},
                "traces": traced.history.traces() if traced else None,
            }

    def trend(self, plant: str, span: int) -> dict[str, Any] | None:
        with self._lock:
            return self._loops[plant].trend(span, self._now()) if plant in self._loops else None

    def events(self, plant: str | None) -> list[dict[str, Any]]:
        with self._lock:
            return self._journal.events(plant)

    def _now(self) -> float:
        return time.time() + self._skew

    def _away_for(self, plant: str) -> float:
        return self._clock() - self._listed[plant] if self._loops[plant].gone else 0.0

    def _summary(self, plant: str) -> dict[str, Any]:
        loop = self._loops[plant]
        away = {"trip": self._trips_away.get(plant), "orders": self._orders_away.get(plant)}
        return loop.summary(self._connected, away if loop.gone else None)

    def _take_service(self, message: Message) -> None:
        self._service = {name: message.get(name, old) for name, old in self._service.items()}
        self._trips_away = health.trips_away(message)
        self._orders_away = message.get("orders_away", {})
        listed = set(message["loops"])
        self._journal.take_absences(listed, self._trips_away)
        for plant, loop in self._loops.items():
            loop.gone = plant not in listed
        earlier = [plant for plant in self._loops if self._away_for(plant) > GONE_SECONDS]
        worth_keeping = [
            plant
            for plant in sorted(earlier, key=self._away_for)
            if self._away_for(plant) < SPANS[-1] and not plant.startswith(LINKTEST_PREFIX)
        ]
        for plant in set(earlier) - set(worth_keeping[:KEPT_EARLIER]):
            del self._loops[plant], self._listed[plant]

    def _take_loop(self, message: Message) -> None:
        plant = message["plant"]
        if plant in self._loops:
            self._loops[plant].take_report(message, self._now())
        else:
            self._loops[plant] = WatchedLoop(message, self._now())
        self._listed[plant] = self._clock()
        self._journal.take_report(message)

    def _take_ticks(self, message: Message) -> None:
        skew = message["time"][-1] - time.time()
        self._skew = skew if abs(skew) > _SAME_CLOCK_SECONDS else 0.0
        # Ticks of a new hello wait for its settings, which may have another shape.
        if (loop := self._loop_of(message)) and loop.take_ticks(message):
            self._journal.take_tripped_tick(message["plant"])

    def _take_action(self, message: Message) -> None:
        self._journal.take_action(message)
        if loop := self._loops.get(message["plant"]):
            loop.take_action()

    def _take_status(self, status: Message) -> None:
        for told in status["loops"]:
            if loop := self._loop_of(told):
                loop.learned = {"told": "response" in told, "response": told.get("response")}
        for action in status.get("actions", ()):
            self._journal.take_action(action)

    def _loop_of(self, message: Message) -> WatchedLoop | None:
        loop = self._loops.get(message["plant"])
        return loop if loop and loop.report["loop"] == message["loop"] else None
