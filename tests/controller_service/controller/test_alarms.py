"""The supervisor under a plain PI loop or made-up signals, and then inside a controller."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from controller_service import Controller
from controller_service.numerics.compiler import compiled
from controller_service.supervision.supervisor import Supervisor, restart, watch
from ofuctl.studies.alarms import faults
from plant_sim.rigs import LAB_RIGS, run_rig
from protocol.alarms import ALARMS
from protocol.settings import METHODS, Settings

HEATER = {"n": 1, "m": 1, "u_min": 0, "u_max": 1, "x_scale": 2}


class Bench:
    """A supervisor, with the first tick of each alarm."""

    def __init__(self, **settings):
        self.supervisor = Supervisor(Settings.parse(HEATER | settings))
        self.tick, self.raised, self.standing = 0, {}, set()

    def show(self, x, x_ref, u, ticks=1):
        vectors = (np.array(value, float, ndmin=1) for value in (x, x_ref, u))
        bits = compiled(watch)(self.supervisor, *vectors, ticks)
        self.tick += ticks
        self.standing = {name for k, name in enumerate(ALARMS) if bits >> k & 1}
        for name in self.standing:
            self.raised.setdefault(name, self.tick)


class Oven(Bench):
    """20 °C when off and 320 °C at full power, with a lag of 200 ticks, under a PI law."""

    def __init__(self, dead_time=10, noise=0.1, resolution=0.0, **settings):
        super().__init__(**settings)
        self.noise, self.resolution, self.random = noise, resolution, np.random.default_rng(0)
        self.gain, self.reset_ticks = 0.25 / dead_time, min(200, 6 * dead_time)
        self.temperature, self.integral, self.inputs = 20.0, 0.0, [0.0] * dead_time

    def run(self, ticks, set_point=180, sensor=None, power=300, load=0):
        for _ in range(ticks):
            seen = self.temperature + self.noise * self.random.normal()
            if self.resolution:
                seen = round(seen / self.resolution) * self.resolution
            seen = sensor(seen) if sensor else seen
            self.show(seen, set_point, self.inputs[-1])
            wanted = self.integral + self.gain * (set_point - seen)
            if 0 < wanted < 1:
                self.integral += self.gain * (set_point - seen) / self.reset_ticks
            self.inputs.append(min(max(wanted, 0), 1))
            self.temperature += (20 + power * self.inputs.pop(0) - load - self.temperature) / 200
        return self


@pytest.mark.parametrize(
    "oven",
    [{}, {"noise": 0}, {"noise": 0, "resolution": 1}, {"dead_time": 300}, {"x_scale": 0.2}],
    ids=str,
)
def test_loads_and_large_steps_either_way_raise_nothing(oven):
    oven = Oven(**oven).run(3000).run(2000, load=70).run(2000, 40).run(3000, 280)
    assert oven.raised == {}
    assert abs(oven.temperature - 280) < 3


def test_a_sensor_that_repeats_each_reading_is_not_frozen_until_it_stops():
    oven, held = Oven(dead_time=60), []

    def stale(seen):
        held.append(held[-1] if len(held) % 50 else seen)
        return held[-1]

    assert oven.run(5000, sensor=stale).raised == {}
    assert "frozen_sensor" in oven.run(600, sensor=lambda _: held[-1]).standing


def test_no_response_stands_until_the_heater_works_again():
    oven = Oven().run(1500).run(100, power=0)
    assert "no_response" in oven.standing
    assert "no_response" in oven.run(3000, power=0).standing
    assert oven.run(1000).standing == set()


def test_a_frozen_sensor_is_cleared_by_its_next_change():
    oven = Oven().run(1500).run(50, sensor=lambda _: 180.01)
    assert oven.standing == {"frozen_sensor"}
    assert oven.run(1).standing == set()


@pytest.mark.parametrize("reading", [179, 181])
def test_a_coarse_sensor_that_ignores_the_input_is_frozen(reading):
    oven = Oven(noise=0, resolution=1).run(1500).run(400, sensor=lambda _: reading)
    assert oven.standing == {"frozen_sensor"}


@pytest.mark.parametrize("set_point", [400, 0])
@pytest.mark.parametrize("oven", [{}, {"noise": 0}, {"noise": 0, "resolution": 1}], ids=str)
def test_an_unreachable_set_point_raises_that_alone_until_it_is_given_up(oven, set_point):
    oven = Oven(**oven).run(1500).run(3000, set_point)
    assert list(oven.raised) == ["unreachable"] == list(oven.standing)
    assert oven.run(50).standing == set()


@pytest.mark.parametrize(
    ("settings", "ticks"),
    [
        ({}, 550),
        ({"response_time": 100}, 200),
        ({"alarm_time": 30, "response_time": 100}, 30),
        ({"alarm_time": 30, "dt": 0.1}, 300),
    ],
)
@pytest.mark.parametrize("every", [1, 5])
def test_a_plant_that_never_answers_gets_the_stated_time(settings, ticks, every):
    bench = Bench(**settings)
    for _ in range(600 // every):
        bench.show(20, 180, 1, every)
    assert list(bench.raised) == ["no_response"]
    assert ticks < bench.raised["no_response"] <= ticks + 2 * every


def test_an_input_without_a_range_can_go_unanswered_too():
    bench = Bench(u_min=None, u_max=None)
    for tick in range(800):
        bench.show(0, 10, -0.1 * tick)
    assert bench.standing == {"no_response"}


def test_a_restart_clears_the_alarm_and_keeps_the_plant_s_times():
    oven = Oven().run(1500).run(100, sensor=lambda seen: seen / 100)
    assert "no_response" in oven.standing
    restart(oven.supervisor)
    assert oven.supervisor.alarms == 0
    assert oven.run(30, sensor=lambda _: 20 + 0.1 * oven.random.normal()).standing == set()
    assert "no_response" in oven.run(50, sensor=lambda _: 20 + 0.1 * oven.random.normal()).standing


def test_a_slow_answer_with_the_heater_off_does_not_slow_the_alarm():
    oven = Oven().run(600, set_point=0, sensor=lambda seen: seen + 1).run(100, set_point=0)
    oven.run(100).run(100, sensor=lambda _: 20 + 0.1 * oven.random.normal())
    assert "no_response" in oven.standing


def test_cooling_in_a_gap_of_the_readings_is_no_fault():
    oven = Oven(dead_time=20).run(1500)
    oven.temperature, oven.inputs = 30.0, [0.0] * 20
    oven.show(30, 180, 0, ticks=600)
    assert oven.run(1000).raised == {}


def test_one_repeat_across_a_gap_is_not_a_freeze():
    oven = Oven().run(1500).run(1, sensor=lambda _: 180.05)
    oven.show(180.05, 180, oven.inputs[-1], ticks=600)
    assert oven.raised == {}


@pytest.mark.parametrize("rate", [1.002, 1.5])
def test_a_growing_error_diverges_until_it_is_back(rate):
    bench = Bench()
    for tick in range(int(np.log(1e4) / np.log(rate))):
        bench.show(rate**tick, 0, 0)
    assert bench.standing == {"diverging"}
    for _ in range(5000):
        bench.show(0, 0, 0)
    assert bench.standing == set()


def test_a_set_point_that_runs_away_is_not_divergence():
    oven = Oven().run(1500)
    for step in range(300):
        oven.run(10, 180 + 10 * step)
    assert "diverging" not in oven.raised


@pytest.mark.parametrize("period", [2, 7, 400])
def test_a_steady_swing_is_oscillation_until_it_ends(period):
    bench = Bench()
    for tick in range(9 * period):
        bench.show(100 + 6 * np.cos(2 * np.pi * tick / period), 100, 0.5)
    assert list(bench.raised) == ["oscillating"] == list(bench.standing)
    for tick in range(2 * period):
        bench.show(100 + 1e-3 * tick, 100, 0.5)
    assert bench.standing == set()


def test_a_loop_with_too_much_gain_oscillates():
    oven = Oven()
    oven.gain *= 10
    assert oven.run(1500).standing == {"oscillating"}


@pytest.mark.parametrize(
    "signals",
    [
        lambda tick, _: (40 * 0.998**tick * np.sin(tick / 10), 0),
        lambda tick, _: (20 * np.sin(tick / 10 - 1), 20 * np.sin(tick / 10)),
        lambda _, random: (3 * random.normal(), 0),
    ],
    ids=["dying down", "following the set-point", "noise"],
)
def test_other_swings_are_not_oscillation(signals):
    bench, random = Bench(), np.random.default_rng(0)
    for tick in range(2000):
        bench.show(*signals(tick, random), 0.5)
    assert "oscillating" not in bench.raised


def test_wild_signals_leave_all_that_is_kept_finite():
    bench, random = Bench(n=2, x_scale=1e-90), np.random.default_rng(0)
    for _ in range(2000):
        x, x_ref = random.choice([0, 1, -1e-300, 1e308, -1e308], (2, 2))
        bench.show(x, x_ref, random.choice([0, 1, np.nan, np.inf]), int(random.choice([1, 2**40])))
    assert all(np.isfinite(array).all() for _, array in bench.supervisor.kept())


@pytest.mark.parametrize("name", faults.SENSOR_FAULTS)
def test_a_sensor_fault_trips_the_hotend_below_250_degrees(name):
    result = faults.on_hotend(name, list(faults.TRIP_ON), seed=0)
    assert result["delays_s"][result["trip"]] > 0
    assert result["peak"] < 250


def test_without_trip_on_the_alarm_only_reports():
    result = faults.on_hotend("is off from the start", [], seed=0)
    assert (list(result["delays_s"]), result["trip"]) == (["no_response"], None)
    assert result["peak"] > 250


@pytest.mark.parametrize("broken", [0, 1])
@pytest.mark.parametrize(("noise", "cause"), [(0, "frozen_sensor"), (0.03, "no_response")])
def test_the_trip_names_the_one_sensor_of_two_that_failed(broken, noise, cause):
    rig = LAB_RIGS["four tanks"]
    controller, random = Controller(**rig.settings, trip_on=cause), np.random.default_rng(0)

    def step(x, x_ref):
        if controller.ticks >= 400:
            x[broken] = 5 + noise * random.normal()
        return controller.step(x, x_ref)

    run_rig(replace(rig, phases=rig.phases[:1], phase_ticks=800), step)
    assert (controller.trip.cause, controller.trip.state) == (cause, broken)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_is_watched_in_shadow_and_across_a_snapshot(method):
    controller = Controller(**HEATER, method=method, alarm_time=40)
    for _ in range(30):
        controller.step([20], [180], [1])
    assert controller.alarms == ()
    controller = pickle.loads(pickle.dumps(controller))
    for _ in range(15):
        controller.step([20], [180], [1])
    assert controller.alarms == ("no_response",)
