import pickle

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, minimize

from ofuctl import Controller
from protocol.errors import LimitError, SettingsError
from tests.support.carriage import CARRIAGE, TOP_SPEED, A, B, Carriage
from tests.support.lagging import HEATER, Process, heater


def trained(noise=0.002, **settings):
    controller, plant = Controller(**CARRIAGE | settings), Carriage(noise)
    plant.run(controller.step, 200, 0.2)
    plant.run(controller.step, 200, 0)
    return controller, plant


def least_cost(distance, ticks, Q, R):
    """Of a move from rest, with the true model and no noise."""
    effects = np.array([np.linalg.matrix_power(A, k) @ B[:, 0] for k in range(ticks)])
    lag = np.subtract.outer(np.arange(ticks), np.arange(ticks)) - 1
    position, speed = (np.where(lag >= 0, effects[lag, i], 0) for i in range(2))
    H, g = Q * position.T @ position + R * np.eye(ticks), -Q * distance * position.sum(axis=0)
    scale = Q * ticks * distance**2
    best = minimize(
        lambda u: (1 + (u @ H @ u + 2 * g @ u) / scale, 2 * (H @ u + g) / scale),
        np.zeros(ticks),
        jac=True,
        method="SLSQP",
        bounds=Bounds(-3, 3),
        constraints=LinearConstraint(speed, -TOP_SPEED, TOP_SPEED),
        options={"ftol": 1e-9, "maxiter": 300},
    )
    assert best.success
    return best.fun * scale


@pytest.mark.parametrize(
    "settings",
    [{}, {"past_samples": False}, {"response_time": 20, "u_probe": 0.3}],
    ids=["auto", "state", "lag"],
)
def test_a_move_at_the_speed_limit_costs_little_more_than_the_optimum(settings):
    controller, plant = trained(**settings)
    x, u = plant.run(controller.step, 70, 1.5)
    Q, R = controller.settings.Q[0, 0], controller.settings.R[0, 0]
    assert TOP_SPEED - 0.02 < x[:, 1].max() < TOP_SPEED + 0.026
    cost = Q * ((x[:, 0] - 1.5) ** 2).sum() + R * (u**2).sum()
    assert cost == pytest.approx(least_cost(1.5, 70, Q, R), rel=0.05)


def test_without_the_limit_the_same_move_is_far_too_fast():
    controller, plant = trained(x_soft_min=None, x_soft_max=None)
    assert plant.run(controller.step, 70, 1.5)[0][:, 1].max() > 2 * TOP_SPEED


def test_a_position_limit_is_braked_for_within_the_rate_limit():
    controller, plant = trained(x_soft_max=[2, None], x_soft_min=None, du_max=0.3)
    x, u = plant.run(controller.step, 200, 5)
    assert x[:, 0].max() < 2.016 and x[-1, 0] > 1.98
    assert np.abs(np.diff(u[:, 0])).max() <= 0.3 + 1e-12
    assert "soft limit" in controller.warning and controller.alarms == ()


def test_a_limit_is_kept_behind_dead_time():
    controller, plant = Controller(**HEATER, x_soft_max=55), Process([40, 10], 12)
    plant.run(controller.step, 900, 40)
    x, _ = plant.run(controller.step, 500, 70)
    assert x.max() < 55.16 and x[-1] > 54.8


def test_from_beyond_a_limit_it_says_so_and_comes_back_with_all_it_has():
    controller, plant = trained()
    plant.run(controller.step, 30, 5)
    plant.x[1] = 1.6
    x, u = plant.run(controller.step, 2, 5)
    assert "beyond a soft limit" in controller.warning and controller.mode == "normal"
    assert u == pytest.approx(-3, abs=0.01)
    x, _ = plant.run(controller.step, 20, 5)
    assert np.abs(x[8:, 1]).max() < TOP_SPEED + 0.1


def test_a_free_state_ignores_its_set_point():
    runs = []
    for ignored in (0, 50, np.nan):
        controller = Controller(**CARRIAGE)
        step = lambda x, x_ref, c=controller, v=ignored: c.step(x, [x_ref[0], v])  # noqa: E731
        runs.append(Carriage().run(step, 100, 0.5)[1])
    assert np.array_equal(runs[0], runs[1]) and np.array_equal(runs[0], runs[2])


def test_a_copy_taken_at_the_limit_goes_on_exactly():
    controller, plant = trained()
    plant.run(controller.step, 20, 3)
    copy, twin = pickle.loads(pickle.dumps((controller, plant)))
    assert np.array_equal(plant.run(controller.step, 90, 3)[1], twin.run(copy.step, 90, 3)[1])


def test_the_limit_is_kept_when_the_budget_leaves_no_time():
    controller, plant = trained()
    hurried = Controller(**CARRIAGE, budget=1e-9)
    hurried.restore(controller.snapshot())
    x, _ = plant.run(hurried.step, 150, 3)
    assert not hurried.search_complete
    assert x[:, 1].max() < TOP_SPEED + 0.026 and x[-1, 0] == pytest.approx(3, abs=0.02)


def test_a_limit_can_be_set_while_the_loop_runs():
    controller, plant = Controller(**HEATER), heater(60)
    plant.run(controller.step, 900, 50)
    controller.retune(controller.settings.parse(controller.settings.as_dict() | {"x_soft_max": 45}))
    assert plant.run(controller.step, 400, 50)[0][-1] == pytest.approx(45, abs=0.2)


@pytest.mark.parametrize(
    ("settings", "error", "words"),
    [
        ({"method": "r-ofu", "x_soft_max": 1}, SettingsError, "r-ofu cannot use x_soft_max"),
        ({"method": "sw-ofu", "d_scale": 1}, SettingsError, "sw-ofu cannot use d_scale"),
        ({"x_soft_min": 2, "x_soft_max": 1}, SettingsError, "x_soft_min must lie below"),
        ({"x_soft_min": 2, "x_max": 1}, SettingsError, "leave room"),
        ({"x_free": True}, SettingsError, "some state with a set-point"),
        ({"x_free": ["yes", "no"]}, SettingsError, "true or false"),
        ({"n": 17, "x_soft_max": 1}, LimitError, "16 states"),
    ],
)
def test_what_cannot_be_planned_is_refused(settings, error, words):
    with pytest.raises(error, match=words):
        Controller(**{"n": 2, "m": 1} | settings)
