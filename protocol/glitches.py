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
# A load's jump that is believed only when the next reading agrees, and a size that never is.
_LOAD_JUMP, LARGEST_LOAD = 5.0, 1e6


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


def is_believable_load(d: float, believed: float, last_read: float) -> bool:
    """Loads are fed forward, so a wild one would be a wild input. Sizes are in d_scale."""
    agrees = abs(d - believed) < _LOAD_JUMP or abs(d - last_read) < _LOAD_JUMP
    return agrees and abs(d) < LARGEST_LOAD
