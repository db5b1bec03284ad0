"""Trips, the set-point and the law, in the controller alone."""

import pickle

import numpy as np
import pytest

from controller_service import Controller
from protocol.errors import SettingsError
from protocol.settings import METHODS
from protocol.trips import Trip

OVEN = {"n": 1, "m": 1, "u_min": 0, "u_max": 100, "x_max": 80, "x_scale": 2}


def heat(controller, ticks, x_ref, x=20.0):
    noise, readings = np.random.default_rng(0), []
    for _ in range(ticks):
        x += 0.05 * (20 - x) + 0.04 * controller.step([x], [x_ref]).item() + 0.02 * noise.normal()
        readings.append(x)
    return readings


def test_set_point_beyond_the_box_is_held_inside_it_with_a_warning():
    controller = Controller(**OVEN)
    readings = heat(controller, 500, 95)
    assert max(readings) < 80 and readings[-1] == pytest.approx(76, abs=0.5)
    assert controller.mode == "normal" and "x_ref lies beyond" in controller.warning


def test_mistyped_alarm_is_named():
    with pytest.raises(SettingsError, match="did you mean 'no_response'"):
        Controller(trip_on=["noresponse"], **OVEN)


@pytest.mark.parametrize("method", METHODS)
def test_pickle_keeps_the_count_outside_the_box_and_the_cause(method):
    controller = Controller(method=method, trip_ticks=2, **OVEN)
    controller.step([90])
    controller = pickle.loads(pickle.dumps(controller))
    controller.step([91])
    assert (controller.trip.cause, controller.trip.value, controller.trip.limit) == (
        "x_max",
        91,
        80,
    )
    assert pickle.loads(pickle.dumps(controller)).trip == controller.trip


def test_latches_and_resets_between_ticks_are_repeated_exactly():
    first, second, draws = Controller(**OVEN), Controller(**OVEN), np.random.default_rng(0)
    for _ in range(300):
        for event in draws.integers(6, size=2):
            if event == 0:
                first.latch(Trip())
            elif event < 3:
                first.reset()
        u = first.step([30 + draws.normal()], [50])
        assert (second.repeat(first.frame), second.mode) == (u, first.mode)


@pytest.mark.parametrize(
    "told", [None, 5, {"cause": []}, {"time": 1e30, "state": -1, "value": "x"}]
)
def test_trip_that_is_told_badly_is_still_a_trip(told):
    assert str(Trip.read(told)) == "the cause was not recorded"


@pytest.mark.parametrize("method", ["auto", "sw-ofu"])
def test_tick_cut_by_its_budget_hands_over_the_estimates_law_and_not_the_optimists(method):
    """With Q = R = 1, the scalar Riccati equation has a closed form."""
    ticks = iter(range(10**6))
    values = {"n": 1, "m": 1, "method": method, "past_samples": False, "budget": 1e-3}
    controller, x, laws = Controller(clock=lambda: next(ticks), **values), 1.0, []
    noise = np.random.default_rng(0)
    for _ in range(1100):
        x = 0.9 * x + 0.5 * controller.step([x]).item() + 0.3 * noise.normal()
        assert not controller.search_complete
        if controller.law and (gain := controller.law.gain.item()) not in laws:
            a, b = controller.model.A.item(), controller.model.B.item()
            P = np.roots([b * b, 1 - a * a - b * b, -1]).max()
            assert gain == pytest.approx(-a * b * P / (1 + b * b * P), rel=0.01)
            laws.append(gain)
    assert len(laws) >= 2
