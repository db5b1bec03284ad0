"""Internal: from a model's outputs to the readings that the controller gets."""

from typing import Any

import numpy as np

from plant_sim.models.base import Model
from plant_sim.seeds import Noise, Stream, as_deviation, generator
from protocol.arrays import Array
from protocol.errors import InputError
from protocol.settings import Size
from protocol.validation import Schema


class SensorSpec(Schema):
    """Which outputs are measured (counted from 1), with what noise, in what steps.

    `loads` names the parameters of the plant that are measured as d.
    """

    measured: tuple[Size, ...] | None = None
    noise: Any = 0
    resolution: Any = 0
    loads: tuple[str, ...] = ()
    load_noise: Any = 0

    def indices(self, outputs: int) -> list[int] | None:
        """The measured outputs, counted from 0; None for all of them."""
        if self.measured is None:
            return None
        if not self.measured or max(self.measured) > outputs:
            raise ValueError(f"sensors.measured must list numbers from 1 to {outputs}")
        return [number - 1 for number in self.measured]


class Sensors:
    """Adds noise to n readings, then rounds them to their resolution."""

    def __init__(self, spec: SensorSpec, n: int, seed: int, episode: int) -> None:
        std = as_deviation("sensors.noise", spec.noise, n)
        resolution = as_deviation("sensors.resolution", spec.resolution, n)
        self._noise = None
        if std.any():
            self._noise = Noise(generator(seed, Stream.SENSOR_NOISE, episode), std)
        self._coarse = np.flatnonzero(resolution)
        self._steps = resolution[self._coarse]

    def measure(self, x: Array) -> Array:
        if self._noise:
            x = x + self._noise.draw()
        if self._coarse.size:
            x = x.copy()
            x[self._coarse] = np.round(x[self._coarse] / self._steps) * self._steps
        return x


class LoadSensors:
    """Reads the p measured loads with noise: the named parameters, or else the model's own `d`."""

    def __init__(self, spec: SensorSpec, model: Model, p: int, seed: int, episode: int) -> None:
        self._model, self._names, self._p = model, spec.loads, p
        if self._names and (found := len(self._parameters())) != p:
            raise ValueError(
                f"sensors.loads measures {found} load(s), so controller.d_scale needs a list of "
                f"{found} size(s)"
            )
        if not (self._names or model.measures_loads):
            raise ValueError("controller.d_scale needs sensors.loads, to say what is measured")
        std = as_deviation("sensors.load_noise", spec.load_noise, p)
        self._noise = Noise(generator(seed, Stream.LOAD_NOISE, episode), std)

    def measure(self) -> Array | None:
        d, noise = self._parameters() if self._names else self._model.d, self._noise.draw()
        if d is not None and len(d) != self._p:
            raise InputError(f"the plant's d has {len(d)} entries, and d_scale has {self._p}")
        return None if d is None else d + noise

    def _parameters(self) -> Array:
        return np.concatenate([np.ravel(self._model.parameter(name)) for name in self._names])
