"""How the error is going, by the readings alone: shrinking, stalled, swinging or settled."""

import math

import numpy as np

from controller_service.adaptive.lag import learner as knows
from controller_service.adaptive.lag.history import block, completed
from controller_service.adaptive.lag.learner import LEAST_MOVE, MOVE, LagLearner
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace

# An error is near if it is this share of the largest, and no more than so many scales.
_NEAR_SHARE, _WIDE_ERROR = 0.07, 2.0
# Inputs that move this many times as much as noise should make them are oscillating.
_CHATTER = 4.0


class Progress(Workspace):
    """Errors are in scales, and leave out what noise could account for."""

    error: float
    # The largest error since it last shrank, and since the set-point was new.
    peak: float
    # The error when the set-point or the law was new.
    first: float
    largest: float
    shrank: int
    # Ticks in a row with an error that matters and does not shrink, and with one that does not.
    stalled: int
    settled: int
    # Ticks in a row with an error that is small beside the largest. Play and friction govern
    # such errors, so they say little of the plant.
    near: int
    # Ticks in a row with a clear error, when there last was one.
    erring: int
    # How often a reading has crossed its set-point since the loop last settled, and how often it
    # had been more than near before it did.
    swings: int
    wide_swings: int
    # The mean move of the inputs from one block to the next.
    travel: float
    # How often that has been found too large at this set-point.
    chatters: int
    # Per state, the sign of its last clear error.
    sides: Vector
    KEPT = (
        *("error", "first", "peak", "largest", "stalled", "settled", "near", "erring", "swings"),
        *("wide_swings", "travel", "chatters", "sides"),
    )

    def __init__(self, n: int) -> None:
        self.sides = np.zeros(n)


@kernel
def restart(progress: Progress) -> None:
    """What went before says nothing of the law or the set-point that is now in force."""
    progress.peak = progress.largest = 0.0
    progress.stalled = progress.settled = progress.near = 0
    progress.swings = progress.wide_swings = progress.chatters = 0
    for i in range(len(progress.sides)):
        progress.sides[i] = 0.0


@kernel
def watch(progress: Progress, learner: LagLearner, counts_swings: bool) -> bool:
    """Take in the latest reading. Returns whether one has just crossed its set-point."""
    error, band, crossed = 0.0, 0.0, False
    for i in range(learner.n):
        own, noise = knows.error(learner, i), knows.noise_band(learner, i)
        error, band = max(error, abs(own) - noise), max(band, noise)
        if abs(own) > MOVE + noise:
            crossed |= own * progress.sides[i] < 0.0
            progress.sides[i] = math.copysign(1.0, own)
    # A swing goes through the set-point without resting there.
    crossed &= progress.settled <= progress.erring
    if crossed and counts_swings:
        progress.swings += 1
        progress.wide_swings += progress.near < progress.erring + progress.settled
    elif progress.settled == progress.erring + 1:
        progress.swings, progress.wide_swings = max(progress.swings - 1, 0), 0
    progress.error, progress.shrank = error, error < progress.peak - LEAST_MOVE - 2.0 * band
    progress.peak = error if progress.shrank else max(progress.peak, error)
    progress.first = progress.first if progress.largest else error
    progress.largest = max(progress.largest, error)
    near = min(max(_NEAR_SHARE * progress.largest, MOVE), _WIDE_ERROR)
    progress.near = progress.near + 1 if error < near else 0
    progress.stalled = 0 if progress.shrank or error < MOVE else progress.stalled + 1
    if error < MOVE:
        progress.settled += 1
    else:
        rested = progress.settled > progress.erring
        progress.erring, progress.settled = 1 if crossed or rested else progress.erring + 1, 0
    return crossed


@kernel
def watch_inputs(progress: Progress, learner: LagLearner) -> None:
    """A quick oscillation hardly shows in the readings."""
    history, level, timeout, move = learner.history, learner.level, knows.timeout(learner), 0.0
    last = completed(history, level) - 1
    for s in range(learner.n, learner.n + learner.m):
        move = max(move, abs(block(history, level, last)[s] - block(history, level, last - 1)[s]))
    progress.travel = (progress.travel + (move - progress.travel) / timeout) * (progress.near > 0)
    if progress.near > timeout and progress.travel > _CHATTER * learner.tunables.input_noise:
        progress.chatters, progress.travel = progress.chatters + 1, 0.0
