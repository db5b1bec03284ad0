import numpy as np
import pytest
from scipy import linalg, optimize

from controller_service import Controller
from controller_service.adaptive.state import gradient_search
from controller_service.adaptive.state.layout import Layout
from controller_service.adaptive.state.plan import Plan
from controller_service.adaptive.state.steady_state import SteadyState, find_steady_state
from controller_service.adaptive.state.tunables import StateTunables
from controller_service.numerics import matrices as mx
from controller_service.numerics.compiler import compiled
from controller_service.planning import riccati
from tests.support.loops import DOUBLE_INTEGRATOR, run, spectral_radius

GOLDEN = (1 + 5**0.5) / 2
SHIFT, LAST = [[0, 1], [0, 0]], [[0], [1]]
# A, B, Q and the exact P, with R = I: DAREX examples 1.3, 2.1, 2.3 and 4.1.
EXACT = {
    "singular A": (SHIFT, LAST, [[1, 2], [2, 4]], [[1, 2], [2, 2 + 5**0.5]]),
    "uncontrollable mode": (
        [[4, 3], [-4.5, -3.5]],
        [[1], [-1]],
        [[9, 6], [6, 4]],
        GOLDEN * np.array([[9, 6], [6, 4]]),
    ),
    "badly scaled": ([[0, 1e6], [0, 0]], LAST, np.eye(2), np.diag([1, 1 + 1e12])),
    "long chain": (np.eye(10, k=1), np.eye(10)[:, 9:], np.eye(10), np.diag(np.arange(1, 11))),
}


def regulator(A, B, Q, R):
    lq = riccati.Regulator(np.array(Q, float), np.array(R, float))
    lq.A[:], lq.B[:] = mx.pad(np.array(A, float)), mx.pad(np.array(B, float))
    return lq


def random_problem(n, m, seed=0):
    rng = np.random.default_rng(seed)
    Q, R = rng.normal(size=(n, n)), rng.normal(size=(m, m))
    A = rng.normal(size=(n, n))
    return 1.1 * A / spectral_radius(A), rng.normal(size=(n, m)), Q @ Q.T, R @ R.T + np.eye(m)


def solve_steady(lq):
    return compiled(riccati.solve_steady)(lq, 40, 1e-12)


def recursion(A, B, Q, R, steps):
    """The textbook recursion: P, the first gain, and the sum of the later traces."""
    P, traces = np.zeros_like(Q), 0
    for _ in range(steps):
        traces += np.trace(P)
        K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        P = Q + K.T @ R @ K + (A + B @ K).T @ P @ (A + B @ K)
    return P, K, traces


@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 3), (5, 2), (12, 4), (64, 32)])
def test_steady_solution_equals_scipys_and_stabilises(n, m):
    A, B, Q, R = random_problem(n, m)
    lq = regulator(A, B, Q, R)
    assert solve_steady(lq)
    assert lq.P[:n, :n] == pytest.approx(linalg.solve_discrete_are(A, B, Q, R), rel=1e-7, abs=1e-7)
    assert spectral_radius(A + B @ lq.K[:m, :n]) < 1


@pytest.mark.parametrize("name", EXACT)
def test_hard_problems_reach_their_exact_solution(name):
    A, B, Q, P = EXACT[name]
    lq = regulator(A, B, Q, [[1]])
    assert solve_steady(lq)
    assert lq.P[: len(Q), : len(Q)] == pytest.approx(np.array(P), rel=1e-10, abs=1e-10)


@pytest.mark.parametrize("growth", [1.0, 2.0, 1e30])
def test_a_model_that_cannot_be_stabilised_is_reported_with_a_finite_gain(growth):
    lq = regulator(np.diag([growth, 0]), LAST, np.eye(2), [[1]])
    assert not solve_steady(lq)
    assert np.isfinite(lq.K).all()


@pytest.mark.parametrize("steps", [1, 2, 20])
def test_finite_horizon_gain_uses_the_next_steps_cost(steps):
    problem = random_problem(5, 2)
    lq = regulator(*problem)
    traces = compiled(riccati.solve_finite)(lq, steps)
    P, K, expected = recursion(*problem, steps)
    assert lq.P[:5, :5] == pytest.approx(P)
    assert lq.K[:2, :5] == pytest.approx(K)
    assert traces == pytest.approx(expected)


