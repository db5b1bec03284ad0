"""`ofuctl bridge --check`: reading the sensors, and doubting what they say."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ofuctl.bridge.config import BridgeConfig
from ofuctl.bridge.device_set import opened
from ofuctl.bridge.kinds.serial_lines import SerialTable
from ofuctl.bridge.labels import amounts, input_label, state_label
from ofuctl.bridge.wiring import Wiring
from protocol.arrays import Array
from protocol.clock import TickClock
from protocol.errors import RunError
from protocol.platform import monotonic
from protocol.runner.plant import PlantFault
from protocol.settings import Settings

_SAMPLES = 20
_SECONDS = 2.0
_TIMEOUT_S = 1.0


class Column(NamedTuple):
    """One state, load or input, over the readings."""

    taken_for: str
    name: str
    unit: str
    source: str
    values: Array

    def as_dict(self) -> dict[str, Any]:
        values = self.values
        told = {name: value for name, value in self._asdict().items() if name != "values"}
        extremes = {"lowest": np.fmin.reduce(values), "highest": np.fmax.reduce(values)}
        return told | {"latest": values[-1]} | extremes


@dataclass
class SensorCheck:
    """Readings (k, n), the seconds that each took, and the causes of those that failed.

    `loads` and `inputs` came with the readings, and are NaN where they were not told. `problems`
    fail the check, and `doubts` do not.
    """

    readings: list[Array] = field(default_factory=list)
    loads: list[Array] = field(default_factory=list)
    inputs: list[Array] = field(default_factory=list)
    columns: list[Column] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def as_dict(self) -> dict[str, Any]:
        readings = np.array(self.readings)
        return {
            "samples": len(readings),
            "missed_samples": len(self.faults),
            "x": readings[-1],
            "lowest": readings.min(axis=0),
            "highest": readings.max(axis=0),
            "fields": [column.as_dict() for column in self.columns],
            "slowest_read_ms": 1e3 * max(self.seconds),
            "problems": self.problems,
            "doubts": self.doubts,
        }


def check_sensors(config: BridgeConfig, samples: int | None = None) -> SensorCheck:
    """Read the sensors for a moment. Writes no input and needs no controller."""
    check, clock, load_fault = SensorCheck(), TickClock(config.dt), None
    samples = samples or min(_SAMPLES, math.ceil(_SECONDS / config.dt))
    # With a long time-out, a slow device shows as slow and not as silent.
    with opened(config, least_timeout=_TIMEOUT_S) as devices:
        check.doubts += devices.doubts()
        # The first reading has just been taken, and a stream has no other yet.
        clock.wait()
        for _ in range(samples):
            clock.wait()
            started = monotonic()
            try:
                check.readings.append(devices.read())
            except PlantFault as fault:
                check.faults.append(str(fault))
                continue
            check.seconds.append(monotonic() - started)
            check.loads.append(np.empty(0) if devices.d is None else devices.d)
            check.inputs.append(devices.u_read)
            load_fault = devices.load_fault or load_fault
    if not check.readings:
        raise RunError(f"the device stopped answering: {check.faults[-1]}")
    check.problems += _problems(check, config)
    if load_fault:
        check.problems.append(f"a load was missing: {load_fault}")
    each = [_columns(check, device, config.settings) for device in config.devices]
    check.columns += [column for states, _, _ in each for column in states]
    check.columns += [column for _, loads, _ in each for column in loads]
    for device, (states, loads, inputs) in zip(config.devices, each, strict=True):
        check.columns += inputs.values()
        check.doubts += _doubts_of_inputs(inputs, device)
        if isinstance(device.table, SerialTable) and device.table.read_back and not inputs:
            _doubt_the_last_fields(check, [*states, *loads], device)
    return check


def _columns(
    check: SensorCheck, device: Wiring, settings: Settings
) -> tuple[list[Column], list[Column], dict[int, Column]]:
    """The device's states, its loads, and those of its inputs that it reported, by index."""
    prefix = f"{device.name}: " if device.name else ""
    sources = (prefix + source for source in device.table.sources(device.part))

    def columns(
        kind: str, rows: list[Array], places: slice, names: Sequence[str], units: Sequence[str]
    ) -> list[Column]:
        values = np.array(rows).T
        return [
            Column(f"{kind} {i + 1}", names[i], units[i], next(sources), values[i])
            for i in range(places.start, places.stop)
        ]

    p = len(settings.d_scale)
    x_names = [state_label(settings, index) for index in range(settings.n)]
    u_names = [input_label(settings, index) for index in range(settings.m)]
    states = columns("state", check.readings, device.states, x_names, settings.x_units)
    d_names = [f"load {index + 1}" for index in range(p)]
    loads = columns("load", check.loads, device.loads, d_names, [""] * p)
    inputs = columns("input", check.inputs, device.inputs, u_names, settings.u_units)
    return states, loads, {i: c for i, c in enumerate(inputs) if not np.isnan(c.values).all()}


