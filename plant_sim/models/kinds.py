"""Choosing the kind of plant that a `[plant]` table names."""

from collections.abc import Mapping
from typing import Any

from plant_sim.models.base import ModelSpec
from plant_sim.models.fmu import FmuSpec
from plant_sim.models.gym import GymSpec
from plant_sim.models.lab_rig import LabRigSpec
from plant_sim.models.linear import LinearSpec
from plant_sim.models.outside import CartPoleSpec, HeatersSpec, MotorSpec, PendulumSpec
from plant_sim.models.user import UserSpec
from protocol.validation import unknown_name, validate

_KINDS: dict[str, type[ModelSpec]] = {
    "linear": LinearSpec,
    "fmu": FmuSpec,
    "gym": GymSpec,
    "python": UserSpec,
    "pendulum": PendulumSpec,
    "cartpole": CartPoleSpec,
    "dc-motor": MotorSpec,
    "tclab": HeatersSpec,
    "lab": LabRigSpec,
}


def parse_model(table: Any) -> ModelSpec:
    if isinstance(table, ModelSpec):
        return table
    if not isinstance(table, Mapping):
        raise ValueError("must be a table")
    kind = table.get("kind", "linear")
    if not isinstance(kind, str) or kind not in _KINDS:
        raise ValueError(unknown_name("kind", kind, _KINDS))
    return validate(_KINDS[kind], table)
