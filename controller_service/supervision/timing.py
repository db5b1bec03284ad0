"""How long a push may go unanswered: as stated, or from how long the plant has taken to answer."""

import numpy as np

from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace
from protocol.settings import Settings

# Ticks at full effort, for a plant that has never answered. `auto`'s first staircase adds up to
# this in about 1,300 ticks, which outlasts the longest dead time that it caters for.
_FIRST_PATIENCE = 550.0
# Latencies. An answer against a load, or from a weaker actuator, takes longer than the first.
_LATENCIES = 3.0
# Ticks. On a quick plant the controller needs these to recover from a change.
_LEAST_PATIENCE = 60.0
# Response times. No dead time is longer than one, and the reading must then clear its noise.
_RESPONSES = 2.0


class Timing(Workspace):
    """In ticks. `stated` and `hinted` are 0 if not given, and a state's `latency` if not known."""

    stated: float
    hinted: float
    latency: Vector
    KEPT = ("latency",)

    def __init__(self, settings: Settings) -> None:
        tick = settings.dt or 1.0
        self.stated = (settings.alarm_time or 0.0) / tick
        self.hinted = (settings.response_time or 0.0) / tick
        self.latency = np.zeros(settings.n)


@kernel
def patience(timing: Timing, i: int) -> float:
    if timing.stated:
        return timing.stated
    if timing.latency[i]:
        return max(_LATENCIES * timing.latency[i], _LEAST_PATIENCE)
    if timing.hinted:
        return max(_RESPONSES * timing.hinted, _LEAST_PATIENCE)
    return _FIRST_PATIENCE


@kernel
def delay(timing: Timing, i: int) -> float:
    """The time for which a reading may still be answering an earlier input."""
    return patience(timing, i) / _LATENCIES


@kernel
def note_answer(timing: Timing, i: int, ticks: float) -> None:
    timing.latency[i] = max(timing.latency[i], ticks)
