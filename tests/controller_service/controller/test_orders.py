"""What an operator can do to a running `Controller`."""

import pickle

import numpy as np
import pytest

from ofuctl import Controller, InputError, Settings
from tests.support.lagging import HEATER, Process, heater, worst

METHODS = [{}, {"past_samples": False}, {"method": "r-ofu"}, {"method": "sw-ofu"}]
IDS = ["auto", "state learner", "r-ofu", "sw-ofu"]


def running(settings, **more):
    controller, plant = Controller(**HEATER | settings | more), Process([6], noise=0.005)
    plant.run(controller.step, 110, 35)
    plant.run(controller.step, 105, 45)
    return controller, plant


@pytest.mark.parametrize("settings", METHODS, ids=IDS)
def test_manual_keeps_the_rate_limit_and_the_way_back_has_no_bump(settings):
    controller, plant = running(settings, du_max=20)
    controller.set_manual(90)
    _, u = plant.run(controller.step, 40, 45)
    assert (controller.mode, controller.law, controller.alarms) == ("manual", None, ())
    assert np.abs(np.diff(u[:, 0])).max() <= 20 + 1e-9 and u[-1] == 90
    controller.set_manual(None)
    _, u = plant.run(controller.step, 3, 45)
    assert controller.mode == "normal" and np.abs(np.diff([90, *u[:, 0]])).max() < 2


def test_manual_trips_at_the_box_and_gives_way_to_a_lost_sensor():
    controller, plant = running({}, x_max=60, hold_ticks=1)
    controller.set_manual(50)
    assert [controller.step(None, 45)[0] for _ in range(2)][-1] == 0
    controller.set_manual(100)
    _, u = plant.run(controller.step, 30, 45)
    assert controller.trip.cause == "x_max" and u[-1] == 0


def test_steps_made_by_hand_teach_the_plant():
    controller, plant = Controller(**HEATER), heater(100)
    for u in (0, 30, 10, 40):
        controller.set_manual(u)
        plant.run(controller.step, 250, 50)
        assert controller.alarms == ()
    model = controller.model
    assert pytest.approx(0.6, rel=0.05) == model.B / (1 - model.A)
    controller.set_manual(None)
    x, _ = plant.run(controller.step, 600, 50)
    assert x.max() < 51 and worst(x[-100:], 50) < 0.2


@pytest.mark.parametrize("wrong", [101, np.nan, [1, 2], "high"])
def test_a_wrong_manual_input_is_refused(wrong):
    controller = Controller(**HEATER)
    with pytest.raises(InputError, match="manual input"):
        controller.set_manual(wrong)
    assert controller.manual is None


@pytest.mark.parametrize("settings", METHODS, ids=IDS)
def test_a_frozen_model_stays_as_it_is_until_learning_goes_on(settings):
    controller, plant = running(settings)
    controller.freeze()
    plant.run(controller.step, 1, 45)
    frozen = controller.model
    plant.gain *= 1.4
    for x_ref in (40, 50):
        plant.run(controller.step, 50, x_ref)
    assert controller.mode == "normal" and pickle.loads(pickle.dumps(controller)).frozen
    assert pytest.approx(frozen.B, rel=1e-9) == controller.model.B
    controller.learn()
    for x_ref in (40, 50, 40):
        plant.run(controller.step, 51, x_ref)
    assert pytest.approx(frozen.B, rel=0.1) != controller.model.B


def test_a_frozen_lag_model_still_rejects_a_load():
    controller, plant = Controller(**HEATER), heater(100)
    plant.run(controller.step, 1200, 45)
    controller.freeze()
    gain, plant.load = controller.learned.B.copy(), -15
    assert worst(plant.run(controller.step, 800, 45)[0][-100:], 45) < 0.1
    assert pytest.approx(gain, rel=0.02) == controller.learned.B


@pytest.mark.parametrize("settings", METHODS, ids=IDS)
def test_forgetting_leaves_no_model_and_without_one_a_frozen_loop_is_safe(settings):
    controller, plant = running(settings)
    controller.forget()
    assert controller.learned is None and controller.law is None
    controller.freeze()
    _, u = plant.run(controller.step, 3, 45)
    assert (controller.mode, u[-1]) == ("safe", 0) and "frozen" in controller.warning
    controller.learn()
    plant.run(controller.step, 210, 45)
    assert controller.mode == "normal" and controller.learned is not None


def test_new_weights_and_limits_keep_the_model():
    controller, plant = Controller(**HEATER), heater(100)
    plant.run(controller.step, 1200, 45)
    learned = controller.learned
    controller.retune(Settings.parse(HEATER | {"u_max": 70, "x_scale": 0.5}))
    assert controller.learned.as_dict() == learned.as_dict()
    x, u = plant.run(controller.step, 700, 55)
    assert u.max() == 70 and x.max() < 55.5 and worst(x[-100:], 55) < 0.1
    with pytest.raises(InputError, match="method cannot change"):
        controller.retune(Settings.parse(HEATER | {"method": "r-ofu"}))


def test_one_number_stands_for_every_entry_of_the_set_point():
    one, other = Controller(n=2, m=1), Controller(n=2, m=1)
    assert one.step([0, 0], 3) == other.step([0, 0], [3, 3])
    assert np.array_equal(one.frame, other.frame)


def test_new_weights_take_effect_on_a_frozen_model():
    controller, plant = Controller(**HEATER), heater(100)
    plant.run(controller.step, 1200, 45)
    controller.freeze()
    peaks = []
    for R in (None, 1):
        copy, twin = pickle.loads(pickle.dumps((controller, plant)))
        copy.retune(Settings.parse(HEATER | {"R": R}))
        peaks.append(twin.run(copy.step, 200, 50)[1].max())
        assert copy.law is not None
    assert peaks[1] < peaks[0] - 10