def _problems(check: SensorCheck, config: BridgeConfig) -> Iterator[str]:
    settings = config.settings
    if check.faults:
        yield f"{len(check.faults)} of the readings failed, the last with: {check.faults[-1]}"
    for index, values in enumerate(np.array(check.readings).T):
        name = state_label(settings, index)
        outside = values[(values < settings.x_min[index]) | (values > settings.x_max[index])]
        if not np.isfinite(values).all():
            yield f"{name} is not always a number"
        elif outside.size:
            at = amounts(outside[-1:], [settings.x_units[index]])
            yield f"{name} is outside x_min and x_max, at {at}, so the loop would trip at once"
    for number, values in enumerate(np.array(check.loads).T, 1):
        if not np.isfinite(values).all():
            yield f"load {number} is not always a number"
    most = min(sum(device.timeout for device in config.devices), config.dt)
    if (usual := float(np.median(check.seconds))) > most:
        yield (
            f"a reading takes {usual:.2g} s, but {most:g} is allowed; "
            "raise dt, or speed up the device or its baud rate"
        )


def _doubts_of_inputs(inputs: dict[int, Column], device: Wiring) -> Iterator[str]:
    part, on_a_line = device.part, isinstance(device.table, SerialTable)
    if part.m and device.table.read_back and (lack := device.table.unreported()):
        yield f"{lack}, so the device cannot confirm that it holds u_safe"
    for index, column in inputs.items():
        values = column.values[~np.isnan(column.values)]
        if values.min() < part.u_min[index] or values.max() > part.u_max[index]:
            sign = "lies outside u_min and u_max"
        elif on_a_line and len(set(values)) > 2:
            sign = "keeps changing"
        else:
            continue
        yield (
            f"{column.source} is taken for {column.name}, but {sign}; if it is something else, "
            f"{'raise n or ' if on_a_line else ''}set read_back = false"
        )


def _doubt_the_last_fields(check: SensorCheck, sensors: list[Column], device: Wiring) -> None:
    """A line of n numbers may as well be n − m states and the m inputs."""
    part = device.part
    if not part.m or (n := part.sensors - part.m) < 1:
        return
    last = np.array([column.values for column in sensors[n:]]).T
    at_rest = last == part.u_safe
    # Another controller may switch an input on and off, but a sensor seldom jumps to u_safe.
    steady = all(len(set(v) - {safe}) <= 1 for v, safe in zip(last.T, part.u_safe, strict=True))
    if not steady or not ((part.u_min <= last) & (last <= part.u_max)).all():
        return
    sign = "stays at u_safe" if at_rest.all() else "holds still or only switches on and off"
    # A load, unlike a state, is often switched.
    likely = not part.p and (at_rest.all() or len(set(sensors[0].values)) > 2)
    mend = "count fewer fields" if part.p else f"set {'states' if device.name else 'n'} = {n}"
    (check.problems if likely else check.doubts).append(
        f"{', '.join(column.source for column in sensors[n:])} is taken for a "
        f"{'load' if part.p else 'state'}, but {sign}, as the input in force would; "
        f"if it is the input, {mend}, and if not, read_back = false"
    )
