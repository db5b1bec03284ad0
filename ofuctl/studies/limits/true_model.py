"""A task's true equations from one tick to the next, and their steady states."""

import numpy as np

from plant_sim.rigs.sampling import sample
from plant_sim.rigs.task import Task
from protocol.arrays import Array
from protocol.settings import Settings


class TrueModel:
    """z′ = F z + G u and y = C z, where z = [x, load, past inputs from the newest, 1].

    It is exact on a linear rig. Any other is linearised about zero.
    """

    def __init__(self, task: Task) -> None:
        rig = task.rig
        self.settings = Settings.parse(task.settings)
        tracked = ~self.settings.x_free
        states, m = len(rig.start), rig.m
        idle, loaded = (sample(rig, [0.0] * states, [0.0] * m, load) for load in (0, 1))
        lags = max(1, *(lag for _, lag in idle.taps))
        self.load, self.last_input = states, slice(states + 1, states + 1 + m)
        size = states + 1 + lags * m + 1
        self.F, self.G = np.eye(size, k=-m), np.zeros((size, m))
        self.F[: self.last_input.stop] = self.F[-1] = 0
        self.F[:states, :states], self.F[:states, -1] = idle.A, idle.c
        self.F[:states, self.load] = loaded.c - idle.c
        self.F[self.load, self.load] = self.F[-1, -1] = 1
        self.G[self.last_input] = np.eye(m)
        for (which, lag), effect in zip(idle.taps, idle.B.T, strict=True):
            if lag:
                self.F[:states, self.last_input.start + (lag - 1) * m + which] += effect
            else:
                self.G[:states, which] += effect
        self.C = rig.C @ np.eye(states, size)
        self.start = np.array([*rig.start, 0, *list(rig.resting_drive) * lags, 1], dtype=float)
        # The entries of z that an input can move.
        self.moving = np.delete(np.arange(size), [self.load, -1])

        # [z, u] at rest = steady · [set-point, load, 1]
        given = np.vstack([self.C * tracked[:, None], np.eye(size)[[self.load, -1]]])
        balance = np.hstack([self.F - np.eye(size), self.G])
        equations = np.vstack([balance, np.hstack([given, np.zeros((len(given), m))])])
        steady = np.linalg.pinv(equations)[:, size:]
        self.steady_z, self.steady_u = steady[:size], steady[size:]

    def reachable(self, x_ref: Array) -> Array:
        """A set-point beyond a soft limit counts as that limit."""
        return np.minimum(np.maximum(x_ref, self.settings.x_soft_min), self.settings.x_soft_max)

    def steady_state(self, x_ref: Array, load: Array) -> tuple[Array, Array]:
        """The readings (T, n) and inputs (T, m) at rest, for set-points (T, n) and loads (T,)."""
        given = np.column_stack([self.reachable(x_ref), load, np.ones(len(load))])
        return given @ (self.C @ self.steady_z).T, given @ self.steady_u.T
