"""The measured loads that a loop believes."""

import numpy as np

from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Matrix, Vector, Workspace
from protocol import glitches
from protocol.settings import Settings

_is_believable = kernel(glitches.is_believable_load)


class Loads(Workspace):
    """`given` and `unit` (p,) are in the rig's units, and the other vectors in `unit`."""

    given: Vector
    unit: Vector
    # The loads now, and those that led up to this tick's reading.
    d: Vector
    past: Vector
    last_read: Vector
    # Per load, 1 once it has been read.
    known: Vector
    # The loads' effect (n, p) in the rig's units, to go with the loop's A and B.
    D: Matrix
    KEPT = ("unit", "d", "last_read", "known", "D")

    def __init__(self, settings: Settings) -> None:
        self.unit, self.D = settings.d_scale.copy(), np.zeros((settings.n, len(settings.d_scale)))
        self.given, self.d, self.past, self.last_read, self.known = np.zeros((5, len(self.unit)))


@kernel
def take_loads(loads: Loads) -> bool:
    """Move on by a tick. False if some load is held at its last value."""
    fresh = True
    for j in range(len(loads.d)):
        d, loads.past[j] = loads.given[j] / loads.unit[j], loads.d[j]
        if not abs(d) < glitches.LARGEST_LOAD:
            fresh = False
            continue
        if not loads.known[j]:
            loads.past[j], loads.d[j], loads.known[j] = d, d, 1.0
        near = _is_believable(d, loads.d[j], loads.last_read[j])
        loads.d[j], loads.last_read[j] = d if near else loads.d[j], d
        fresh &= near
    return fresh
