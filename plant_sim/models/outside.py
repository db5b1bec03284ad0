"""Four published simulators, read in physical units."""

import contextlib
import io
import random
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import FiniteFloat

from plant_sim.models.base import labels
from plant_sim.models.gym import GymModel, GymSpec
from plant_sim.models.tunable import TunableModel, TunableSpec
from protocol.arrays import Array
from protocol.extras import import_extra


def _endless(spec: TunableSpec, env: str, **arguments: Any) -> GymSpec:
    """An environment that is never reset, so that a fall or an overcurrent shows in the result."""
    return GymSpec(kind="gym", env=env, arguments=arguments, episodes=False, changes=spec.changes)


class PendulumSpec(TunableSpec):
    angle: FiniteFloat = 0.1

    def build(self, dt: float | None, seed: int, folder: Path) -> "Pendulum":
        return Pendulum(self)


class Pendulum(GymModel):
    """Gymnasium's Pendulum. x = [angle from upright in rad, rad/s]; u is the torque in N m."""

    def __init__(self, spec: PendulumSpec) -> None:
        super().__init__(_endless(spec, "Pendulum-v1"))
        self._angle = spec.angle

    def start(self, seed: int) -> None:
        super().start(seed)
        self.subject.state = np.array([self._angle * (-1) ** seed, 0.0])

    def read(self) -> Array:
        angle, speed = self.subject.state
        return np.array([np.arctan2(np.sin(angle), np.cos(angle)), speed])

    def describe(self) -> dict[str, Any]:
        return super().describe() | labels({"angle": "rad", "spin": "rad/s"}, {"torque": "N m"})


class CartPoleSpec(TunableSpec):
    def build(self, dt: float | None, seed: int, folder: Path) -> "CartPole":
        return CartPole(self)


class CartPole(GymModel):
    """MuJoCo's InvertedPendulum. x = [cart in m, pole in rad, m/s, rad/s]."""

    def __init__(self, spec: CartPoleSpec) -> None:
        self._mujoco = import_extra("mujoco", "mujoco")
        super().__init__(_endless(spec, "InvertedPendulum-v5"))

    def set_parameter(self, name: str, value: Any) -> None:
        super().set_parameter(name, value)
        # MuJoCo derives constants from the masses. It overwrites the data that it is handed.
        self._mujoco.mj_setConst(self.subject.model, self._mujoco.MjData(self.subject.model))

    def describe(self) -> dict[str, Any]:
        x = {"cart": "m", "pole": "rad", "speed": "m/s", "spin": "rad/s"}
        return super().describe() | labels(x, {"drive": ""})


class MotorSpec(TunableSpec):
    def build(self, dt: float | None, seed: int, folder: Path) -> "Motor":
        return Motor(self)


class Motor(GymModel):
    """gym-electric-motor's permanently excited DC motor. x is the current in A, u the duty."""

    def __init__(self, spec: MotorSpec) -> None:
        import_extra("gym_electric_motor", "motor")
        super().__init__(_endless(spec, "Cont-CC-PermExDc-v0", visualization=(), constraints=()))
        self._system = self.subject.physical_system
        self._current = [self._system.state_names.index("i")]
        self.subject = self._system.electrical_motor.motor_parameter

    def read(self) -> Array:
        return (self.observation[0] * self._system.limits)[self._current]

    def set_parameter(self, name: str, value: Any) -> None:
        super().set_parameter(name, value)
        self._system.electrical_motor._update_model()

    def describe(self) -> dict[str, Any]:
        return (
            super().describe() | {"dt": self._system.tau} | labels({"current": "A"}, {"duty": ""})
        )


class HeatersSpec(TunableSpec):
    def build(self, dt: float | None, seed: int, folder: Path) -> "Heaters":
        if dt is None:
            raise ValueError("the tclab plant needs dt")
        return Heaters(self, dt)


class Heaters(TunableModel):
    """tclab's TCLabModel. x is its two sensors in °C, u the two heaters in percent."""

    def __init__(self, spec: HeatersSpec, dt: float) -> None:
        super().__init__(spec)
        self._tclab = import_extra("tclab", "tclab")
        self._dt = dt

    def start(self, seed: int) -> None:
        with contextlib.redirect_stdout(io.StringIO()):
            self.subject = self._tclab.TCLabModel(synced=False)
        self.subject.tlast = 0.0
        self._random_state = random.Random(seed).getstate()

    def read(self) -> Array:
        # The model draws its noise from Python's global generator, so lend it a seeded one.
        outside = random.getstate()
        random.setstate(self._random_state)
        x = np.array([self.subject.T1, self.subject.T2])
        self._random_state = random.getstate()
        random.setstate(outside)
        return x

    def state(self, reading: Array | None) -> Array:
        return np.array([self.subject._T1, self.subject._T2], dtype=float)

    def write(self, u: Array) -> None:
        self.subject.Q1(float(u[0]))
        self.subject.Q2(float(u[1]))

    def step(self) -> None:
        self.subject.update((self.tick + 1) * self._dt)

    def describe(self) -> dict[str, Any]:
        named = labels({"T1": "°C", "T2": "°C"}, {"Q1": "%", "Q2": "%"})
        return {"n": 2, "m": 2, "u_min": 0, "u_max": 100} | named
