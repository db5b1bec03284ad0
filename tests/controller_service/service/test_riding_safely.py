"""What Link applies to a heater when the controller is lost at a bad moment."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller_service import Controller
from protocol import Link
from protocol.readings import Readings
from protocol.settings import METHODS

HEATER = {"n": 1, "m": 1, "u_min": 0, "u_max": 100, "x_scale": 2}


class Rig:
    """A heater behind a link that can be cut."""

    def __init__(self, service, name, **values):
        self.x, self.cut, self.noise = 20.0, False, np.random.default_rng(0)
        options = {"timeout": 30, "ride_through": 1e6, "wrap": self._wrap}
        self.link = Link(service.endpoint, name, **HEATER | options | values)
        assert self.link.wait(30)

    def _wrap(self, channel):
        self._channel, self.close = channel, channel.close
        return self

    def send(self, frame):
        return not self.cut and self._channel.send(frame)

    def receive(self, deadline):
        return None if self.cut else self._channel.receive(deadline)

    def wait_connected(self, deadline):
        return not self.cut and self._channel.wait_connected(deadline)

    def run(self, ticks, sense=lambda x: x, x_ref=50):
        inputs = []
        for _ in range(ticks):
            inputs.append(self.link.step([sense(self.x)], [x_ref]).item())
            self.x += 0.05 * (20 - self.x) + 0.04 * inputs[-1] + 0.02 * self.noise.normal()
        return inputs


@pytest.fixture
def heater(service, plant_name):
    rigs = []
    yield lambda **values: rigs.append(Rig(service, plant_name, **values)) or rigs[-1]
    rigs[-1].link.close()


@pytest.mark.parametrize("readings", [[-1e8] * 3, [None, -1e8], [0.0], [-127] * 4])
def test_wild_readings_are_held_over(heater, readings):
    rig = heater()
    held, rig.cut = rig.run(300)[-1], True
    for x in readings:
        assert (rig.link.step([x], [50]).item(), rig.link.mode) == (held, "hold")
    assert max(rig.run(20)) < 60 and rig.link.mode == "fallback"


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(
    method=st.sampled_from(METHODS),
    readings=st.lists(
        st.sampled_from([math.nan, 1e8, -127, 0, 49, 50, 85, 3e3, 1e70]), max_size=60
    ),
)
def test_link_and_controller_believe_the_same_readings(method, readings):
    controller = Controller(method=method, **HEATER)
    link_side = Readings(controller.settings)
    for x in [50] * 50 + readings:
        controller.step([x], [50])
        link_side.glitch_jump = controller._loop.glitch_jump
        link_side.glitch_ticks = controller._loop.glitch_ticks
        link_side.add([float(x)], [50.0], [0.0])
        assert (link_side.history[0][0] is not None) == (controller._loop.missed == 0)


@pytest.mark.parametrize("ticks", [1, 2, 3, 5])
def test_young_law_keeps_the_bounds_of_the_start(heater, ticks):
    rig = heater(u_min=-100)
    inputs, rig.cut = rig.run(ticks), True
    span = max(0, *inputs) - min(0, *inputs)
    assert max(map(abs, rig.run(4))) <= max(map(abs, inputs)) + max(10, 1.3 * span) + 1e-9


@pytest.mark.parametrize("speed", [0.02, 0.2, 1])
def test_sensor_that_falls_off_does_not_mean_full_power(heater, speed):
    rig = heater()
    rig.run(300)
    rig.cut, seen, peak = True, rig.x, 0
    for _ in range(500):
        seen += speed * (20 - seen)
        u = rig.run(1, lambda _: seen)[0]  # noqa: B023
        # Within a few scales of the set-point, this could still be a load.
        assert u < 100 or seen > 43
        peak = max(peak, rig.x)
    assert (u, rig.link.mode) == (0, "safe") and peak < 70


def test_sensor_that_freezes_during_a_push_ends_it(heater):
    rig = heater()
    rig.run(300)
    assert rig.run(3, x_ref=90)[-1] == 100
    rig.cut, frozen = True, rig.x
    assert rig.run(50, lambda _: frozen, x_ref=90)[-1] == 0


@pytest.mark.parametrize("cut", [False, True])
def test_safe_is_reached_by_an_actuator_that_rounds_each_step_away(heater, cut):
    rig, applied = heater(du_max=0.4, ride_through=0), 60
    rig.link.step([50], [50], [applied])
    rig.cut = cut
    for _ in range(165):
        applied = round(rig.link.step(None, [50], [applied]).item())
    assert (applied, rig.link.mode) == (0, "safe")


@pytest.mark.parametrize("cut", [False, True])
def test_rig_that_has_gone_safe_can_be_kept_off(heater, rig, plant_name, cut):
    oven = heater(trip_on_safe=True)
    oven.run(50)
    oven.cut = cut
    oven.run(12, lambda _: None)
    oven.cut = False
    assert oven.run(5) == [0] * 5 and oven.link.trip.cause == "safe"
    assert rig.ask({"type": "reset", "plant": plant_name})["was_tripped"]
    oven.run(1)
    assert oven.link.mode == "normal"


def test_law_for_an_old_set_point_is_withdrawn(heater):
    """At the start of an epoch there are too few samples for a new law."""
    rig = heater(method="r-ofu")
    rig.run(301, x_ref=70)
    last, rig.cut = rig.run(1, x_ref=25)[0], True
    assert rig.run(3, x_ref=25) == [last] * 3 and rig.link.mode == "hold"


@pytest.mark.parametrize("lost", [0, 5, 20])
def test_lost_tick_does_not_shift_the_episodes(heater, rig, plant_name, lost):
    oven = heater(method="sw-ofu", window=200, horizon=20, candidates=0, u_min=-100, offset=False)
    x = u = 0.0
    for tick in range(61):
        x, oven.cut = 5.0 if tick % 20 == 0 else 0.9 * x + 0.5 * u, tick == lost
        u = oven.link.step([x], None, [u]).item() + 0.1 * oven.noise.normal()
        if tick in (40, 60):
            assert rig.health(plant_name)["prediction_error"] < 0.05
