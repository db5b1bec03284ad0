import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from ofuctl.studies.baselines import (
    BASELINES,
    CertaintyEquivalence,
    ThompsonSampling,
    Tuning,
)
from ofuctl.studies.policies import run_policy
from ofuctl.studies.study import BUNDLED, SeedChoice, load_study
from plant_sim import load_scenario
from protocol.settings import Settings

A, B = np.array([[0.9, 0.4], [0.0, 0.8]]), np.array([[0.1], [1.0]])


def drive(learner, ticks, noise=0.1):
    """Feed random applied inputs. Returns the regressors, their targets and the last state."""
    rng = np.random.default_rng(1)
    x, Z, Y = np.ones(2), [], []
    learner.step(x)
    for _ in range(ticks):
        u = rng.standard_normal(1)
        Z.append([*x, *u])
        x = A @ x + B @ u + noise * rng.standard_normal(2)
        Y.append(x)
        learner.step(x, None, u)
    return np.array(Z), np.array(Y), x


def test_estimate_is_the_weighted_batch_fit_of_the_applied_inputs():
    tuning = Tuning(forgetting=0.9, ridge=0.3, prior="identity")
    learner = CertaintyEquivalence(Settings.parse({"n": 2, "m": 1}), tuning, offset=False)
    Z, Y, _ = drive(learner, 40)
    root = np.sqrt(0.9 ** np.arange(39, -1, -1))[:, None]
    stacked = np.vstack([root * Z, 0.3**0.5 * np.eye(3)])
    expected = np.linalg.lstsq(stacked, np.vstack([root * Y, 0.3**0.5 * np.eye(3, 2)]))[0]
    np.testing.assert_allclose(learner.theta[:3], expected, atol=1e-10)


@pytest.mark.parametrize("kind", BASELINES.values())
def test_without_exploration_the_input_is_scipys_lqr_in_any_units(kind):
    settings = Settings.parse({"n": 2, "m": 1, "x_scale": [0.5, 4], "u_min": -90, "u_max": 90})
    learner = kind(settings, Tuning(exploration=0, ridge=1e-12, depth=200), offset=False)
    _, _, x = drive(learner, 30, noise=0)
    learner.start_episode()
    P = solve_discrete_are(A, B, settings.Q, settings.R)
    K = -np.linalg.solve(settings.R + B.T @ P @ B, B.T @ P @ A)
    np.testing.assert_allclose(learner.step(x), K @ x, rtol=1e-5)


def test_thompson_draws_from_the_posterior(monkeypatch):
    tuning = Tuning(forgetting=1, exploration=0.2, ridge=0.5)
    learner = ThompsonSampling(Settings.parse({"n": 2, "m": 1}), tuning, offset=False)
    Z, _, x = drive(learner, 8)
    draws = []
    monkeypatch.setattr(learner, "_lqr", lambda theta, *_: draws.append(theta[:3, 0]) or x[:1])
    for _ in range(4000):
        learner.start_episode()
        learner.step(x)
    expected = 0.2**2 * np.linalg.inv(Z.T @ Z + 0.5 * np.eye(3))
    np.testing.assert_allclose(np.cov(np.array(draws).T), expected, atol=0.06 * expected.max())


@pytest.mark.parametrize("method", [*BASELINES, "fixed-lqr"])
def test_references_are_not_handicapped_by_a_set_point_and_a_load(method):
    plant = {"A": 0.8, "B": 0.5, "load": 0.3, "noise": 0.001}
    scenario = load_scenario({"ticks": 200, "plant": plant, "set_points": [{"x_ref": 4}]})
    settings = {"exploration": 0.01, "ridge": 1e-4} if method in BASELINES else {}
    assert run_policy(scenario, method, settings, 0).x[-50:] == pytest.approx(4, abs=0.1)


def test_a_bad_reading_is_not_learned_and_limits_hold():
    settings = Settings.parse({"n": 2, "m": 1, "u_min": -1, "u_max": 1, "du_max": 0.25})
    learner = CertaintyEquivalence(settings, Tuning(exploration=5), offset=False)
    inputs = [learner.step(np.array([1.0, 2.0])) for _ in range(50)]
    before = learner.theta.copy()
    inputs += [learner.step(np.array([np.nan, 0])), learner.step(np.array([7.0, 7.0]))]
    np.testing.assert_array_equal(learner.theta, before)
    assert np.abs(inputs).max() <= 1
    assert np.abs(np.diff(np.ravel(inputs))).max() <= 0.25 + 1e-12


def test_reported_baselines_come_from_the_tuning_grid_and_other_seeds():
    paper, tuning = (load_study(BUNDLED / f"{n}.toml", SeedChoice()) for n in ("paper", "tuning"))
    tried = [(entry.plant, entry.method, entry.settings) for entry in tuning.entries]
    reported = [(e.plant, e.method, e.settings) for e in paper.entries if e.method in BASELINES]
    assert len(reported) == 6
    assert all(choice in tried for choice in reported)
    assert len(paper.seeds) >= 200
    assert set(paper.seeds).isdisjoint(tuning.seeds)
