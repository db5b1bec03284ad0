"""A carriage with drag and a speed limit, sampled exactly."""

import numpy as np
from scipy.signal import cont2discrete

A, B, *_ = cont2discrete((np.array([[0, 1], [0, -0.5]]), np.array([[0], [1.0]]), 0, 0), 0.05)
TOP_SPEED = 0.8
CARRIAGE = {
    **{"n": 2, "m": 1, "u_min": -3, "u_max": 3, "x_scale": [0.1, 0.2], "x_free": [False, True]},
    **{"x_soft_min": [None, -TOP_SPEED], "x_soft_max": [None, TOP_SPEED]},
}


class Carriage:
    def __init__(self, noise=0.002):
        self.x, self.noise, self.random = np.zeros(2), noise, np.random.default_rng(0)

    def run(self, step, ticks, position):
        """Returns x (ticks, 2) and u (ticks, 1)."""
        states, inputs = [], []
        for _ in range(ticks):
            states.append(self.x)
            reading = self.x + self.noise * self.random.standard_normal(2)
            inputs.append(step(reading, [position, 0]))
            self.x = A @ self.x + B @ inputs[-1]
        return np.array(states), np.array(inputs)
