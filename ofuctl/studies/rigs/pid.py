"""The batch's rival: a PID tuned by Åström and Hägglund's AMIGO rule on the true step response."""

from dataclasses import dataclass
from math import sqrt

from plant_sim.rigs import Process, Rig
from protocol.arrays import Array

_DERIVATIVE_FILTER_RATIO = 10


@dataclass(frozen=True)
class PidTuning:
    """u = K (b r − y + ∫(r − y) dt / Ti − Td dy/dt)."""

    K: float
    Ti: float
    Td: float
    b: float


def amigo(process: Process, dt: float) -> PidTuning:
    dead_time, response_time = process.step_fit
    # Holding the input for a tick delays it by half of one.
    L, T = dead_time + dt / 2, response_time - dead_time
    if process.integrates:
        return PidTuning(K=0.45 / (process.numerator[0] * L), Ti=8 * L, Td=L / 2, b=0)
    return PidTuning(
        K=0.2 + 0.45 * T / L,
        Ti=L * (0.4 * L + 0.8 * T) / (L + 0.1 * T),
        Td=0.5 * L * T / (0.3 * L + T),
        b=float(L > T),
    )


class Pid:
    """With a filtered derivative, and back-calculation against wind-up.

    It starts at the rig's resting drive, with the reading and the set-point at `level`.
    """

    def __init__(self, tuning: PidTuning, rig: Rig, level: float = 0.0) -> None:
        self._tuning, self._dt = tuning, rig.dt
        self._low, self._high = float(rig.u_min[0]), float(rig.u_max[0])
        self._tracking = min(1.0, rig.dt / sqrt(tuning.Ti * (tuning.Td or tuning.Ti)))
        self._integral = float(rig.resting_drive[0]) + tuning.K * (1 - tuning.b) * level
        self._derivative, self._previous = 0.0, level

    def step(self, x: Array, x_ref: Array) -> float:
        tuning, y, r = self._tuning, float(x[0]), float(x_ref[0])
        lag = tuning.Td / _DERIVATIVE_FILTER_RATIO
        kick = tuning.K * tuning.Td * (y - self._previous)
        self._derivative, self._previous = (lag * self._derivative - kick) / (lag + self._dt), y
        wanted = tuning.K * (tuning.b * r - y) + self._integral + self._derivative
        u = min(max(wanted, self._low), self._high)
        self._integral += tuning.K * self._dt / tuning.Ti * (r - y) + self._tracking * (u - wanted)
        return u
