"""Giving up search, and never ticks, while the core cannot keep up with its loops."""

import math

# Loops that take this share of a core leave too little for a burst.
FULL_LOAD = 0.9
# A tick has been kept waiting if its turn comes with less than this share of its period left.
URGENT_SHARE = 0.5
# One stall of the machine keeps a few waiting too, which is no reason to act.
_WAITING_SHARE, _FEWEST_WAITING = 0.1, 8
# Search never stops, since a new loop finds its model by it, and the rig's law is renewed with it.
_LONGEST_STRIDE = 8
# The calm before more search is tried. It doubles whenever that was too early.
_FIRST_CALM_S, _LONGEST_CALM_S = 1.0, 64.0


class Shedding:
    """Busy loops search on one tick in `stride`. The tick thread counts, and reviews."""

    def __init__(self) -> None:
        self.stride = 1
        # Of the ticks that had company since the last review.
        self.served = self.kept_waiting = 0
        self._calm_s = _FIRST_CALM_S
        self._pressed = self._eased = -math.inf

    def review(self, now: float, load: float) -> None:
        """Call about ten times a second, with the share of a core that the timed loops take."""
        waiting, served = self.kept_waiting, self.served
        self.served = self.kept_waiting = 0
        if load > FULL_LOAD or waiting > max(_WAITING_SHARE * served, _FEWEST_WAITING):
            if self._eased > self._pressed:
                too_early = now - self._eased < self._calm_s
                longer = min(2 * self._calm_s, _LONGEST_CALM_S)
                self._calm_s = longer if too_early else _FIRST_CALM_S
            self.stride, self._pressed = min(2 * self.stride, _LONGEST_STRIDE), now
        elif self.stride > 1 and now - max(self._pressed, self._eased) >= self._calm_s:
            self.stride, self._eased = self.stride // 2, now
