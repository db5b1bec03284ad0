"""Internal: the one rule for readings that jump too far to believe.

The controller compiles these functions, and `Link` runs them as they are. All sizes are in scales.
"""

# `auto` doubts a jump of this many times the usual. A plant with lag loses little by waiting, so it
# sits out a burst of this many readings.
USUAL_JUMP, LAG_TICKS = 8.0, 4
# At first nothing is known of how far the plant can jump.
FIRST_ACTIVITY = 10.0
_ACTIVITY_DECAY = 0.95
# A jump that is this many times the threshold is doubted for longer.
_ABSURD_JUMP, _ABSURD_JUMP_TICKS = 4.0, 5


def ticks_to_doubt(jump: float, error: float, activity: float, factor: float, ticks: int) -> int:
    """For how many readings in a row to ignore a jump from the last accepted one.

    That one lay `error` from the set-point. `factor` and `ticks` are the method's own.
    """
    threshold = factor * max(1.0, activity, error)
    if jump > _ABSURD_JUMP * threshold:
        return _ABSURD_JUMP_TICKS
    return ticks if jump > threshold else 0


def next_activity(activity: float, jump: float) -> float:
    """The size of the recent jumps, once this one has been accepted."""
    return max(jump, _ACTIVITY_DECAY * activity)