@pytest.mark.parametrize(("n", "m"), [(2, 1), (5, 3), (9, 2)])
def test_the_random_search_scores_its_winner_rightly_and_inside_the_set(n, m):
    A, B, Q, R = random_problem(n, m)
    controller = Controller(n=n, m=m, Q=Q, R=R, method="sw-ofu", window=50)
    X, _, _ = run(controller, (0.8 * A, B), np.ones(n), 40, noise=0.1)
    search, fit, d = controller._method.search, controller._method.window.fit, n + m
    best = search.best[:d, :n]
    P, _, traces = recursion(best[:n].T, best[n:].T, Q, R, 20)
    assert search.best_cost == pytest.approx(X[-2] @ P @ X[-2] + 0.01 * traces)
    moved = best - fit.theta[:d, :n]
    zeta = 0.1 + 0.1 * np.sqrt(2 * np.log(100 / 0.05) + n * fit.log_det)
    assert 0 < np.sqrt(np.trace(moved.T @ fit.V[:d, :d] @ moved)) <= zeta * (1 + 1e-12)
    assert controller.models_tried == 50


def test_candidates_that_overflow_do_not_poison_the_tick():
    wild = {"perturbation": 1e200, "variation_budget": 1e200}
    model = dict(zip("AB", DOUBLE_INTEGRATOR, strict=True))
    controller = Controller(n=2, m=1, method="sw-ofu", model=model, **wild)
    X, _, _ = run(controller, DOUBLE_INTEGRATOR, [1, 0], 30)
    assert np.abs(X[-1]).max() < 1e-3


@pytest.mark.parametrize("seed", range(6))
def test_the_steady_state_is_the_nearest_one_within_the_limits(seed):
    A, B, _, R = random_problem(4, 3, seed)
    A, drift = 0.7 * A, np.random.default_rng(seed).normal(size=4)
    lq, rest = regulator(A, B, np.eye(4), R), SteadyState(4, 3)
    solve_steady(lq)
    rest.drift[:], rest.low[:3], rest.high[:3] = drift, -0.3, 0.4
    to_rest = np.linalg.inv(np.eye(4) - A)
    nearest = optimize.lsq_linear(to_rest @ B, -to_rest @ drift, (-0.3, 0.4), tol=1e-14)
    compiled(find_steady_state)(rest, lq, to_rest @ (B @ nearest.x + drift))
    assert rest.u[:3] == pytest.approx(nearest.x, abs=1e-4)


def test_the_gradient_search_finds_the_optimum_that_scipy_finds():
    (A, B), x, rng = DOUBLE_INTEGRATOR, np.array([1.0, -0.3]), np.random.default_rng(0)
    root = 0.15 * rng.normal(size=(3, 3))
    layout = Layout(2, 1, past_inputs=0)
    plan, search = Plan(layout, StateTunables()), gradient_search.GradientSearch(layout, 1.0)
    search.radius = 1.0
    plan.lq.Q[:2, :2], plan.share[:2], plan.discount = np.eye(2), 1, 1.0
    plan.theta[:3, :2] = np.hstack([A - np.eye(2), B]).T
    plan.C[:3, :3], plan.error[:2] = root @ root.T, x
    search.trial[:3, :2], search.best_cost, search.step = rng.normal(size=(3, 2)), np.inf, 1.0
    for _ in range(6):
        compiled(gradient_search.try_model)(search, plan)

    def cost(direction):
        model = np.hstack([A, B]) + (root @ direction.reshape(3, 2)).T / np.linalg.norm(direction)
        return x @ linalg.solve_discrete_are(model[:, :2], model[:, 2:], np.eye(2), np.eye(1)) @ x

    best = min(optimize.minimize(cost, rng.normal(size=6), tol=1e-3).fun for _ in range(3))
    assert best < 0.9 * x @ linalg.solve_discrete_are(A, B, np.eye(2), np.eye(1)) @ x
    assert search.best_cost == pytest.approx(best, rel=0.01)
