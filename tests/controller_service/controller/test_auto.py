import numpy as np
import pytest
from scipy import linalg

from controller_service import Controller
from tests.support.loops import DOUBLE_INTEGRATOR, TANK, run, spectral_radius

SEEDS = range(5)
RANGE = {"u_min": -2, "u_max": 2}


def settled(seed=0, noise=0.05, **more):
    controller = Controller(n=2, m=1, seed=seed, **more)
    X, _, _ = run(controller, DOUBLE_INTEGRATOR, [1, 0], 200, noise=noise, seed=seed)
    return controller, X[-1]


def test_the_cost_comes_close_to_the_optimum():
    A, B = DOUBLE_INTEGRATOR
    controller, x = settled(noise=0.1)
    X, U, _ = run(controller, (A, B), x, 5000, noise=0.1, seed=1)
    optimum = 0.01 * np.trace(linalg.solve_discrete_are(A, B, np.eye(2), np.eye(1)))
    assert ((X**2).sum() + (U**2).sum()) / 5000 < 1.15 * optimum
    assert controller.changes == 0


def test_units_change_nothing():
    # Powers of two, so that rounding cannot tell the two loops apart.
    (A, B), x_unit, u_unit = DOUBLE_INTEGRATOR, np.array([1024, 1 / 64]), 32
    rng, x = np.random.default_rng(0), np.array([1.0, 0])
    plain = Controller(n=2, m=1, **RANGE)
    scaled = Controller(n=2, m=1, x_scale=x_unit, u_min=-2 * u_unit, u_max=2 * u_unit)
    for t in range(300):
        u = plain.step(x, [2, 0])
        assert scaled.step(x * x_unit, [2, 0] * x_unit) / u_unit == pytest.approx(u, abs=1e-9)
        x = A @ x + B @ u * (1 if t < 150 else -1) + 0.05 * rng.normal(size=2)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_reversed_actuator_is_reported_once_and_mastered(seed):
    (A, B), (controller, x) = DOUBLE_INTEGRATOR, settled(seed)
    X, _, warnings = run(controller, (A, -B), x, 100, noise=0.05, seed=seed + 100)
    assert controller.changes == 1
    assert any("change" in warning for warning in warnings[:20])
    assert np.abs(X[40:]).max() < 0.7


@pytest.mark.parametrize("size", [1, 5, 1e3, 1e8])
def test_a_glitch_is_no_change_and_is_not_saved(size):
    controller, x = settled()
    glitches = iter([size] + [0] * 30)
    sense = lambda x: x + np.array([next(glitches), 0])  # noqa: E731
    _, _, warnings = run(controller, DOUBLE_INTEGRATOR, x, 4, noise=0.05, sense=sense)
    returned = Controller(n=2, m=1)
    returned.resume(controller.snapshot())
    returned.step([0, 0])
    assert controller.changes == 0
    assert any(warnings)
    learned = np.hstack([returned.model.A, returned.model.B])
    assert learned == pytest.approx(np.hstack(DOUBLE_INTEGRATOR), abs=0.2)


def test_a_push_or_more_noise_is_no_change():
    controller, x = settled()
    X, _, _ = run(controller, DOUBLE_INTEGRATOR, x + 2, 100, noise=0.05)
    X, _, _ = run(controller, DOUBLE_INTEGRATOR, X[-1], 300, noise=0.4)
    assert controller.changes <= 1
    assert np.abs(X).max() < 6


@pytest.mark.parametrize("ticks", [20_000, pytest.param(1_000_000, marks=pytest.mark.soak)])
@pytest.mark.parametrize("learned", [False, True])
def test_a_push_after_a_long_rest_is_handled_as_on_a_fresh_loop(ticks, learned):
    def cost(controller):
        X, U, _ = run(controller, DOUBLE_INTEGRATOR, [1, 0], 60)
        return (X**2).sum() + (U**2).sum()

    rested = settled(noise=0)[0] if learned else Controller(n=2, m=1)
    assert max(abs(rested.step([0.0, 0.0]).item()) for _ in range(ticks)) < 1e-3
    assert cost(rested) < 1.5 * cost(Controller(n=2, m=1))


@pytest.mark.parametrize("ticks", [20_000, pytest.param(1_000_000, marks=pytest.mark.soak)])
def test_a_stuck_reading_winds_nothing_up(ticks):
    controller = Controller(n=2, m=1)
    assert max(abs(controller.step([0.3, -0.1]).item()) for _ in range(ticks)) < 10
    X, _, _ = run(controller, DOUBLE_INTEGRATOR, [1, 0], 100)
    assert np.abs(X).max() < 20
    assert np.abs(X[-1]).max() < 0.01


@pytest.mark.parametrize("seed", SEEDS)
def test_a_noisy_rest_has_no_bursts(seed):
    controller = Controller(n=1, m=1, seed=seed, **RANGE)
    X, _, _ = run(controller, TANK, [0], 10_000, x_ref=[3], noise=0.01, seed=seed)
    assert np.abs(X[100:] - 3).max() < 0.15


@pytest.mark.parametrize("seed", SEEDS)
def test_a_changing_set_point_is_followed_around_a_far_operating_point(seed):
    controller, x = Controller(n=1, m=1, x_scale=2, u_min=0, u_max=10, seed=seed), [295.0]
    for x_ref, load in ((310, 14.75), (330, 14.75), (305, 14.75), (305, 14.2)):
        X, _, _ = run(controller, TANK, x, 150, x_ref=[x_ref], load=load)
        x = X[-1]
        assert x == pytest.approx(x_ref, abs=0.01)


