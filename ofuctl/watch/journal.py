"""Internal: the panel's event list, worked out from what a controller reports."""

from collections import OrderedDict, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from protocol import health
from protocol.alarms import CAUSES
from protocol.messages import Message
from protocol.trips import Trip

# Of each kind, so that a loose wire or a flickering mode cannot push a trip off the list.
KEPT_EVENTS = 100
_KEPT_PLANTS = 1000


@dataclass(frozen=True)
class Event:
    """`plant` is None for the controller's own. `cause` is an alarm's name or a trip's cause."""

    time: float
    plant: str | None
    kind: str
    text: str
    cause: str | None = None


@dataclass
class _Page:
    """One plant's events, and what stood at its last report."""

    by_kind: dict[str, deque[Event]] = field(default_factory=dict)
    action_times: deque[float] = field(default_factory=lambda: deque(maxlen=KEPT_EVENTS))
    report: Message = field(default_factory=dict)
    trip: Trip | None = None
    announced: Trip | None = None
    ticked_tripped: bool = False


class Journal:
    """Tells `announce` of each new event. `version` rises with the list."""

    def __init__(self, now: Callable[[], float], announce: Callable[[Event], object]) -> None:
        self.version = 0
        self._now, self._announce = now, announce
        self._pages: OrderedDict[str | None, _Page] = OrderedDict()

    def events(self, plant: str | None) -> list[dict[str, Any]]:
        """Those of `plant` and of the controller, newest first."""
        pages = [self._pages[name] for name in {plant, None} if name in self._pages]
        events = [event for page in pages for kept in page.by_kind.values() for event in kept]
        return [vars(event) for event in sorted(events, key=lambda event: event.time)[::-1]]

    def add(
        self,
        plant: str | None,
        kind: str,
        text: str,
        cause: str | None = None,
        time: float | None = None,
        announce: bool = True,
    ) -> None:
        event, page = Event(time or self._now(), plant, kind, text, cause), self._page(plant)
        page.by_kind.setdefault(kind, deque(maxlen=KEPT_EVENTS)).append(event)
        self.version += 1
        if announce:
            self._announce(event)

    def take_report(self, told: Message) -> None:
        """A `loop` message of the telemetry."""
        plant = told["plant"]
        page = self._page(plant)
        self._pages.move_to_end(plant)
        before = page.report
        page.report = now = {
            "loop": told["loop"],
            "changes": told["changes"],
            "alarms": told.get("alarms", ()),
            "silent": health.is_silent(told),
            # Before its first tick a loop is `safe` in name only.
            "mode": told["mode"] if told["ticks"] else "normal",
        }
        if now["loop"] != before.get("loop"):
            kept = ", with its learned model" if told.get("resumed") else ""
            self.add(plant, "rig", f"the rig is connected{kept}")
        elif now["changes"] > before["changes"]:
            self.add(plant, "change", "a change of the plant was detected")
        for name in now["alarms"]:
            if name not in before.get("alarms", ()):
                self.add(plant, "alarm", f"{name}: {CAUSES.get(name, 'an alarm')}", name)
        for name in before.get("alarms", ()):
            if name not in now["alarms"]:
                self.add(plant, "ended", f"the alarm {name} has ended", name)
        self._take_trip(plant, health.trip_of(told), told["warning"])
        if now["silent"] and not before.get("silent"):
            self.add(plant, "silent", "the rig has gone silent")
        elif before.get("silent") and not now["silent"]:
            self.add(plant, "ended", "the rig is sending again")
        if now["mode"] in ("silent", "tripped"):
            now["mode"] = before.get("mode", "normal")
        elif now["mode"] != before.get("mode", "normal"):
            why = f": {told['warning']}" if told["warning"] and now["mode"] != "normal" else ""
            self.add(plant, "mode", f"mode {now['mode']}{why}")

    def take_tripped_tick(self, plant: str) -> None:
        """A trip may be reset before the next report, and then only the ticks show it."""
        self._page(plant).ticked_tripped = True

    def take_absences(self, present: set[str], trips: dict[str, Trip]) -> None:
        """The plants that have a loop, and the trips of those that have none."""
        for plant in {name for name in self._pages if name is not None} | set(trips):
            if plant in present:
                continue
            page = self._page(plant)
            self._take_trip(plant, trips.get(plant), None)
            if page.report:
                page.report = {}
                self.add(plant, "rig", "the loop has gone")

    def take_action(self, action: Message) -> None:
        """Both the telemetry and a status tell of it, and it is listed once."""
        page = self._page(action["plant"])
        if action["time"] not in page.action_times:
            page.action_times.append(action["time"])
            text = f"{action['text']}, by {action['source']}"
            self.add(action["plant"], "action", text, time=action["time"])

    def _take_trip(self, plant: str, trip: Trip | None, warning: str | None) -> None:
        page = self._page(plant)
        if trip is not None and not _same(trip, page.trip):
            # Release 0.1 gives the cause in its warning alone.
            text = warning if trip.time is None and warning else f"tripped: {trip}"
            # After a restart of the controller, a rig tells of its old trip again.
            news = trip.time is None or not _same(trip, page.announced)
            self.add(plant, "trip", text, trip.cause, trip.time if news else None, news)
            page.announced = trip
        elif trip is None and page.trip is not None:
            self.add(plant, "ended", "the trip no longer stands")
        elif trip is None and page.ticked_tripped:
            self.add(plant, "trip", "tripped, and was reset at once", "unknown")
        page.trip, page.ticked_tripped = trip, False

    def _page(self, plant: str | None) -> _Page:
        if plant not in self._pages:
            self._pages[plant] = _Page()
            if len(self._pages) > _KEPT_PLANTS:
                self._pages.popitem(last=False)
        return self._pages[plant]


def _same(trip: Trip, other: Trip | None) -> bool:
    return other is not None and (trip.cause, trip.time) == (other.cause, other.time)
