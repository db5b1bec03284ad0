"""What the kinds of device share in describing their states, loads and inputs."""

import math
import re
from typing import Annotated, Generic, Self, TypeVar

import numpy as np
from pydantic import Field, model_validator

from ofuctl.bridge.connection import DeviceTable, Part
from ofuctl.bridge.grid import Grid
from protocol.arrays import Array
from protocol.validation import Schema

Finite = Annotated[float, Field(allow_inf_nan=False)]
Text = Annotated[str, Field(min_length=1)]
Count = Annotated[int, Field(ge=0)]
Decimals = Annotated[int, Field(ge=0, le=15)]

_ROUNDING = 1e-6


class Scaled(Schema):
    """value = raw · scale + offset."""

    scale: Finite = 1.0
    offset: Finite = 0.0

    @model_validator(mode="after")
    def _check_scale(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale must not be 0")
        return self

    def value(self, raw: float) -> float:
        return raw * self.scale + self.offset

    def raw(self, value: float) -> float:
        return (value - self.offset) / self.scale

    def steps(self, value: float, low: float, high: float, per_unit: float = 1.0) -> int:
        """The whole number of raw steps nearest to `value` that stays from `low` to `high`."""
        first, last = sorted((self.raw(low) * per_unit, self.raw(high) * per_unit))
        nearest = max(round(self.raw(value) * per_unit), math.ceil(first - _ROUNDING))
        return min(nearest, math.floor(last + _ROUNDING))


class Output(Scaled):
    """An input whose raw value is written with so many decimals."""

    decimals: Decimals = 6

    def rounded(self, value: float, low: float, high: float) -> float:
        """The nearest raw value that stays from `low` to `high`."""
        per_unit = 10.0**self.decimals
        return self.steps(value, low, high, per_unit) / per_unit

    def filled(self, template: str, raw: float) -> str:
        return template.replace("{u}", f"{raw:.{self.decimals}f}")


def check_template(key: str, template: str) -> None:
    if set(re.findall(r"\{(\w*(?::[^{}\"]*)?)\}", template)) != {"u"}:
        raise ValueError(f"{key} must hold {{u}}, and no other field; decimals sets its digits")


SensorT = TypeVar("SensorT")
InputT = TypeVar("InputT")
OutputT = TypeVar("OutputT", bound=Output)


class CountedTable(DeviceTable):
    """A device that gives a row of numbers. Alone in a rig, it takes the controller's counts."""

    states: Count | None = None
    loads: Count | None = None
    inputs: Count | None = None

    def counts(self) -> tuple[int | None, int | None, int | None]:
        return self.states, self.loads, self.inputs


class ListedTable(DeviceTable, Generic[SensorT, InputT]):
    """A device with an entry for each state, load and input."""

    states: list[SensorT] = Field(default_factory=list)
    loads: list[SensorT] = Field(default_factory=list)
    inputs: list[InputT] = Field(default_factory=list)

    @property
    def sensors(self) -> list[SensorT]:
        return [*self.states, *self.loads]

    def counts(self) -> tuple[int, int, int]:
        return len(self.states), len(self.loads), len(self.inputs)


class DecimalTable(ListedTable[SensorT, OutputT], Generic[SensorT, OutputT]):
    """One whose inputs are written as decimal numbers."""

    opening_shows_presence = True

    def grid(self, m: int) -> Grid:
        steps = [abs(output.scale) * 10.0**-output.decimals for output in self.inputs]
        return Grid(np.array(steps), np.array([output.offset for output in self.inputs]))

    def check(self, part: Part) -> None:
        raws, _ = self.rounded(part.u_safe, part)
        for output, raw, u_safe in zip(self.inputs, raws, part.u_safe, strict=True):
            if not math.isclose(raw, output.raw(u_safe), rel_tol=_ROUNDING, abs_tol=1e-12):
                raise ValueError(f"u_safe cannot be written with {output.decimals} decimals")

    def rounded(self, u: Array, part: Part) -> tuple[list[float], Array]:
        """The raw values to write, and the inputs that they stand for."""
        limits = part.u_min.tolist(), part.u_max.tolist()
        raws = list(map(Output.rounded, self.inputs, u.tolist(), *limits))
        return raws, np.array(list(map(Output.value, self.inputs, raws)))
