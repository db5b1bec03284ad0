"""The class that python.toml names. Put your card's calls in place of the simulated heater."""

import math
import time


class Card:
    def __init__(self, time_constant):
        """Open the card, and leave its outputs alone: --check and --shadow do this too."""
        self._time_constant, self._then = time_constant, time.perf_counter()
        self._temperature, self._volts = 20.0, 0.0

    def read(self):
        """The states, and then any loads. None, or an exception, is a missed sample."""
        before, self._then = self._then, time.perf_counter()
        settled = 20 + 6 * self._volts
        decay = math.exp((before - self._then) / self._time_constant)
        self._temperature = settled + (self._temperature - settled) * decay
        return [self._temperature]

    def write(self, u):
        self._volts = u[0]

    def read_inputs(self):
        """Optional: the inputs in force. With it, u_safe is verified and --shadow works."""
        return [self._volts]

    def close(self):
        """Optional: release the card."""
