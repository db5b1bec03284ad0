"""Internal: adding up the cost of a simulation while the runner drives it."""

import math

import numpy as np

from plant_sim.cost import quadratic_costs
from plant_sim.simulation import Simulation
from protocol.angles import short_way
from protocol.arrays import Array
from protocol.runner.plant import Plant
from protocol.settings import Settings

_BATCH = 64


class Scored(Plant):
    """`plant`, with the `cost` so far. Ticks that the runner skips are paid for too."""

    def __init__(self, plant: Simulation, settings: Settings) -> None:
        self._plant = plant
        self._Q, self._R, self._period = settings.Q, settings.R, settings.x_period
        self._errors, self._efforts = np.zeros((_BATCH, settings.n)), np.zeros((_BATCH, settings.m))
        self._waiting = 0
        self._total = 0.0
        self._u = settings.first_input
        self._state: Array | None = None
        self._was_read = False
        # A user's class may be a real rig, which is slow to read and has no past to catch up on.
        self._reads_when_skipped = plant.scenario.plant.kind != "python"
        self.x_ref, self.x_ref_ahead = plant.x_ref, plant.x_ref_ahead
        self.episodes = 0

    @property
    def cost(self) -> float:
        self._settle()
        return self._total

    def read(self) -> Array | None:
        self._was_read = True
        x = self._plant.read()
        state, self.d = self._plant.state, self._plant.d
        # A user's rig may miss a sample; its last good one then stands in.
        if state is not None and (self._reads_when_skipped or math.isfinite(state.sum())):
            self._state = state
        return x

    def write(self, u: Array) -> Array | None:
        applied = self._plant.write(u)
        self._u = u if applied is None else applied
        return applied

    def advance(self) -> None:
        plant = self._plant
        if not self._was_read and self._reads_when_skipped:
            self.read()
        self._was_read = False
        if self._state is not None:
            u_ref, row = plant.u_ref, self._waiting
            self._errors[row] = self._state if plant.x_ref is None else self._state - plant.x_ref
            self._efforts[row] = self._u if u_ref is None else self._u - u_ref
            self._waiting += 1
            if self._waiting == _BATCH:
                self._settle()
        self.episodes = plant.episode + 1
        plant.advance()
        self.x_ref, self.x_ref_ahead, self.episode = plant.x_ref, plant.x_ref_ahead, plant.episode

    def stop(self, u_safe: Array) -> None:
        self._plant.stop(u_safe)

    def truth(self) -> tuple[Array, Array] | None:
        return self._plant.truth()

    def _settle(self) -> None:
        rows, self._waiting = slice(self._waiting), 0
        errors = short_way(self._errors[rows], self._period)
        costs = quadratic_costs(errors, self._efforts[rows], self._Q, self._R)
        self._total += float(costs.sum())
