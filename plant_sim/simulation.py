"""A scenario brought to life: its model behind sensors and delays, with set-points and episodes."""

from collections import Counter, deque
from typing import Any, Self

import numpy as np

from plant_sim.cost import steady_input
from plant_sim.faults.sensor import SensorFaults
from plant_sim.models.linear import LinearModel
from plant_sim.models.schedule import Dynamics
from plant_sim.seeds import Stream, as_deviation, generator
from plant_sim.sensors import LoadSensors, Sensors
from plant_sim.set_points import SetPoints
from plant_sim.spec import ScenarioSpec
from protocol.arrays import Array
from protocol.runner.plant import Plant
from protocol.settings import MAX_STATES, Settings


class Simulation(Plant):
    """Built by `Scenario.build`.

    Attributes
    ----------
    settings : what the controller is told, for `Controller(**settings)` or `Link`.
    checked : the same as `Settings`, with the defaults filled in.
    dt : the simulated seconds of a tick, if known.
    tick : counts from 0 within the episode.
    state : after `read`, the reading without the sensors' errors.
    d : after `read`, the measured loads, if the controller is told of any.
    linear : the model, if it is a linear one.
    in_transit : inputs written but not yet felt, oldest first.
    injected : how often each fault has struck.
    """

    state: Array | None = None
    settings: dict[str, Any]
    in_transit: deque[Array]
    _sensors: Sensors
    _load_sensors: LoadSensors | None = None
    _held: Array

    def __init__(self, scenario: ScenarioSpec, seed: int) -> None:
        self.scenario, self.seed = scenario, seed
        self.injected: Counter[str] = Counter()
        self._ticks_run = 0
        self._holding: tuple[Dynamics | None, Array | None, Array | None] = (None, None, None)
        self._own_set_point: tuple[Array | None, Array | None] = (None, None)
        self._model = scenario.plant.build(scenario.dt, seed, scenario.folder)
        self.linear = self._model if isinstance(self._model, LinearModel) else None
        try:
            self._reset_model()
            self._work_out_settings()
            self._prepare_set_points_and_faults()
            self._begin_episode()
        except BaseException:
            self._model.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def read(self) -> Array | None:
        x = self._model.read()
        self.state = self._model.state(x)
        if self._load_sensors:
            self.d = self._load_sensors.measure()
        if self._measured is not None:
            x, self.state = self._measured_part(x), self._measured_part(self.state)
        if x is None:
            return None
        x = self._sensors.measure(x)
        return self._sensor_faults.spoil(x, self._ticks_run) if self._sensor_faults else x

    def write(self, u: Array) -> Array | None:
        saturated = None
        if self._saturation is not None and (np.abs(u) > self._saturation).any():
            u = saturated = np.clip(u, -self._saturation, self._saturation)
            self.injected["saturation"] += 1
        if self.in_transit:
            self._held = np.array(u)
            return saturated
        applied = self._model.write(u)
        return saturated if applied is None else applied

    def advance(self) -> None:
        if self.in_transit:
            self._model.write(self.in_transit[0])
            self.in_transit.append(self._held)
        self._model.advance()
        self.tick += 1
        self._ticks_run += 1
        if self.tick == self._horizon or self._model.finished:
            self.episode += 1
            self._reset_model()
            self._begin_episode()
        else:
            self._take_set_points()

    def stop(self, u_safe: Array) -> None:
        self._model.stop(u_safe)

    def close(self) -> None:
        self._model.close()

    def describe(self) -> dict[str, Any]:
        return self.settings

    def truth(self) -> tuple[Array, Array] | None:
        return None if self.in_transit or self._measured is not None else self._model.truth()

    def set_point_at(self, tick: int) -> Array | None:
        """The scenario's set-point, else the model's own; one object while it lasts."""
        if (scheduled := self._set_points.at(tick)) is not None:
            return scheduled
        if (own := self._model.x_ref) is not self._own_set_point[0]:
            self._own_set_point = (own, self._measured_part(own))
        return self._own_set_point[1]

    @property
    def u_ref(self) -> Array | None:
        """The input that holds the set-point, where the model tells; None means zero."""
        return self.input_holding(self.linear.dynamics, self.x_ref) if self.linear else None

    @property
    def C(self) -> Array:
        """From a linear model's whole state to the measured one."""
        assert self.linear
        return self.linear.C if self._measured is None else self.linear.C[self._measured]

    def input_holding(self, dynamics: Dynamics, x_ref: Array | None) -> Array | None:
        """The steady input of a linear model with these dynamics at this set-point."""
        if dynamics is not self._holding[0] or x_ref is not self._holding[1]:
            self._holding = (dynamics, x_ref, steady_input(dynamics, self.C, self.checked.Q, x_ref))
        return self._holding[2]

    def _take_set_points(self) -> None:
        self.x_ref = self.set_point_at(self.tick)
        if look_ahead := self.scenario.look_ahead:
            last = self.tick + look_ahead
            if self._horizon:
                # The next episode starts afresh, so nothing is gained by moving towards it.
                last = min(last, self._horizon - 1)
            now = 0.0 if self.x_ref is None else self.x_ref
            self.x_ref_ahead = self._set_points.between(min(self.tick + 1, last), last, now)
        elif not self.scenario.set_points:
            self.x_ref_ahead = self._measured_part(self._model.x_ref_ahead)

    def _measured_part(self, outputs: Array | None) -> Array | None:
        if outputs is None or self._measured is None:
            return outputs
        return outputs[..., self._measured]

    def _work_out_settings(self) -> None:
        scenario = self.scenario
        known = dict(self._model.describe())
        own_dt = known.pop("dt", None)
        self.dt: float | None = scenario.dt or own_dt
        self._measured = scenario.sensors.indices(known.get("n", MAX_STATES))
        if self._measured is not None:
            if "model" in known:
                raise ValueError("a starting model from the plant needs every state measured")
            for name in known.keys() & {"x_names", "x_units"}:
                if np.shape(known[name]) == (known.get("n"),):
                    known[name] = [known[name][index] for index in self._measured]
            known["n"] = len(self._measured)
        for size in known.keys() & scenario.controller.keys() & {"n", "m"}:
            if scenario.controller[size] != known[size]:
                raise ValueError(f"controller.{size} must be {known[size]} for this plant")
        if scenario.horizon:
            known["horizon"] = scenario.horizon
        self.settings = {"seed": self.seed} | known | scenario.controller
        if not self.settings.keys() >= {"n", "m"}:
            raise ValueError(
                "n and m must come from the plant's describe(), or from the scenario: "
                "try --set controller.n=N --set controller.m=M"
            )
        self.checked = Settings.parse(self.settings | {"dt": self.dt}, "controller")
        if self.checked.model is not None:
            # A state-space object is sampled at the plant's own dt, whatever the pace of the run.
            self.settings["model"] = self.checked.model.as_dict()
        self._horizon = self.checked.horizon

    def _prepare_set_points_and_faults(self) -> None:
        faults, settings = self.scenario.faults, self.checked
        self._set_points = SetPoints(self.scenario.set_points, settings.n)
        self._sensor_faults: SensorFaults | None = None
        if faults.on_sensors:
            self._sensor_faults = SensorFaults(faults, self.seed, settings.x_scale, self.injected)
        self._saturation: Array | None = None
        if faults.saturation is not None:
            self._saturation = as_deviation("faults.saturation", faults.saturation, settings.m)

    def _reset_model(self) -> None:
        self._model.reset(int(generator(self.seed, Stream.EPISODE, self.episode).integers(2**31)))

    def _begin_episode(self) -> None:
        self.tick = 0
        self._take_set_points()
        self._held = self.checked.first_input
        delay = self.scenario.input_delay
        self.in_transit = deque([self._held] * delay, maxlen=delay)
        self._sensors = Sensors(self.scenario.sensors, self.checked.n, self.seed, self.episode)
        if (loads := len(self.checked.d_scale)) or self.scenario.sensors.loads:
            self._load_sensors = LoadSensors(
                self.scenario.sensors, self._model, loads, self.seed, self.episode
            )
