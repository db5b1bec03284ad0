import numpy as np
import pytest

from ofuctl import Controller, InputError
from protocol.errors import LimitError
from protocol.settings import MAX_AHEAD
from tests.support.lagging import HEATER, Process

PROFILE = np.interp(np.arange(1500), [0, 700, 900, 1050, 1300], [35, 35, 60, 60, 35])
LOADS = np.repeat([0, 0, 0, 0, 1, 0.2, 1.5, 0.5, 2, 0, 1, 1.8, 0.3], 150)


def ramp_error(rows):
    controller, plant, errors = Controller(**HEATER), Process([40, 10], 6), []
    for tick, x_ref in enumerate(PROFILE):
        errors.append(abs(plant.x[0] - x_ref))
        ahead = PROFILE[tick + 1 : tick + 1 + rows]
        plant.apply(controller.step(plant.read(), x_ref, x_ref_ahead=ahead))
    return np.mean(errors[700:])


def test_looking_ahead_takes_the_lag_off_a_ramp():
    assert max(ramp_error(60), ramp_error(1000)) < ramp_error(0) / 10


def under_loads(controller, plant, loads=LOADS):
    errors = []
    for d in loads:
        errors.append(abs(plant.x[0] - 40))
        plant.load = -10 * d
        told = {"d": d} if controller.settings.d_scale.size else {}
        plant.apply(controller.step(plant.read(), 40, **told))
    return np.array(errors)


@pytest.mark.parametrize(
    ("lags", "dead", "settings"), [([40, 10], 8, {}), ([3], 0, {"past_samples": False})]
)
def test_a_measured_load_is_learned_and_cancelled(lags, dead, settings):
    told, blind = Controller(**HEATER, **settings, d_scale=1), Controller(**HEATER, **settings)
    errors = [under_loads(c, Process(lags, dead, noise=0.003))[1050:].mean() for c in (told, blind)]
    assert errors[0] < errors[1] / 3
    model = told.learned
    on_input, on_load = model.B.sum() + model.B_past.sum(), model.D.sum() + model.D_past.sum()
    assert on_load / on_input == pytest.approx(-10, rel=0.1)


def test_a_starting_model_brings_the_effect_of_its_loads():
    first = Controller(**HEATER, d_scale=1)
    under_loads(first, Process([40, 10], 8))
    errors = []
    for model in (first.learned.as_dict(), None):
        controller = Controller(**HEATER, d_scale=1, model=model)
        errors.append(under_loads(controller, Process([40, 10], 8), LOADS[:750])[600:].max())
    assert errors[0] < errors[1] / 3


@pytest.mark.parametrize("wrong", [None, np.nan, 1e4, np.inf])
def test_a_missing_or_wild_load_does_not_move_the_input(wrong):
    controller, plant = Controller(**HEATER, d_scale=1), Process([40, 10], 8)
    under_loads(controller, plant)
    before = controller.step(plant.read(), 40, d=LOADS[-1])
    plant.apply(before)
    assert controller.step(plant.read(), 40, d=wrong) == pytest.approx(before, abs=3)
    assert controller.mode == "normal" and "d is missing" in controller.warning


def test_ticks_repeat_exactly_from_their_frames_and_extras():
    settings = HEATER | {"d_scale": 1, "x_soft_max": 55, "u_step": 5}
    controller, again, plant = Controller(**settings), Controller(**settings), Process([20], 3)
    for tick in range(600, 1000):
        ahead = PROFILE[tick + 1 :] if tick % 50 else None
        u = controller.step(plant.read(), PROFILE[tick], d=LOADS[tick], x_ref_ahead=ahead)
        assert np.array_equal(again.repeat(controller.frame.copy(), controller.extras), u)
        plant.apply(u)


def test_wrong_keywords_are_named_and_cost_no_tick():
    controller = Controller(n=2, m=1)
    with pytest.raises(InputError, match="no d_scale"):
        controller.step([0, 0], d=[1])
    with pytest.raises(InputError, match="a row of 2"):
        controller.step([0, 0], x_ref_ahead=[[1, 2, 3]])
    with pytest.raises(LimitError, match=str(MAX_AHEAD)):
        controller.step([0, 0], x_ref_ahead=np.zeros((MAX_AHEAD + 1, 2)))
    with pytest.raises(InputError, match="r-ofu cannot use x_ref_ahead"):
        Controller(n=1, m=1, method="r-ofu").step([0], x_ref_ahead=[1])
    assert controller.ticks == 0
    controller.step([0, 0], x_ref_ahead=[[np.nan, 0]])
    assert "x_ref_ahead" in controller.warning and controller.mode == "normal"
