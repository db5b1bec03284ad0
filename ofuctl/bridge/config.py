"""The config file of `ofuctl bridge`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ofuctl.bridge.connection import DeviceTable
from ofuctl.bridge.modbus import ModbusTable
from ofuctl.bridge.serial_lines import SerialTable
from ofuctl.bridge.tclab_kit import TCLabTable
from protocol.arrays import Array, as_vector
from protocol.errors import InputError
from protocol.files import read_toml
from protocol.messages import plant_name
from protocol.settings import NonNegative, Positive, Settings
from protocol.validation import Schema, validate

# A read and a write may both time out within one tick.
_SHARE_OF_PERIOD = 0.4
_LONGEST_DEFAULT_TIMEOUT_S = 1.0


class _SetPoint(Schema):
    seconds: NonNegative
    x_ref: Any


class _Steps(Schema):
    low: Any
    high: Any
    hold: Positive


class _File(Schema):
    name: str | None = None
    dt: Positive
    x_ref: Any = 0
    set_points: tuple[_SetPoint, ...] = ()
    steps: _Steps | None = None
    controller: dict[str, Any] = {}  # noqa: RUF012  (pydantic copies it)
    serial: SerialTable | None = None
    tclab: TCLabTable | None = None
    modbus: ModbusTable | None = None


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
    device: DeviceTable
    #: What the hello says, and the same with every default filled in.
    given: dict[str, Any]
    settings: Settings
    #: Seconds from the start, and the set-point from then on; in order, the first at 0.
    set_points: list[tuple[float, Array]]
    steps: Steps | None

    @property
    def timeout(self) -> float:
        """Seconds for one exchange with the device."""
        return self.device.timeout or min(_SHARE_OF_PERIOD * self.dt, _LONGEST_DEFAULT_TIMEOUT_S)


def load_bridge(path: Path) -> BridgeConfig:
    """Raises InputError for any mistake, before a device is touched."""
    file = validate(_File, read_toml(path), str(path))
    try:
        return _assemble(file, path)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def _assemble(file: _File, path: Path) -> BridgeConfig:
    devices = [table for table in (file.serial, file.tclab, file.modbus) if table]
    if len(devices) != 1:
        raise ValueError("give exactly one of the tables [serial], [tclab] and [modbus]")
    device = devices[0]
    fixed = device.known_settings() | {"dt": file.dt}
    given = fixed | file.controller
    settings = Settings.parse(given, "controller")
    for name in ("n", "m", "dt"):
        if name in fixed and getattr(settings, name) != fixed[name]:
            raise ValueError(f"controller.{name} must be {fixed[name]}, or be left out")
    if not np.isfinite([settings.u_min, settings.u_max]).all():
        raise ValueError("hardware needs u_min and u_max under [controller]")
    device.check(settings)
    device.check_steps(settings)

    schedule = [(0.0, file.x_ref), *((entry.seconds, entry.x_ref) for entry in file.set_points)]
    schedule.sort(key=lambda entry: entry[0])
    set_points = [(seconds, as_vector("x_ref", x_ref, settings.n)) for seconds, x_ref in schedule]
    for _, x_ref in set_points:
        if ((x_ref < settings.x_min) | (x_ref > settings.x_max)).any():
            raise ValueError(f"x_ref = {x_ref.tolist()} lies outside x_min and x_max")
    name = plant_name(path.stem if file.name is None else file.name)
    steps = _steps(file.steps, settings) if file.steps else None
    return BridgeConfig(name, file.dt, device, given, settings, set_points, steps)


def _steps(table: _Steps, settings: Settings) -> Steps:
    low = as_vector("steps.low", table.low, settings.m)
    high = as_vector("steps.high", table.high, settings.m)
    if not ((settings.u_min <= low) & (low <= high) & (high <= settings.u_max)).all():
        raise ValueError("steps need u_min ≤ low ≤ high ≤ u_max")
    return Steps(low, high, table.hold)
