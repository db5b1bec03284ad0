"""`ofuctl bridge --check`: reading the sensors, and doubting what they say."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from time import monotonic
from typing import Any

import numpy as np

from ofuctl.bridge.config import BridgeConfig
from ofuctl.bridge.device import opened
from ofuctl.bridge.serial_lines import SerialTable
from protocol.arrays import Array
from protocol.clock import TickClock
from protocol.errors import RunError
from protocol.runner.plant import PlantFault

_SAMPLES = 20
_SECONDS = 2.0
_TIMEOUT_S = 1.0


@dataclass
class SensorCheck:
    """Readings (k, n), the seconds that each took, and the causes of those that failed.

    `inputs` are those that came with the readings. `sources` says where each state, and then each
    of those inputs, was taken from. `problems` fail the check, and `doubts` do not.
    """

    readings: list[Array] = field(default_factory=list)
    inputs: list[Array] = field(default_factory=list)
    sources: list[str] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def as_dict(self) -> dict[str, Any]:
        readings = np.array(self.readings)
        columns = [
            (f"{kind} {number}", values)
            for kind, rows in (("state", self.readings), ("input", self.inputs))
            for number, values in enumerate(np.array(rows).T, 1)
        ]
        return {
            "samples": len(readings),
            "missed_samples": len(self.faults),
            "x": readings[-1],
            "lowest": readings.min(axis=0),
            "highest": readings.max(axis=0),
            "fields": [
                {"taken_for": name, "source": source}
                | {"latest": values[-1], "lowest": values.min(), "highest": values.max()}
                for (name, values), source in zip(columns, self.sources, strict=False)
            ],
            "slowest_read_ms": 1e3 * max(self.seconds),
            "problems": self.problems,
            "doubts": self.doubts,
        }


def check_sensors(config: BridgeConfig, samples: int | None = None) -> SensorCheck:
    """Read the sensors for a moment. Writes no input and needs no controller."""
    check = SensorCheck(sources=config.device.sources(config.settings))
    clock = TickClock(config.dt)
    samples = samples or min(_SAMPLES, math.ceil(_SECONDS / config.dt))
    # With a long time-out, a slow device shows as slow and not as silent.
    with opened(config, max(config.timeout, _TIMEOUT_S)) as device:
        # The first reading has just been taken, and a stream has no other yet.
        clock.wait()
        for _ in range(samples):
            clock.wait()
            started = monotonic()
            try:
                check.readings.append(device.read())
            except PlantFault as fault:
                check.faults.append(str(fault))
                continue
            check.seconds.append(monotonic() - started)
            if device.u_read is not None:
                check.inputs.append(device.u_read)
    if not check.readings:
        raise RunError(f"the device stopped answering: {check.faults[-1]}")
    check.problems = list(_problems(check, config))
    if check.inputs:
        check.doubts += _states_taken_for_inputs(check, config)
    elif isinstance(config.device, SerialTable) and config.device.read_back:
        _doubt_the_last_states(check, config)
    return check


def _problems(check: SensorCheck, config: BridgeConfig) -> Iterator[str]:
    if check.faults:
        yield f"{len(check.faults)} of the readings failed, the last with: {check.faults[-1]}"
    box = zip(np.array(check.readings).T, config.settings.x_min, config.settings.x_max, strict=True)
    for number, (values, low, high) in enumerate(box, 1):
        if not np.isfinite(values).all():
            yield f"state {number} is not always a number"
        elif values.min() < low or values.max() > high:
            yield f"state {number} is outside x_min and x_max, so the loop would trip at once"
    if (usual := float(np.median(check.seconds))) > (most := min(config.timeout, config.dt)):
        yield f"a reading takes {usual:.2g} s, but {most:g} is allowed; raise dt or the baud rate"


def _states_taken_for_inputs(check: SensorCheck, config: BridgeConfig) -> Iterator[str]:
    settings = config.settings
    for index, values in enumerate(np.array(check.inputs).T):
        if values.min() < settings.u_min[index] or values.max() > settings.u_max[index]:
            sign = "lies outside u_min and u_max"
        elif len(set(values)) > 2:
            sign = "keeps changing"
        else:
            continue
        yield (
            f"{check.sources[settings.n + index]} is taken for input {index + 1}, but {sign}; "
            "if it is something else, raise n or set read_back = false"
        )


def _doubt_the_last_states(check: SensorCheck, config: BridgeConfig) -> None:
    """A line of n numbers may as well be n − m states and the m inputs."""
    settings = config.settings
    if (n := settings.n - settings.m) < 1:
        return
    first, last = np.hsplit(np.array(check.readings), [n])
    at_rest = last == settings.u_safe
    # Another controller may switch an input on and off, but a sensor seldom jumps to u_safe.
    steady = all(len(set(v) - {safe}) <= 1 for v, safe in zip(last.T, settings.u_safe, strict=True))
    if not steady or not ((settings.u_min <= last) & (last <= settings.u_max)).all():
        return
    sign = "stays at u_safe" if at_rest.all() else "holds still or only switches on and off"
    likely = at_rest.all() or (len(set(first[:, 0])) > 2)
    (check.problems if likely else check.doubts).append(
        f"{', '.join(check.sources[n : settings.n])} is taken for a state, but {sign}, as the "
        f"input in force would; if it is the input, set n = {n}, and if not, read_back = false"
    )
