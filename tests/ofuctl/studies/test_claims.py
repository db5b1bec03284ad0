import numpy as np
import pytest

from controller_service import Controller
from ofuctl.studies import claims, tame_plant
from ofuctl.studies.comparison import Outcome, compare
from ofuctl.studies.jobs import open_runner
from ofuctl.studies.study import BUNDLED, Entry, SeedChoice, Study, load_study


@pytest.fixture
def runner(tmp_path):
    with open_runner(tmp_path, 1) as opened:
        yield opened


def test_the_tame_plant_meets_the_papers_assumptions():
    A, B = tame_plant.A, tame_plant.input_matrices(1000, 1.0)
    states, _ = tame_plant.run(B, lambda tick, x: 0.0, seed=0)
    assert np.linalg.norm(np.diff(B, axis=0), axis=(1, 2)).sum() == pytest.approx(1, abs=0.01)
    assert max(np.linalg.norm(np.hstack([A, b])) for b in B) <= 1
    assert all(np.linalg.matrix_rank(np.hstack([b, A @ b])) == 2 for b in B)
    assert np.linalg.norm(A, 2) + tame_plant.NOISE_BOUND < 1
    assert np.linalg.norm(states[::100], axis=1).max() <= 1 + 1e-12
    noise = states[1:100] - states[:99] @ A.T
    assert np.linalg.norm(noise, axis=1).max() <= tame_plant.NOISE_BOUND + 1e-12


def test_regret_is_the_cost_above_the_least_squares_optimum(monkeypatch):
    monkeypatch.setattr(tame_plant, "NOISE_BOUND", 0.0)
    A, B = tame_plant.A, tame_plant.input_matrices(100, 1.0)
    x, u = tame_plant.run(B, lambda tick, x: 0.1 * np.sin(tick), seed=0)
    # Without noise the states are linear in [x₁, u], so the optimum is a least-squares problem.
    maps = [np.eye(2, 102)]
    for tick in range(99):
        maps.append(A @ maps[-1] + B[tick] @ np.eye(1, 102, 2 + tick))
    M = np.vstack([*maps, tame_plant.R.item() ** 0.5 * np.eye(100, 102, 2)])
    least = np.linalg.lstsq(M[:, 2:], -M[:, :2] @ x[0])[1].item()
    cost = (x**2).sum() + tame_plant.R.item() * (u**2).sum()
    assert tame_plant.regret(B, x, u) == pytest.approx(cost - least)


def test_the_confidence_set_is_the_papers_formula_on_a_batch_fit():
    B = tame_plant.input_matrices(15, 0.0)
    controller = Controller(**tame_plant.SETTINGS, method="r-ofu", variation_budget=0.01)
    x, u = tame_plant.run(B, lambda tick, x: controller.step(x), seed=0)
    Z = np.hstack([x, u])[:-1]
    V = Z.T @ Z + 0.01 * np.eye(3)
    error = np.hstack([tame_plant.A, B[0]]).T - np.linalg.solve(V, Z.T @ x[1:])
    spread = 2 * np.log(2 / 0.05) + 2 * np.log(np.linalg.det(V / 0.01))
    radius = 0.01**0.5 + 0.1 * spread**0.5 + (20 * 3 / 0.01) ** 0.5 * 0.01
    expected = np.trace(error.T @ V @ error) ** 0.5 / radius
    assert claims.error_over_radius(controller, tame_plant.A, B[0]) == pytest.approx(expected)


def test_coverage_holds_under_the_assumptions_and_can_fail_outside_them(runner):
    verdicts = {
        (r["plant"], r["method"]): r["verdict"] for r in claims.coverage(runner, range(5)).rows
    }
    assert verdicts["constant", "r-ofu"] == verdicts["constant", "sw-ofu"] == "holds"
    assert verdicts["frequent", "sw-ofu"] == "does not hold (outside the assumptions)"


@pytest.mark.parametrize(("wins", "verdict"), [(70, "holds"), (55, "undecided"), (30, "reversed")])
def test_a_winner_needs_more_than_luck(wins, verdict):
    costs = {"r-ofu": [1.0] * wins + [3.0] * (100 - wins), "sw-ofu": [2.0] * 100}
    outcomes = [
        Outcome(Entry("rig", name, name, name, {}), np.ones(1), np.array(values)[:, None], None)
        for name, values in costs.items()
    ]
    study = Study({"rig": None}, [], range(100), 100)
    assert claims.winners(study, outcomes).rows[0]["verdict"] == verdict


def test_the_fixed_lqr_is_stable_on_the_switching_system_alone(runner):
    study = load_study(BUNDLED / "claims.toml", SeedChoice(3))
    rows = claims.fixed_lqr(study, compare(study, runner)).rows
    assert [row["verdict"] for row in rows] == ["does not hold", "holds", "holds"]
    assert rows[0]["largest_spectral_radius"] == pytest.approx(0.90, abs=0.01)


def test_without_learning_the_fitted_exponent_is_one(runner):
    rows = claims.regret_growth(runner, range(3), lengths=(500, 2500)).rows
    assert rows[-1]["controller"] == "zero input"
    assert rows[-1]["exponent"] == pytest.approx(1, abs=0.15)
