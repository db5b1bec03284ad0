"""Faults of the hotend: when each trips the loop, and how hot the block gets."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import exp

import numpy as np

from ofuctl.studies.alarms.watching import Watched
from ofuctl.studies.jobs import Result
from plant_sim.rigs import LAB_RIGS
from plant_sim.rigs.lab import ROOM
from plant_sim.rigs.motion import Motion
from protocol.alarms import FAULT_ALARMS

HOTEND = LAB_RIGS["hotend"]
TRIP_ON = FAULT_ALARMS
_SET_POINT, _HEATING, _HOLDING = 200.0, 200, 1500
# Ticks that a run lasts beyond its fault, and beyond its trip, by when the block is cooling.
_RUN_ON, _COOLING = 4000, 20

# Given the ticks since the fault, the thermistor's temperature and a draw of noise, the reading
# before it is rounded. None repeats the last reading.
Sensor = Callable[[int, float, float], float | None]


def _sound(ticks: int, temperature: float, noise: float) -> float:
    return temperature + noise


def _frozen(ticks: int, temperature: float, noise: float) -> None:
    return None


def _stuck_at(reading: float) -> Sensor:
    return lambda ticks, temperature, noise: reading


def _loose(contact: float = 0.0, lag_s: float = 0.0) -> Sensor:
    """Over `lag_s`, the sensor comes to see only this share of the rise above the room."""

    def sensor(ticks: int, temperature: float, noise: float) -> float:
        fading = exp(-ticks * HOTEND.dt / lag_s) if lag_s else 0.0
        return ROOM + (contact + (1 - contact) * fading) * (temperature - ROOM) + noise

    return sensor


@dataclass(frozen=True)
class Fault:
    """From the tick `at` on, readings come from `sensor`, and the heater gives `power` if set."""

    sensor: Sensor = _sound
    power: float | None = None
    at: int = _HOLDING
    resolution: float = 0.0
    start: float = ROOM
    set_point: float = _SET_POINT


SENSOR_FAULTS = {
    "falls off": Fault(_loose()),
    "falls off, and cools over 20 s": Fault(_loose(lag_s=20)),
    "comes half off": Fault(_loose(contact=0.5, lag_s=5)),
    "falls off while heating up": Fault(_loose(lag_s=5), at=_HEATING),
    "falls off after a start at 100 °C": Fault(_loose(lag_s=5), start=100),
    "is off from the start": Fault(_loose(), at=0),
    "freezes": Fault(_frozen),
    "freezes while heating up": Fault(_frozen, at=_HEATING),
    "in steps of 0.25 °C, freezes": Fault(_frozen, resolution=0.25),
    "in steps of 1 °C, sticks at 199 °C": Fault(_stuck_at(199), resolution=1),
    "in steps of 1 °C, sticks at 201 °C": Fault(_stuck_at(201), resolution=1),
    "in steps of 1 °C, freezes while heating up": Fault(_frozen, at=_HEATING, resolution=1),
}
DEAD_HEATERS = {
    "stops working": Fault(power=0),
    "stops working while heating up": Fault(power=0, at=_HEATING),
    "never works": Fault(power=0, at=0),
}
UNREACHABLE = {
    "is 400 °C": Fault(at=0, set_point=400),
    "falls to 10 °C": Fault(set_point=10),
}
STUCK_HEATER = {"sticks on": Fault(power=1)}
FAULTS = SENSOR_FAULTS | DEAD_HEATERS | UNREACHABLE | STUCK_HEATER


def on_hotend(name: str, trip_on: list[str], seed: int) -> Result:
    """Each alarm's delay after the fault, the cause of the trip and the block's peak."""
    fault = FAULTS[name]
    watched = Watched(**HOTEND.settings, trip_on=trip_on, seed=seed)
    motion = Motion(replace(HOTEND, start=[fault.start] * 2))
    noises = HOTEND.noise * np.random.default_rng(seed).normal(size=fault.at + _RUN_ON)
    reading, peak, tripped_for = fault.start, fault.start, 0
    for tick, noise in enumerate(noises.tolist()):
        (block, thermistor), broken = motion.x, tick >= fault.at
        seen = (fault.sensor if broken else _sound)(tick - fault.at, thermistor, noise)
        if seen is not None:
            step = fault.resolution
            reading = round(seen / step) * step if step else seen
        (u,) = watched.step([reading], [fault.set_point if broken else _SET_POINT]).tolist()
        motion.advance([fault.power if broken and fault.power is not None else u])
        peak, tripped_for = max(peak, block), tripped_for + (watched.controller.trip is not None)
        if tripped_for > _COOLING:
            break
    trip = watched.controller.trip
    return {
        "delays_s": {name: (tick - fault.at) * HOTEND.dt for name, tick in watched.raised.items()},
        "trip": trip and trip.cause,
        "peak": peak,
    }
