"""Poor sensors and actuators on easy plants, each with the result that a plain PI gets."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from controller_service import Controller
from ofuctl.studies.jobs import Result
from plant_sim.rigs import Rig, run_rig
from plant_sim.rigs.simple import HEATER, TANKS_AT_REST
from protocol.arrays import Array

# Given the tick, every reading so far and a generator, what the controller is shown.
Sensor = Callable[[int, list[Array], np.random.Generator], Array]

_SETTLED_TICKS, _BURST_AT = 200, 800
_UNPLUGGED_READING = -127.0


def _rms(errors: Array) -> float:
    return float(np.sqrt(np.mean(errors[-_SETTLED_TICKS:] ** 2)))


def _mean(errors: Array) -> float:
    return float(abs(errors[-_SETTLED_TICKS:].mean()))


def _peak(errors: Array, since: int = 0) -> float:
    return float(np.abs(errors[since:]).max())


@dataclass(frozen=True)
class Case:
    """`measure` of the true errors must be at most `limit`.

    `actuator` gives the input really delivered, which the controller hears of if it is `reported`.
    `u_start` is what it is told of the input before the run.
    """

    rig: Rig = HEATER
    sensor: Sensor = lambda tick, readings, _: readings[tick]
    actuator: Callable[[Array], Array] = lambda u: u
    reported: bool = False
    u_start: float | None = None
    measure: Callable[[Array], float] = _rms
    figure: str = "rms error once settled (°C)"
    limit: float = 1.0


def _stale(period: int) -> Case:
    return Case(sensor=lambda tick, readings, _: readings[tick - tick % period])


def _gaps(missing: Callable[[int, np.random.Generator], object]) -> Case:
    def sensor(tick: int, readings: list[Array], generator: np.random.Generator) -> Array:
        return np.full(1, np.nan) if missing(tick, generator) else readings[tick]

    return Case(sensor=sensor)


def _burst(length: int) -> Case:
    def sensor(tick: int, readings: list[Array], generator: np.random.Generator) -> Array:
        return np.full(1, _UNPLUGGED_READING) if 0 <= tick - _BURST_AT < length else readings[tick]

    peak = partial(_peak, since=_BURST_AT)
    return Case(sensor=sensor, measure=peak, figure="largest error from then on (°C)")


def _shut_below(percent: float) -> Case:
    def actuator(u: Array) -> Array:
        return np.maximum(u - percent, 0) * 100 / (100 - percent)

    # A test that starts small takes up to 1,500 ticks to open the valve.
    return Case(replace(HEATER, phase_ticks=2200), actuator=actuator)


_RELAY = Case(actuator=lambda u: np.where(u > 50, 100.0, 0.0), reported=True)

CASES = {
    "a new reading every 2nd tick": _stale(2),
    "a new reading every 3rd tick": _stale(3),
    "NaN on every other tick": _gaps(lambda tick, _: tick % 2),
    "NaN on two ticks in three": _gaps(lambda tick, _: tick % 3),
    "NaN on 30% of ticks": _gaps(lambda _, generator: generator.random() < 0.3),
    "off below 10%, reported": Case(actuator=lambda u: u * (u >= 10), reported=True),
    "steps of 10%, reported": Case(actuator=lambda u: 10 * np.rint(u / 10), reported=True),
    # One tick of full power is worth 12 °C, so only the mean can be right.
    "a relay, reported": replace(_RELAY, measure=_mean, figure="mean error (°C)", limit=2),
    "a valve shut below 30%": _shut_below(30),
    "a valve shut below 60%": _shut_below(60),
    "two readings of −127": _burst(2),
    "three readings of −127": _burst(3),
    "a start on the set-point": Case(
        TANKS_AT_REST, u_start=50, measure=_peak, figure="largest error (cm)", limit=3
    ),
}


def measure_case(case: Case, step: Callable[..., Any], seed: int) -> float:
    """The case's figure under u = step(x, x_ref, u_applied)."""
    generator = np.random.default_rng([seed, 1])
    readings: list[Array] = []
    delivered = None

    def through_poor_parts(x: Array, x_ref: Array) -> Array:
        nonlocal delivered
        readings.append(x)
        shown = case.sensor(len(readings) - 1, readings, generator)
        delivered = case.actuator(step(shown, x_ref, delivered if case.reported else None))
        return delivered

    x, x_ref, _ = run_rig(case.rig, through_poor_parts, seed).joined()
    return case.measure(x - x_ref)


def auto_on_case(name: str, seed: int) -> Result:
    case = CASES[name]
    controller = Controller(**case.rig.settings, u_start=case.u_start, seed=seed)
    return {"figure": measure_case(case, controller.step, seed)}
