"""The test signal of `ofuctl bridge --steps`."""

import numpy as np

from ofuctl.bridge.actuator import Actuator
from ofuctl.bridge.config import Steps
from protocol.arrays import Array


class StepSignal:
    """Each input switches at its own random times, so that their effects can be told apart."""

    def __init__(self, steps: Steps, seed: int) -> None:
        self._steps = steps
        self._random = np.random.default_rng(seed)
        self._high = np.arange(len(steps.low)) % 2 == 1
        self._until = np.zeros(len(steps.low))

    def command(self, seconds: float, actuator: Actuator) -> Array:
        """The next, within du_max and u_dwell."""
        rested = actuator.rested
        due = (self._until <= seconds) & rested
        self._high ^= due
        self._until[due] = seconds + self._steps.hold * self._random.uniform(0.5, 1.5, due.sum())
        target = np.where(self._high, self._steps.high, self._steps.low)
        return actuator.toward(np.where(rested, target, actuator.sent))
