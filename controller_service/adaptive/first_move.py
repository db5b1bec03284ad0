"""What the readings have done since the input became ours, while there is no model.

It gives the only bounds on the plant's times that there are so early: its dead time is taken to be
no longer than it stood still, and its lags no longer than it went on moving.
"""

import numpy as np

from controller_service.adaptive.lag import learner as knows
from controller_service.adaptive.lag.learner import LEAST_MOVE, MOVE, LagLearner
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace


class FirstMove(Workspace):
    """Distances are in scales, and times in ticks."""

    # The readings (n,) when the input became ours, and the time since.
    anchor: Vector
    ticks: int
    # How far they have been from there, the same less noise, and when that last grew clearly.
    furthest: float
    reach: float
    noted_reach: float
    moving_ticks: int
    still_ticks: int
    # The ticks since they first moved.
    moved_ticks: int
    KEPT = (
        *("anchor", "ticks", "furthest", "reach", "noted_reach", "moving_ticks"),
        *("still_ticks", "moved_ticks"),
    )

    def __init__(self, n: int) -> None:
        self.anchor = np.zeros(n)


@kernel
def restart(move: FirstMove, learner: LagLearner) -> None:
    mx.copy_vector(move.anchor, learner.sample)
    move.ticks = move.moved_ticks = move.moving_ticks = move.still_ticks = 0
    move.furthest = move.reach = move.noted_reach = 0.0


@kernel
def has_moved(move: FirstMove) -> bool:
    return move.reach > LEAST_MOVE


@kernel
def watch(move: FirstMove, learner: LagLearner) -> None:
    move.ticks += 1
    move.still_ticks += not has_moved(move)
    move.moved_ticks += has_moved(move)
    band = 0.0
    for i in range(learner.n):
        # On the first ticks, the noise is not yet known.
        moved = abs(learner.sample[i] - move.anchor[i]) - MOVE / move.ticks
        move.furthest = max(move.furthest, moved)
        band = max(band, 2.0 * knows.noise_band(learner, i))
    move.reach = move.furthest - band
    if move.reach > (1.0 + LEAST_MOVE) * move.noted_reach + LEAST_MOVE:
        move.noted_reach, move.moving_ticks = move.reach, move.ticks
