"""Plants with lags, dead time and a noisy sensor, simulated independently of the product."""

from collections import deque

import numpy as np

HEATER = {"n": 1, "m": 1, "u_min": 0, "u_max": 100, "x_scale": 1}


class Process:
    """Each input passes a dead time, a gain and a chain of lags. Times are in ticks.

    `gain` and `dead` are (n, m), or one number. `load` adds to the inputs. With `leak` 0 the last
    lag is an integrator.
    """

    def __init__(self, lags, dead=0, gain=0.6, *, noise=0.02, rest=20.0, leak=1.0, seed=0):
        self.gain = np.atleast_2d(gain).astype(float)
        self.dead = np.full(self.gain.shape, dead, int)
        self.rates = [1 - np.exp(-1 / lag) for lag in lags]
        self.leaks = [1.0] * (len(lags) - 1) + [leak]
        self.noise, self.rest, self.load = noise, rest, 0.0
        n, m = self.gain.shape
        self.stages = np.zeros((len(lags), n))
        self.inputs = deque([[0.0] * m] * 1000, 1000)
        self.random = np.random.default_rng(seed)

    @property
    def x(self):
        return self.rest + self.stages[-1]

    def read(self):
        return self.x + self.noise * self.random.standard_normal(len(self.gain))

    def apply(self, u):
        self.inputs.appendleft((u + self.load).tolist())
        arriving = [[self.inputs[d][j] for j, d in enumerate(row)] for row in self.dead.tolist()]
        value = (self.gain * arriving).sum(axis=1)
        for stage, rate, leak in zip(self.stages, self.rates, self.leaks, strict=True):
            stage += rate * (value - leak * stage)
            value = stage

    def run(self, step, ticks, x_ref):
        """`step` maps a reading and a set-point to u. Returns x (ticks, n) and u (ticks, m)."""
        states, inputs = [], []
        for _ in range(ticks):
            states.append(self.x)
            inputs.append(step(self.read(), x_ref))
            self.apply(inputs[-1])
        return np.array(states), np.array(inputs)


def heater(ticks, **options):
    """Takes `ticks` to respond, a fifth of them dead time."""
    return Process([0.8 * ticks], round(0.2 * ticks), **options)


def worst(states, x_ref):
    return np.abs(states - x_ref).max()
