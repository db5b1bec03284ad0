"""Internal: which mode a loop is in, and what it says about a tick."""

from controller_service.methods import loop as io

_WARNINGS = (
    (io.OUT_OF_BOX, "tripped: x left the box from x_min to x_max; u_safe holds until a reset"),
    (io.BAD_READING, "x or x_ref is not a usable number, so it was ignored"),
    (io.GLITCH, "x jumped too far to believe, so it is ignored until a later reading agrees"),
    (io.NUMERICAL_FAILURE, "the computation failed"),
    (io.BAD_APPLIED, "u_applied is not a usable number, so nothing was learned from this tick"),
    (io.WAS_GLITCH, "the previous reading was a glitch, and has been unlearned"),
    (io.CHANGED, "a change of the plant was detected"),
    (io.UNREACHABLE, "the set-point seems unreachable; holding the nearest reachable state"),
    (io.NOT_STABILISABLE, "the estimated model cannot be stabilised"),
)


def next_mode(outcome: int, lost_ticks: int, hold_ticks: int, has_law: bool) -> str:
    """The whole state machine. `lost_ticks` counts ticks in a row without a usable reading.

    A trip latches because the controller reports OUT_OF_BOX for every tick until it is reset.
    """
    if outcome & io.OUT_OF_BOX:
        return "tripped"
    if outcome & (io.BAD_READING | io.GLITCH):
        return "hold" if lost_ticks <= hold_ticks else "safe"
    if outcome & io.NUMERICAL_FAILURE:
        return "fallback" if has_law else "safe"
    return "normal"


def warning_of(outcome: int) -> str | None:
    return "; ".join(text for bit, text in _WARNINGS if outcome & bit) or None
