"""The alarms of a loop, by name."""

CAUSES = {
    "no_response": "the input is pushing hard, and the reading does not answer",
    "frozen_sensor": "a reading that used to move has stopped dead",
    "diverging": "the error keeps growing under control",
    "oscillating": "the reading keeps swinging, and the set-point does not explain it",
    "unreachable": "the plant answers, but cannot get to the set-point within the limits",
}
# Internal: in a set of alarms as bits, alarm k of this list is 1 << k.
ALARMS = tuple(CAUSES)
# Internal: while one of these stands, the readings or the actuator cannot be trusted.
FAULT_ALARMS = ("no_response", "frozen_sensor", "diverging")
