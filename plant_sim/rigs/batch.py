"""The 133 process plants of Åström and Hägglund's test batch (J. Process Control 14, 2004)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from plant_sim.rigs.rig import Delay, Phase, Rig, Vector, vector
from protocol.arrays import Array

_RESPONSES_PER_PHASE = 10
_LOAD, _HIGHER_GAIN = 0.3, 1.6
# The load and the gain act on the input, ahead of the dead time.
_PHASES = (
    Phase("start", vector(1)),
    Phase("load", vector(1), drive_offset=_LOAD),
    Phase("set-point", vector(0.5), drive_offset=_LOAD),
    Phase("change", vector(0.5), drive_offset=_LOAD, drive_gain=_HIGHER_GAIN),
    Phase("return", vector(1), drive_offset=_LOAD, drive_gain=_HIGHER_GAIN),
)
_STEP_POINTS, _STEP_POINTS_PER_LAG = 3000, 1000


class StepFit(NamedTuple):
    """What a step test shows: where the steepest tangent leaves zero, and the time to 63%."""

    dead_time: float
    response_time: float


# Each integrator's dead time and lag add up to 1. It has no time to 63%, so it is given the time in
# which a unit of input moves it by 1.
_INTEGRATOR_FIT = StepFit(1.0, 4.0)


@dataclass(frozen=True, eq=False)
class Process:
    """numerator(s) / denominator(s) · exp(−dead_time · s), with the highest power first."""

    family: str
    label: str
    denominator: Array
    dead_time: float = 0.0
    numerator: Vector = (1.0,)

    @property
    def name(self) -> str:
        return f"{self.family} {self.label}"

    @property
    def integrates(self) -> bool:
        return bool(self.denominator[-1] == 0)

    @cached_property
    def step_fit(self) -> StepFit:
        if self.integrates:
            return _INTEGRATOR_FIT
        A, C = self._companion_form()
        # The coefficient of s is the sum of the lags.
        h = float(self.denominator[-2]) / _STEP_POINTS_PER_LAG
        transition, y = expm(A * h), np.empty(_STEP_POINTS)
        distance = np.linalg.inv(A)[:, 0]
        for point in range(_STEP_POINTS):
            y[point] = 1 + C @ distance
            distance = transition @ distance
        rises = np.diff(y)
        steepest = int(rises.argmax())
        foot = max(0.0, h * float(steepest - y[steepest] / rises[steepest]))
        return StepFit(self.dead_time + foot, self.dead_time + h * int((y >= 0.632).argmax()))

    def rig(self, response_ticks: int, noise: float, level: float = 0.0) -> Rig:
        """The plant at rest at `level`, sampled `response_ticks` times in its response time."""
        A, C = self._companion_form()
        dt = self.step_fit.response_time / response_ticks
        # An integrator is a tank with an outflow, or a one-sided input could never lower it.
        outflow = float(self.integrates)

        def slope(x: Vector, v: Vector, load: float, change: float) -> Vector:
            rates = A @ x
            rates[0] += v[0] - outflow
            return rates.tolist()

        return Rig(
            name=self.name,
            slope=slope,
            linear=True,
            start=[0.0] * (len(A) - 1) + [level / float(C[-1])],
            resting_drive=[outflow if self.integrates else level],
            delays=[Delay(0, self.dead_time / dt)],
            C=C[None],
            noise=noise,
            u_min=vector(0),
            u_max=vector(2.5),
            x_scale=vector(0.1),
            dt=dt,
            response_ticks=response_ticks,
            phases=_PHASES,
            phase_ticks=_RESPONSES_PER_PHASE * response_ticks,
            lost_at=np.inf,
        )

    def _companion_form(self) -> tuple[Array, Array]:
        """A and C of a realisation whose input drives the first state alone."""
        order, leading = len(self.denominator) - 1, self.denominator[0]
        A = np.eye(order, k=-1)
        A[0] = -self.denominator[1:] / leading
        return A, np.pad(self.numerator, (order - len(self.numerator), 0)) / leading


def _lags(*times: float) -> Array:
    """The polynomial Π (T s + 1)."""
    polynomial = vector(1)
    for time in filter(None, times):
        polynomial = np.convolve(polynomial, [time, 1])
    return polynomial


def _processes() -> Iterator[Process]:
    times = (0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1, 1.3, 1.5, 2, 4, 6, 8, 10, 20, 50, 100, 200)
    dead_times = (0.01, 0.02, 0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 1)
    tenths = [count / 10 for count in range(1, 12)]
    for T in (*times, 500, 1000):
        yield Process("lag", f"{T}", _lags(T), 1)
    for T in (0.01, *times, 500):
        yield Process("two lags", f"{T}", _lags(T, T), 1)
    for T in (0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 2, 5, 10):
        yield Process("three lags", f"{T}", _lags(1, T, T))
    for order in range(3, 9):
        yield Process("order", f"{order}", _lags(*[1] * order))
    for ratio in tenths[:9]:
        yield Process("ladder", f"{ratio}", _lags(1, ratio, ratio**2, ratio**3))
    for L in dead_times:
        denominator = np.append(_lags(1 - L), 0)
        yield Process("integrator", f"{L}", denominator, L, (1 / _INTEGRATOR_FIT.response_time,))
    for T in (1, 2, 5, 10):
        for L in dead_times:
            yield Process("mixed", f"{T} {L}", _lags(T, 1 - L), L)
    for zero in tenths:
        yield Process("inverse", f"{zero}", _lags(1, 1, 1), numerator=(-zero, 1))
    for T in tenths[:10]:
        yield Process("ringing", f"{T}", np.convolve(_lags(1), [T**2, 1.4 * T, 1]))


PROCESSES = tuple(_processes())
