"""A controller on a rig, with a note of when each alarm was first raised."""

from typing import Any

from numpy.typing import ArrayLike

from controller_service import Controller
from protocol.arrays import Array


class Watched:
    """`raised` gives the tick, counted from 0, on which each alarm first stood."""

    def __init__(self, **settings: Any) -> None:
        self.controller = Controller(**settings)
        self.raised: dict[str, int] = {}

    def step(self, x: ArrayLike, x_ref: ArrayLike, u_applied: ArrayLike | None = None) -> Array:
        u = self.controller.step(x, x_ref, u_applied)
        for name in self.controller.alarms:
            self.raised.setdefault(name, self.controller.ticks - 1)
        return u
