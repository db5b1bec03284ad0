"""Pacing a loop at a fixed rate."""

import math
import time
from collections.abc import Callable

from protocol.errors import InputError
from protocol.platform import monotonic


class TickClock:
    """Tick k is due at start + k·dt on a monotonic clock, so lateness never adds up.

    The start is the first call of `wait`. `tick` is the current tick, `due` the time at which it
    was due, and `skipped` counts the ticks lost to overruns.
    """

    def __init__(
        self,
        dt: float,
        clock: Callable[[], float] = monotonic,
        sleep: Callable[[float], object] = time.sleep,
    ) -> None:
        if not 0 < dt < math.inf:
            raise InputError(f"dt must be a positive number of seconds, not {dt}")
        self.dt = dt
        self.tick = -1
        self.skipped = 0
        self._clock = clock
        self._sleep = sleep
        self._start = clock()

    @property
    def due(self) -> float:
        return self._start + self.tick * self.dt

    @property
    def next_due(self) -> float:
        return self._start + (self.tick + 1) * self.dt

    def wait(self) -> int:
        """Sleep until the next tick is due, and return how many ticks were skipped.

        A tick whose whole period has passed is skipped: catching up would drive a rig in a burst.
        """
        now = self._clock()
        if self.tick < 0:
            self._start = now
        early = self.next_due - now
        if early > 0:
            self._sleep(early)
            now = self._clock()
        skipped = max(0, int((now - self.next_due) / self.dt))
        self.tick += 1 + skipped
        self.skipped += skipped
        return skipped
