"""The config file of `ofuctl bridge`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from ofuctl.bridge.connection import DeviceTable
from ofuctl.bridge.kinds.modbus import ModbusTable
from ofuctl.bridge.kinds.mqtt import MqttTable
from ofuctl.bridge.kinds.opcua import OpcUaTable
from ofuctl.bridge.kinds.scpi import ScpiTable
from ofuctl.bridge.kinds.serial_lines import SerialTable
from ofuctl.bridge.kinds.tclab import TCLabTable
from ofuctl.bridge.kinds.user_class import UserClassTable
from ofuctl.bridge.labels import state_label
from ofuctl.bridge.wiring import Wiring, sizes_of, wire
from protocol.arrays import Array, as_vector
from protocol.errors import InputError
from protocol.files import read_toml
from protocol.messages import plant_name
from protocol.settings import NonNegative, Positive, Settings
from protocol.validation import Schema, validate


class _SetPoint(Schema):
    seconds: NonNegative
    x_ref: Any


class _Steps(Schema):
    low: Any
    high: Any
    hold: Positive


class _Kinds(Schema):
    serial: SerialTable | None = None
    tclab: TCLabTable | None = None
    modbus: ModbusTable | None = None
    scpi: ScpiTable | None = None
    opcua: OpcUaTable | None = None
    mqtt: MqttTable | None = None
    python: UserClassTable | None = None

    @property
    def tables(self) -> list[DeviceTable]:
        return [table for kind in _Kinds.model_fields if (table := getattr(self, kind))]


_KINDS = ", ".join(_Kinds.model_fields)


class _NamedDevice(_Kinds):
    @model_validator(mode="before")
    @classmethod
    def _one_kind(cls, values: Any) -> Any:
        if isinstance(values, dict) and len(values) != 1:
            raise ValueError(f"write a device as [devices.NAME.KIND], of one kind: {_KINDS}")
        return values


class _File(_Kinds):
    name: str | None = None
    dt: Positive
    x_ref: Any = 0
    set_points: tuple[_SetPoint, ...] = ()
    steps: _Steps | None = None
    controller: dict[str, Any] = {}  # noqa: RUF012  (pydantic copies it)
    devices: Annotated[dict[str, _NamedDevice], Field(default_factory=dict)]

    @model_validator(mode="before")
    @classmethod
    def _no_lists_of_devices(cls, values: Any) -> Any:
        for kind in _Kinds.model_fields:
            if isinstance(values.get(kind), list):
                raise ValueError(f"write several devices as [devices.NAME.{kind}], not [[{kind}]]")
        return values

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if len(self.tables) + bool(self.devices) != 1:
            raise ValueError(
                f"give exactly one of the tables {_KINDS}; "
                "or for several devices, a table [devices.NAME.KIND] for each"
            )
        return self


@dataclass(frozen=True)
class Steps:
    """An open-loop test signal: each input goes to `low` and `high` in turn, for about `hold` s."""

    low: Array
    high: Array
    hold: float


@dataclass(frozen=True)
class BridgeConfig:
    name: str
    dt: float
    devices: list[Wiring]
    #: What the hello says, and the same with every default filled in.
    given: dict[str, Any]
    settings: Settings
    #: Seconds from the start, and the set-point from then on; in order, the first at 0.
    set_points: list[tuple[float, Array]]
    steps: Steps | None


def load_bridge(path: Path) -> BridgeConfig:
    """Raises InputError for any mistake, before a device is touched."""
    file = validate(_File, read_toml(path), str(path))
    try:
        return _assemble(file, path)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def _assemble(file: _File, path: Path) -> BridgeConfig:
    tables = {name: device.tables[0] for name, device in file.devices.items()}
    tables = tables or {"": file.tables[0]}
    fixed = sizes_of(tables) | {"dt": file.dt}
    usual = next(iter(tables.values())).usual_settings() if len(tables) == 1 else {}
    given = usual | fixed | file.controller
    settings = Settings.parse(given, "controller")
    for name, value in fixed.items():
        if getattr(settings, name) != value:
            raise ValueError(f"controller.{name} must be {value}, or be left out")
    if not np.isfinite([settings.u_min, settings.u_max]).all():
        raise ValueError("hardware needs u_min and u_max under [controller]")
    devices = wire(tables, settings, file.dt, path.parent)

    schedule = [(0.0, file.x_ref), *((entry.seconds, entry.x_ref) for entry in file.set_points)]
    schedule.sort(key=lambda entry: entry[0])
    set_points = [(seconds, as_vector("x_ref", x_ref, settings.n)) for seconds, x_ref in schedule]
    for _, x_ref in set_points:
        outside = ((x_ref < settings.x_min) | (x_ref > settings.x_max)) & ~settings.x_free
        if outside.any():
            state = state_label(settings, int(outside.argmax()))
            raise ValueError(f"x_ref = {x_ref.tolist()} lies outside x_min and x_max for {state}")
    name = plant_name(path.stem if file.name is None else file.name)
    steps = _steps(file.steps, settings) if file.steps else None
    return BridgeConfig(name, file.dt, devices, given, settings, set_points, steps)


def _steps(table: _Steps, settings: Settings) -> Steps:
    low = as_vector("steps.low", table.low, settings.m)
    high = as_vector("steps.high", table.high, settings.m)
    if not ((settings.u_min <= low) & (low <= high) & (high <= settings.u_max)).all():
        raise ValueError("steps need u_min ≤ low ≤ high ≤ u_max")
    return Steps(low, high, table.hold)
