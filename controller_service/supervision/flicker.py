"""How often a coarse sensor flickers to both sides of one step.

A reading at the edge of a step flickers to one side, however little noise there is, and can come
to rest. One that flickers to both sides has too much noise to rest anywhere.
"""

import numpy as np

from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace

# Changes of side that `interval` is averaged over, and that it takes before it is believed.
_MEMORY = 8.0
# Intervals. A live sensor stays still for so long with a chance of about e⁻³⁰.
_INTERVALS = 15.0
# Noise changes side on half of the flickers, and soon. With a smaller share than this, or after
# more ticks, it may be the plant that drifts from one edge of the step to the other.
_LEAST_MIXED, _LONGEST_INTERVAL = 0.2, 50.0


class Flicker(Workspace):
    """Per state (n,). A flicker leaves the reading `rest` for one tick, by `jump`."""

    rest: Vector
    jump: Vector
    # The recent share of flickers that changed side.
    mixed: Vector
    # Changes of side: how many, the mean ticks between them, and the ticks since the last.
    count: Vector
    interval: Vector
    since: Vector
    KEPT = ("rest", "jump", "mixed", "count", "interval", "since")

    def __init__(self, n: int) -> None:
        for name in self.KEPT:
            setattr(self, name, np.zeros(n))


@kernel
def note_flicker(flicker: Flicker, i: int, rest: float, jump: float) -> None:
    changed_side = rest == flicker.rest[i] and jump * flicker.jump[i] < 0.0
    flicker.mixed[i] += (changed_side - flicker.mixed[i]) / (2.0 * _MEMORY)
    if changed_side:
        if flicker.count[i]:
            flicker.interval[i] += (flicker.since[i] - flicker.interval[i]) / flicker.count[i]
        flicker.count[i], flicker.since[i] = min(flicker.count[i] + 1.0, _MEMORY), 0.0
    flicker.rest[i], flicker.jump[i] = rest, jump


@kernel
def is_overdue(flicker: Flicker, i: int, still: float) -> bool:
    interval = flicker.interval[i]
    is_noise = flicker.mixed[i] > _LEAST_MIXED and interval < _LONGEST_INTERVAL
    return is_noise and flicker.count[i] == _MEMORY and still > _INTERVALS * interval
