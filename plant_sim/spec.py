"""Internal: the keys of a scenario, checked."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from plant_sim.faults.spec import Faults
from plant_sim.models.base import ModelSpec, require_rising
from plant_sim.models.kinds import parse_model
from plant_sim.sensors import SensorSpec
from plant_sim.set_points import SetPoint
from protocol.settings import MAX_AHEAD, Count, Positive, Size
from protocol.validation import Schema

_DEFAULT_TICKS = 1000
_MAX_INPUT_DELAY = 100


class ScenarioSpec(Schema):
    name: str = "scenario"
    description: str = ""
    dt: Positive | None = None
    lockstep: bool = False
    ticks: Size | None = None
    horizon: Size | None = None
    plant: Annotated[ModelSpec, BeforeValidator(parse_model)]
    input_delay: Annotated[Count, Field(le=_MAX_INPUT_DELAY)] = 0
    sensors: SensorSpec = SensorSpec()
    faults: Faults = Faults()
    set_points: tuple[SetPoint, ...] = ()
    look_ahead: Annotated[Count, Field(le=MAX_AHEAD)] = 0
    controller: dict[str, Any] = Field(default_factory=dict)
    folder: Path = Path()

    @model_validator(mode="after")
    def _check_the_whole(self) -> Self:
        require_rising("set_points", (point.tick for point in self.set_points))
        if self.set_points and self.set_points[0].ramp:
            raise ValueError("the first of set_points has nothing to ramp from")
        if self.look_ahead and not self.set_points:
            raise ValueError("look_ahead needs set_points to look at")
        for name in ("dt", "horizon"):
            if name in self.controller:
                raise ValueError(f"{name} belongs at the top of the scenario, not in controller")
        return self

    @property
    def length(self) -> int:
        """The ticks of one run, unless the caller asks for another number."""
        return self.ticks or self.horizon or _DEFAULT_TICKS
