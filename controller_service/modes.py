"""Internal: which mode a loop is in, and what it says about a tick."""

from controller_service.core import tick as io
from protocol.alarms import ALARMS, CAUSES
from protocol.trips import Trip

_WARNINGS = (
    (io.OUT_OF_BOX, "x is outside the box from x_min to x_max, and trips the loop if it stays"),
    (io.BAD_READING, "the reading is missing, or it or the set-point is not a usable number"),
    (io.GLITCH, "x jumped too far to believe, so it is ignored until a later reading agrees"),
    (io.NUMERICAL_FAILURE, "the computation failed"),
    (io.BAD_APPLIED, "u_applied is not a usable number, so nothing was learned from this tick"),
    (io.WAS_GLITCH, "the previous reading was a glitch, and has been unlearned"),
    (io.CHANGED, "a change of the plant was detected"),
    (io.AIMS_INSIDE, "x_ref lies beyond x_min or x_max, so the aim is a point inside them"),
    (io.AIMS_AT_LIMIT, "x_ref lies beyond a soft limit, so the aim is that limit"),
    (io.BEYOND_SOFT, "x is beyond a soft limit"),
    (io.BAD_LOAD, "d is missing or jumped too far to believe, so its last value is used"),
    (io.BAD_AHEAD, "x_ref_ahead holds what is not a usable number, so it was ignored"),
    (io.NO_MODEL, "learning was frozen before there was a model"),
    (io.UNREACHABLE, "the set-point seems unreachable; holding the nearest reachable state"),
    (io.NOT_STABILISABLE, "the estimated model cannot be stabilised"),
)


def next_mode(outcome: int, lost_ticks: int, hold_ticks: int, has_law: bool) -> str:
    """For a loop that is not tripped. `lost_ticks` counts ticks in a row with no usable reading."""
    if outcome & (io.BAD_READING | io.GLITCH | io.OUT_OF_BOX):
        return "hold" if lost_ticks <= hold_ticks else "safe"
    if outcome & io.NUMERICAL_FAILURE and not outcome & io.MANUAL:
        return "fallback" if has_law else "safe"
    if outcome & io.NO_MODEL:
        return "safe"
    return "manual" if outcome & io.MANUAL else "normal"


def alarm_names(bits: int) -> tuple[str, ...]:
    return tuple(name for place, name in enumerate(ALARMS) if bits >> place & 1)


def alarm_trip(loop: io.Loop) -> Trip:
    """For the first of the standing alarms that trip the loop."""
    name = alarm_names(loop.supervisor.alarms & loop.trip_on)[0]
    state = min(max(int(loop.supervisor.states[ALARMS.index(name)]), 0), loop.n - 1)
    return Trip(name, state, float(loop.x[state]))


def warning_of(outcome: int, alarms: tuple[str, ...]) -> str | None:
    texts = [f"alarm {name}: {CAUSES[name]}" for name in alarms]
    return "; ".join(texts + [text for bit, text in _WARNINGS if outcome & bit]) or None