def test_a_ramp_is_followed():
    controller, x = Controller(n=1, m=1, **RANGE), np.zeros(1)
    for t in range(600):
        x = TANK[0] @ x + TANK[1] @ controller.step(x, [0.01 * t])
    assert x == pytest.approx(6, abs=0.05)


def test_an_unreachable_set_point_warns_and_winds_nothing_up():
    controller = Controller(n=1, m=1, **RANGE)
    X, _, warnings = run(controller, TANK, [0], 3000, x_ref=[50], noise=0.01)
    assert X[-1000:] == pytest.approx(12, abs=0.2)
    assert "unreachable" in warnings[-1]
    X, _, warnings = run(controller, TANK, X[-1], 60, x_ref=[5], noise=0.01)
    assert X[20:] == pytest.approx(5, abs=0.15)
    assert not warnings[-1]


@pytest.mark.parametrize("seed", SEEDS)
def test_the_first_inputs_are_gentle(seed):
    _, U, _ = run(Controller(n=1, m=1, seed=seed, **RANGE), TANK, [0], 2, x_ref=[10])
    assert (np.abs(U.ravel()) <= [0.2001, 0.5]).all()


def test_a_starting_model_is_used_from_the_first_tick():
    A, B = DOUBLE_INTEGRATOR
    X, U, _ = run(Controller(n=2, m=1, model={"A": A, "B": B}), (A, B), [1, 0], 40)
    optimum = linalg.solve_discrete_are(A, B, np.eye(2), np.eye(1))[0, 0]
    assert (X**2).sum() + (U**2).sum() < 1.1 * optimum


def test_a_wrong_starting_model_is_unlearned():
    A, B = DOUBLE_INTEGRATOR
    X, _, _ = run(Controller(n=2, m=1, model={"A": A, "B": -B}), (A, B), [1, 0], 60, noise=0.01)
    assert np.abs(X[-10:]).max() < 0.2


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("excited", [False, True])
def test_taking_over_from_another_controller_has_no_bump(seed, excited):
    (A, B), rng = TANK, np.random.default_rng(seed)
    controller, x, integral, applied = Controller(n=1, m=1, **RANGE), np.array([3.0]), 0.5, None
    for t in range(400):
        controller.step(x, [3], applied)
        integral += 0.05 * (3 - x)
        applied = integral + 0.5 * (3 - x) + (0.2 * rng.normal() if excited and t < 300 else 0)
        x = A @ x + B @ applied + 0.01 * rng.normal()
    first = controller.step(x, [3], applied)
    X, U, _ = run(controller, TANK, A @ x + B @ first, 100, x_ref=[3], noise=0.01)
    assert np.abs(first - applied) < 0.1
    assert np.abs(U - applied).max() < 0.25
    assert np.abs(X - 3).max() < 0.15


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("delay", [1, 2, 3])
def test_input_delay_is_learned_and_its_law_looks_back(seed, delay):
    A = linalg.block_diag([[1, 0.1], [0, 1]], np.eye(delay, k=1))
    A[1, 2] = 0.3
    plant, start = (A, np.eye(2 + delay)[:, -1:]), np.eye(2 + delay)[0]
    controller = Controller(n=2, m=1, seed=seed, **RANGE)
    X, _, _ = run(controller, plant, start, 150, sense=lambda x: x[:2])
    assert np.abs(X[-20:]).max() < 0.02
    law, states, inputs = controller.law, [np.ones(2)] * 4, [np.zeros(1)] * 3
    x = np.r_[1, 1, np.zeros(delay)]
    for _ in range(300):
        signals = [*states[: 1 + law.past_states], *inputs[: law.past_inputs]]
        inputs.insert(0, law.bias + law.gain @ np.concatenate(signals))
        x = plant[0] @ x + plant[1] @ inputs[0]
        states.insert(0, x[:2])
    assert np.abs(x).max() < 0.02


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("step", [1e-9, 0.05])
def test_a_mass_is_placed_by_its_position_alone(seed, step):
    plant = np.array([[1, 0.2], [0, 0.98]]), np.array([[0.02], [0.2]])
    controller = Controller(n=1, m=1, seed=seed, **RANGE)
    sense = lambda x: np.round(x[:1] / step) * step  # noqa: E731
    X, _, _ = run(controller, plant, [0, 0], 1000, x_ref=[1.5], sense=sense)
    assert np.abs(X[:, 0] - 1.5).max() < 2
    assert X[500:, 0] == pytest.approx(1.5, abs=0.1 + 3 * step)
    assert X[-1, 0] == pytest.approx(1.5, abs=0.01 + 3 * step)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_tight_rate_limit_does_not_make_the_loop_swing(seed):
    controller = Controller(n=2, m=1, du_max=0.05, seed=seed, **RANGE)
    X, _, _ = run(controller, DOUBLE_INTEGRATOR, [1, 0], 600, noise=0.01, seed=seed)
    assert np.abs(X[300:]).max() < 0.2


def test_a_large_plant_is_stabilised():
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(32, 32)), rng.normal(size=(32, 8))
    A *= 1.05 / spectral_radius(A)
    X, _, _ = run(Controller(n=32, m=8), (A, B), np.zeros(32), 300, noise=0.1)
    assert X[-50:].std() < 0.4
