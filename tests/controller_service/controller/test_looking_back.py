"""The start on unstable plants with a delay, or with a state that is not read."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from controller_service import Controller

# x′ = 1.1 x + u₋₂, and a position whose speed is hidden. Only the first entry is read.
DELAYED = np.array([[1.1, 0, 1], [0, 0, 0], [0, 1, 0]]), np.array([0, 1.0, 0]), [1, 0, 0]
COASTING = np.array([[1, 0.5], [0, 1.0]]), np.array([0.125, 0.5]), [0.1, 1]


def cost(plant, control, seed, ticks=200):
    (A, B, noise), draws = plant, np.random.default_rng(seed)
    x, total = np.zeros(len(A)), 0.0
    for _ in range(ticks):
        u = control(x).item()
        total += x[0] ** 2 + u**2
        x = A @ x + B * u + 0.3 * draws.normal(size=len(A)) * noise
    return total


def reading_first(controller):
    return lambda x: controller.step(x[:1])


@pytest.mark.parametrize("limit", [None, 20])
@pytest.mark.parametrize("plant", [DELAYED, COASTING], ids=["delayed", "coasting"])
def test_start_costs_a_few_times_the_lqr_that_sees_all(plant, limit):
    A, B = plant[0], plant[1][:, None]
    P = solve_discrete_are(A, B, np.diag(np.eye(len(A))[0]), 1)
    K = B.T @ P @ A / (1 + B.T @ P @ B)
    limits = {"u_min": -limit, "u_max": limit} if limit else {}
    ratios = [
        cost(plant, reading_first(Controller(n=1, m=1, R=1, seed=seed, **limits)), seed)
        / cost(plant, lambda x: -K @ x, seed)
        for seed in range(15)
    ]
    assert np.median(ratios) < 5


def test_delay_shows_in_the_model_and_its_law_holds_the_plant():
    controller = Controller(n=1, m=1, R=1)
    cost(DELAYED, reading_first(controller), seed=0, ticks=400)
    learned, law = controller.learned, controller.law
    inputs = np.ravel([learned.B, *learned.B_past])
    assert inputs == pytest.approx([0, 0, 1, 0], abs=0.15)
    assert (learned.A + learned.A_past.sum()).item() == pytest.approx(1.1, abs=0.1)

    past_x, past_u = [0.0] * law.past_states, [0.0] * law.past_inputs

    def by_law(x):
        u = law.bias + law.gain @ [x[0], *past_x, *past_u]
        past_x[:], past_u[:] = [x[0], *past_x[:-1]], [u.item(), *past_u[:-1]]
        return u

    assert cost(DELAYED, by_law, seed=1) < 1.2 * cost(DELAYED, reading_first(controller), seed=1)
