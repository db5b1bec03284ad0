"""The units that `auto` works in, which make its behaviour independent of the rig's."""

from dataclasses import replace

import numpy as np

from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace
from protocol.arrays import Array
from protocol.settings import Settings, StartingModel

# Keeps a state that costs nothing from running away unseen.
_MIN_STATE_WEIGHT = 1e-6


class Scaling(Workspace):
    """A state is (x − x_origin) / x_unit, and an input (u − u_origin) / u_unit.

    They are kept with what was learned in them, so a later change of settings loses nothing.
    """

    x_unit: Vector
    u_unit: Vector
    x_origin: Vector
    u_origin: Vector
    d_unit: Vector
    KEPT = ("x_unit", "u_unit", "x_origin", "u_origin", "d_unit")

    def __init__(self, settings: Settings) -> None:
        self.x_unit, self.x_origin = settings.x_scale.copy(), np.zeros(settings.n)
        self.d_unit = settings.d_scale.copy()
        self.u_origin = np.clip(0.0, settings.u_min, settings.u_max)
        # The input that costs as much as an error that matters, unless the range is narrower.
        dear = np.sqrt(self._cost_unit(settings) / np.diag(settings.R))
        self.u_unit = np.minimum(settings.u_max / 2 - settings.u_min / 2, dear)

    def _cost_unit(self, settings: Settings) -> float:
        return float(np.max(np.diag(settings.Q) * self.x_unit**2)) or 1.0

    def weights(self, settings: Settings) -> tuple[Array, Array]:
        """Q (n, n) and R (m, m) for scaled signals."""
        unit = self._cost_unit(settings)
        Q = settings.Q * np.outer(self.x_unit, self.x_unit) / unit
        Q += _MIN_STATE_WEIGHT * np.eye(settings.n)
        return Q, settings.R * np.outer(self.u_unit, self.u_unit) / unit

    def inputs(self, u: Array) -> Array:
        return (u - self.u_origin) / self.u_unit

    def model(self, model: StartingModel) -> StartingModel:
        """The model folded to one tick and in these units, still about x = 0 and u = 0."""
        model = model.with_loads_as_inputs(len(self.d_unit))
        folded = StartingModel(*model.folded(), model.A_past[:0], model.B_past[:0])
        return _in_units(folded, self.x_unit, self._units())

    def lag_model(self, model: StartingModel) -> StartingModel:
        """The model for the lag learner, whose states are x / x_unit."""
        model = _about(model, self.u_origin).with_loads_as_inputs(len(self.d_unit))
        return _in_units(model, self.x_unit, self._units())

    def rig_model(self, model: StartingModel) -> StartingModel:
        """The reverse of `lag_model`."""
        model = _in_units(model, 1 / self.x_unit, 1 / self._units())
        return _about(model.with_inputs(len(self.u_unit)), -self.u_origin)

    def _units(self) -> Array:
        """The learners' own models have the loads as further inputs."""
        return np.concatenate([self.u_unit, self.d_unit])


def _in_units(model: StartingModel, x_unit: Array, u_unit: Array) -> StartingModel:
    per_state, per_input = (unit / x_unit[:, None] for unit in (x_unit, u_unit))
    return replace(
        model,
        A=model.A * per_state,
        B=model.B * per_input,
        c=model.c / x_unit,
        A_past=model.A_past * per_state,
        B_past=model.B_past * per_input,
    )


def _about(model: StartingModel, u_origin: Array) -> StartingModel:
    return replace(model, c=model.c + (model.B + model.B_past.sum(axis=0)) @ u_origin)


@kernel
def scaled_input(scaling: Scaling, a: int, u: float) -> float:
    return (u - scaling.u_origin[a]) / scaling.u_unit[a]
