import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from plant_sim import all_knowing, load_scenario, simulate
from plant_sim.oracle import all_knowing_cost
from protocol.errors import InputError


def test_far_from_the_end_it_is_scipys_stationary_lqr():
    scenario = load_scenario("uav")
    plant = scenario.build(2)
    (A, B), Q, R = plant.truth(), plant.checked.Q, plant.checked.R
    P = solve_discrete_are(A, B, Q, R)
    K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    expected = simulate(plant, lambda x, *_: K @ x, 700)
    np.testing.assert_allclose(all_knowing(scenario, 2).u[:700], expected.u, atol=1e-9)


@pytest.mark.parametrize("delay", [0, 1, 3])
def test_without_noise_no_input_sequence_costs_less(delay):
    ticks, rng = 14, np.random.default_rng(delay)
    changes = [
        {"tick": 4, "B": rng.normal(size=(3, 2)), "load": [1, 0, -1]},
        {"tick": 9, "A": rng.normal(size=(3, 3)) / 2, "ramp": True},
    ]
    scenario = load_scenario(
        {
            "ticks": ticks,
            "input_delay": delay,
            "plant": {"random": {"n": 3, "m": 2}, "x0": [1, -2, 1], "changes": changes},
            "sensors": {"measured": [1, 3]},
            "set_points": [{"tick": 6, "x_ref": [2, 1]}],
            "controller": {"Q": [[2, 1], [1, 3]], "R": [1, 4]},
        }
    )

    def cost(inputs):
        rows = iter(inputs)
        return simulate(scenario.build(), lambda *_: next(rows)).cost.sum()

    # The cost is a convex quadratic of the inputs, so a zero slope proves the minimum.
    best = all_knowing(scenario)
    assert cost(best.u) == pytest.approx(best.cost.sum())
    for nudge in np.eye(2 * ticks).reshape(-1, ticks, 2):
        assert cost(best.u + nudge) == pytest.approx(cost(best.u - nudge), rel=1e-8)


def test_it_plans_each_random_episode_anew():
    costs = all_knowing(load_scenario("frequent"), 0, 4000).cost.reshape(40, 100).sum(axis=1)
    assert costs.max() < 30


@pytest.mark.parametrize("seed", range(5))
def test_random_systems_are_unstable_but_can_be_held(seed):
    scenario = load_scenario("random-12x2-damaged")
    assert np.abs(np.linalg.eigvals(scenario.build(seed).truth()[0])).max() > 1
    assert np.abs(all_knowing(scenario, seed).x).max() < 1e3


def test_a_long_total_equals_the_run_and_ignores_faults():
    faulty = load_scenario("switching", faults={"loss": 0.5, "saturation": 0.01})
    expected = all_knowing(load_scenario("switching"), 1, 4250).cost.sum()
    assert all_knowing_cost(faulty, 1, 4250) == pytest.approx(expected, rel=1e-12)


def test_a_nonlinear_plant_has_none():
    with pytest.raises(InputError, match="not linear"):
        all_knowing(load_scenario("pendulum"))
