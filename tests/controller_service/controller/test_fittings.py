"""Angles that wrap, and actuators with steps."""

import math

import numpy as np
import pytest

from ofuctl import Controller
from protocol.errors import SettingsError
from protocol.limits import narrowed
from protocol.settings import Settings
from tests.support.lagging import HEATER, Process

SERVO = {"n": 1, "m": 1, "u_min": -100, "u_max": 100, "x_scale": 2, "x_period": 360}
RELAY = HEATER | {"u_step": 100, "u_dwell": 2.5, "dt": 0.5, "budget": 10}


def servo(start):
    return Process([3, 8], leak=0, rest=start)


def wrapped(controller, modes):
    def step(x, x_ref):
        u = controller.step(x % 360, x_ref)
        modes.add(controller.mode)
        return u

    return step


def test_a_servo_takes_the_short_way_and_a_wrap_is_no_event():
    controller, plant, modes = Controller(**SERVO), servo(30), set()
    for x_ref, unwrapped in [(0, 0), (340, -20), (100, 100), (250, 250), (10, 370), (-30, 330)]:
        x, _ = plant.run(wrapped(controller, modes), 300, x_ref)
        assert x[-1] == pytest.approx(unwrapped, abs=0.5)
    assert (modes, controller.changes, controller.alarms) == ({"normal"}, 0, ())


def test_an_angle_that_has_always_read_zero_does_not_jump_by_a_turn():
    def inputs(reading):
        controller = Controller(**SERVO)
        controller.set_manual([0])
        for _ in range(20):
            controller.step([reading], [0])
        controller.set_manual(None)
        return [controller.step([reading], [270]).item() for _ in range(6)]

    assert inputs(0.0) == pytest.approx(inputs(1e-12), abs=1e-6)


def test_a_set_point_exactly_opposite_is_not_dithered_over():
    controller, plant = Controller(**SERVO), servo(20)
    plant.run(wrapped(controller, set()), 400, 0)
    x, _ = plant.run(wrapped(controller, set()), 100, 180)
    assert abs(x[-1]) == pytest.approx(180, abs=1)


def test_an_angle_with_a_box_goes_the_long_way_and_trips_on_its_own_turn():
    controller, plant = Controller(**SERVO, x_min=-150, x_max=150), servo(0)
    for x_ref, unwrapped in [(120, 120), (240, -120)]:
        x, _ = plant.run(wrapped(controller, set()), 400, x_ref)
        assert x[-1] == pytest.approx(unwrapped, abs=0.5)
    assert controller.trip is None
    controller.step([200], 240)
    assert (controller.trip.cause, controller.trip.value) == ("x_min", -160)


def test_the_papers_methods_wrap_too():
    controller, x = Controller(n=1, m=1, method="sw-ofu", x_period=math.tau), 5.8
    for _ in range(100):
        x += 0.1 * controller.step([x % math.tau], 0)[0]
    assert x == pytest.approx(math.tau, abs=0.3)


def test_a_relay_holds_the_set_point_on_average_and_keeps_its_dwell():
    controller, plant = Controller(**RELAY), Process([150, 20], 4)
    x, u = plant.run(controller.step, 2500, 45)
    assert set(u.ravel()) == {0, 100}
    assert np.diff(np.flatnonzero(np.diff(u[:, 0]))).min() >= 5
    assert x[1500:].mean() == pytest.approx(45, abs=0.1)
    assert controller.alarms == ()


@pytest.mark.parametrize("method", ["auto", "r-ofu"])
@pytest.mark.parametrize("manual", [3, 41, 97])
def test_the_average_of_the_steps_is_what_was_asked(method, manual):
    controller = Controller(**HEATER, method=method, u_step=25, u_dwell=3, du_max=30)
    controller.set_manual(manual)
    _, u = Process([50]).run(controller.step, 1100, 40)
    assert not (u % 25).any() and np.abs(np.diff(u[:, 0])).max() == 25
    assert u[100:].mean() == pytest.approx(manual, abs=0.2)


@pytest.mark.parametrize("reading", [90, None], ids=["trip", "lost sensor"])
def test_going_to_u_safe_never_waits_for_the_dwell(reading):
    controller = Controller(**HEATER, u_step=100, u_dwell=1000, x_max=80, hold_ticks=0)
    controller.set_manual(100)
    assert controller.step([20], 40) == 100
    assert controller.step(reading and [reading], 40) == 0


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"u_step": 1}, "counts from u_min"),
        ({"u_min": 0, "u_max": 1, "u_step": 2}, "must fit"),
        ({"u_min": 0, "u_max": 1, "u_step": 1, "du_max": 0.5}, "could never move"),
        ({"u_min": 0, "u_max": 1, "u_step": 1, "u_safe": 0.5}, "whole number of u_step"),
        ({"u_dwell": -1}, "not negative"),
        ({"x_period": 0}, "must be positive"),
        ({"x_period": 360, "x_max": 90}, "needs both x_min and x_max"),
    ],
)
def test_impossible_steps_and_turns_are_refused(settings, words):
    with pytest.raises(SettingsError, match=words):
        Controller(n=1, m=1, **settings)


def test_a_narrower_range_keeps_the_actuators_own_steps():
    values = HEATER | {"u_step": 25}
    assert narrowed(values, Settings.parse(HEATER | {"u_min": 10})).u_min == 25
    with pytest.raises(SettingsError, match="whole number of u_step"):
        Controller(**values).retune(Settings.parse(values | {"u_min": 10}))
