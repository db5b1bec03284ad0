"""How long a push may go unanswered: as stated, or from how long the plant has taken to answer."""

import numpy as np

from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Matrix, Vector, Workspace
from protocol.settings import Settings

# Ticks at full effort, for a plant that has never answered. `auto`'s first test adds up to
# this in about 1,700 ticks, which outlasts the longest dead time that it caters for.
_FIRST_PATIENCE = 550.0
# Latencies. An answer against a load, or from a weaker actuator, takes longer than the first.
_LATENCIES = 3.0
# Ticks. On a quick plant the controller needs these to recover from a change.
_LEAST_PATIENCE = 60.0
# Ticks. A loop that knows its dead time does not meet a sudden load with full effort for so long.
_COLLAPSE_PATIENCE = 100.0
# Response times. No dead time is longer than one, and the reading must then clear its noise.
_RESPONSES = 2.0


class Timing(Workspace):
    """In ticks. `stated` and `hinted` are 0 if not given, and a state's `latency` if not known."""

    stated: float
    hinted: float
    latency: Vector
    # Per state (n, 2), whether it has answered from above the set-point, and from below.
    answered: Matrix
    KEPT = ("latency", "answered")

    def __init__(self, settings: Settings) -> None:
        tick = settings.dt or 1.0
        self.stated = (settings.alarm_time or 0.0) / tick
        self.hinted = (settings.response_time or 0.0) / tick
        self.latency, self.answered = np.zeros(settings.n), np.zeros((settings.n, 2))


@kernel
def patience(timing: Timing, i: int) -> float:
    if timing.latency[i] and not timing.stated:
        return max(_LATENCIES * timing.latency[i], _LEAST_PATIENCE)
    return _first_patience(timing)


@kernel
def patience_from(timing: Timing, i: int, side: float) -> float:
    """A plant that cools from the start seems quick, and says nothing of its heater's dead time."""
    if has_answered(timing, i, side):
        return patience(timing, i)
    return max(patience(timing, i), _first_patience(timing))


@kernel
def _first_patience(timing: Timing) -> float:
    if timing.stated:
        return timing.stated
    if timing.hinted:
        return max(_RESPONSES * timing.hinted, _LEAST_PATIENCE)
    return _FIRST_PATIENCE


@kernel
def patience_after_fall(timing: Timing, usual: float, fall_time: float) -> float:
    """A reading that has collapsed in `fall_time` has no claim to a slow plant's patience."""
    if timing.stated:
        return timing.stated
    return min(usual, max(_LATENCIES * fall_time, _COLLAPSE_PATIENCE))


@kernel
def delay(timing: Timing, i: int) -> float:
    """The time for which a reading may still be answering an earlier input."""
    return patience(timing, i) / _LATENCIES


@kernel
def has_answered(timing: Timing, i: int, side: float) -> bool:
    return timing.answered[i, int(side > 0.0)] != 0.0


@kernel
def note_answer(timing: Timing, i: int, side: float, ticks: float) -> None:
    """A slow answer is believed at once, and a quick one by halves."""
    timing.latency[i] = max(0.5 * (timing.latency[i] + ticks), ticks)
    timing.answered[i, int(side > 0.0)] = 1.0
