"""Internal: what status, the live page and the metrics make of a service's reports.

An earlier service tells of no alarms, causes or silence, so each of those keys is optional.
"""

from protocol.alarms import CAUSES
from protocol.messages import Message
from protocol.trips import Trip

_QUIET_SECONDS, _QUIET_PERIODS = 2.0, 3


def is_quiet(loop: Message) -> bool:
    """Whether no state has come for a while, which in lockstep is the rig's own business."""
    return loop["idle"] > max(_QUIET_SECONDS, _QUIET_PERIODS * (loop["dt"] or 0))


def is_silent(loop: Message) -> bool:
    return bool(loop.get("silent", loop["dt"] and is_quiet(loop)))


def mode_of(loop: Message) -> str:
    return "silent" if is_silent(loop) and loop["mode"] != "tripped" else loop["mode"]


def trip_of(loop: Message) -> Trip | None:
    return Trip.read(loop.get("trip")) if loop.get("trip") or loop["mode"] == "tripped" else None


def trips_away(service: Message) -> dict[str, Trip]:
    """The plants that are tripped and have no loop."""
    told = dict.fromkeys(service.get("tripped_away", ())) | service.get("trips_away", {})
    return {plant: Trip.read(trip) for plant, trip in told.items()}


def in_trouble(status: Message) -> list[str]:
    """The plants that are tripped, silent or alarmed."""
    loops = (k for k in status["loops"] if trip_of(k) or is_silent(k) or k.get("alarms"))
    return [loop["plant"] for loop in loops] + list(trips_away(status))


def left_tripped(trip: Trip) -> str:
    return "left while tripped, and needs a reset" + ("" if _untold(trip) else f": {trip}")


def concerns(loop: Message) -> list[str]:
    """All that is wrong with a loop, in words, the gravest first."""
    texts, trip = [], trip_of(loop)
    if trip is not None and not _untold(trip):
        texts.append(f"tripped: {trip}; u_safe holds until a reset")
    if is_silent(loop):
        texts.append(f"the rig is silent: no new state for {loop['idle']:.0f} s")
    for name in loop.get("alarms", ()):
        if trip is None or trip.cause != name:
            texts.append(f"{name}: {CAUSES[name]}" if name in CAUSES else name)
    # The controller's warning may say some of this again.
    parts = (loop["warning"] or "").split("; ")
    news = [k for k in parts if not any(k.removeprefix("alarm ") in text for text in texts)]
    return texts + ["; ".join(news)] * any(news)


def _untold(trip: Trip) -> bool:
    return trip.cause == "unknown" and trip.time is None
