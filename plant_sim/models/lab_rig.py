"""The equations of a lab rig as a scenario's plant. The scenario adds sensors and set-points."""

from pathlib import Path
from types import SimpleNamespace
from typing import Any

from plant_sim.models.base import labels
from plant_sim.models.tunable import TunableModel, TunableSpec
from plant_sim.rigs import LAB_RIGS, Rig
from plant_sim.rigs.lab import WATER_BATH
from plant_sim.rigs.motion import Motion
from protocol.arrays import Array
from protocol.validation import unknown_name

_RIGS = LAB_RIGS | {WATER_BATH.name: WATER_BATH}
_LABELS = {
    "hotend": labels({"nozzle": "°C"}, {"heater": ""}),
    "air tube": labels({"air": "°C"}, {"heater": "V"}),
    "chiller": labels({"plate": "°C"}, {"cooler": ""}),
    "four tanks": labels(
        {"left tank": "cm", "right tank": "cm"}, {"left pump": "V", "right pump": "V"}
    ),
    "servo": labels({"angle": "rad"}, {"motor": "V"}),
    "cart-pole": labels({"cart": "m", "pole": "rad"}, {"force": "N"}),
    "water bath": labels({"water": "°C"}, {"heater": ""}),
}


class LabRigSpec(TunableSpec):
    rig: str

    def build(self, dt: float | None, seed: int, folder: Path) -> "LabRig":
        if self.rig not in _RIGS:
            raise ValueError(unknown_name("rig", self.rig, _RIGS))
        rig = _RIGS[self.rig]
        return LabRig(self, rig if dt is None else rig.sampled_every(dt))


class LabRig(TunableModel):
    """Its parameters are `load` and `change`: 0 at first, and 1 for the rig's usual upset."""

    def __init__(self, spec: LabRigSpec, rig: Rig) -> None:
        super().__init__(spec)
        self._rig = rig

    def start(self, seed: int) -> None:
        self.subject = SimpleNamespace(load=0.0, change=0.0)
        self._motion = Motion(self._rig)
        self._drive = self._rig.resting_drive

    def read(self) -> Array:
        return self._rig.C @ self._motion.x

    def write(self, u: Array) -> Array | None:
        applied = u.clip(self._rig.u_min, self._rig.u_max)
        self._drive = applied.tolist()
        return None if (applied == u).all() else applied

    def step(self) -> None:
        self._motion.set_conditions(float(self.subject.load), float(self.subject.change))
        self._motion.advance(self._drive)

    def describe(self) -> dict[str, Any]:
        return self._rig.settings | {"dt": self._rig.dt} | _LABELS[self._rig.name]
