import numpy as np
import pytest
from scipy import integrate

from controller_service import Controller
from controller_service.adaptive.state.tunables import StateTunables
from ofuctl.studies.auto_targets import one_input_reversed
from ofuctl.studies.policies import run_policy
from plant_sim import all_knowing, load_scenario
from tests.support.loops import DOUBLE_INTEGRATOR, TANK, run


@pytest.mark.parametrize("ticks", [2, 300])
def test_the_predictive_density_integrates_to_one(ticks):
    controller = Controller(n=1, m=1)
    X, _, _ = run(controller, TANK, [1], ticks, noise=0.1)
    snapshot, readings = controller.snapshot(), X[-1] + np.sinh(np.linspace(-7, 7, 401)) / 100
    densities = []
    for x in readings:
        controller.restore(snapshot)
        controller.step([x])
        densities.append(np.exp(controller._method.states[0].log_density))
    assert integrate.trapezoid(densities, readings) == pytest.approx(1, abs=0.01)


def test_a_starting_model_controls_at_once_and_goes_on_learning():
    A, B = DOUBLE_INTEGRATOR
    controller = Controller(n=2, m=1, model={"A": A, "B": B})
    X, _, _ = run(controller, (A, B), [1, 0], 50, noise=0.05)
    assert np.abs(X[8:]).max() < 0.4
    run(controller, (A, -B), X[-1], 50, noise=0.05, seed=1)
    assert controller.changes == 1


@pytest.mark.parametrize("ticks", [2_000, pytest.param(50_000, marks=pytest.mark.soak)])
def test_moving_the_set_point_of_a_constant_plant_is_no_change(ticks):
    controller, x = Controller(n=2, m=1), [0, 0]
    for seed, position in enumerate([0, 3, -2, 1, 5] * 2):
        X, _, _ = run(
            controller, DOUBLE_INTEGRATOR, x, ticks, x_ref=[position, 0], noise=0.1, seed=seed
        )
        x = X[-1]
        assert np.abs(X[30:] - [position, 0]).max() < 1.5
    assert controller.changes <= 10 * ticks // 100_000


@pytest.mark.parametrize("seed", range(5))
def test_an_actuator_that_was_dead_is_used_once_it_returns(seed):
    (A, B), controller = (
        TANK,
        Controller(n=1, m=1, u_min=-2, u_max=2, seed=seed, past_samples=False),
    )
    X, _, _ = run(controller, (A, 0 * B), [0], 2000, x_ref=[1], noise=0.01, seed=seed)
    X, _, _ = run(controller, (A, B), X[-1], 100, x_ref=[1], noise=0.01)
    assert X[50:] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("seed", range(12))
def test_a_stuck_reading_neither_winds_up_nor_ends_the_probing(seed):
    controller = Controller(n=2, m=1, seed=seed, past_samples=False)
    assert max(abs(controller.step([0.3, -0.1]).item()) for _ in range(3000)) < 10
    X, _, _ = run(controller, DOUBLE_INTEGRATOR, [1, 0], 100)
    assert np.abs(X[-1]).max() < 0.01


@pytest.mark.parametrize("limit", [None, 10])
@pytest.mark.parametrize("size", ["3x2", "6x3"])
def test_an_unstable_plant_is_held_when_one_of_its_inputs_reverses(size, limit):
    scenario = load_scenario(one_input_reversed(size, radius=1.2, noise=0.05, limit=limit))
    after = slice(scenario.length // 2, None)
    for seed in range(5):
        cost = run_policy(scenario, "auto", {"past_samples": False}, seed).cost
        assert cost[after].sum() < 1.5 * all_knowing(scenario, seed).cost[after].sum()


@pytest.mark.parametrize("limits", [{}, {"u_min": -8, "u_max": 8}])
@pytest.mark.parametrize(("n", "m"), [(1, 2), (2, 3), (3, 5)])
def test_spare_inputs_rest_at_the_least_cost(n, m, limits):
    rng = np.random.default_rng(m)
    A, B, R = 0.8 * np.eye(n), rng.normal(size=(n, m)), rng.uniform(0.5, 2, m)
    controller = Controller(n=n, m=m, R=np.diag(R), past_samples=False, **limits)
    X, U, _ = run(controller, (A, B), np.zeros(n), 400, x_ref=np.ones(n), noise=0.01)
    cheapest = (B / R).T @ np.linalg.solve((B / R) @ B.T, (np.eye(n) - A).sum(axis=1))
    assert X[-100:].mean(axis=0) == pytest.approx(1, abs=0.01)
    assert R @ U[-100:].mean(axis=0) ** 2 < 1.1 * R @ cheapest**2


def test_the_tunables_stay_few():
    assert len(StateTunables._defaults) <= 16
