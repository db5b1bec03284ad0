"""`ofuctl experiment claims`: each claim of the paper, put to a test that it can fail."""

from typing import Any

import numpy as np
from scipy.stats import binomtest

from controller_service import Controller
from controller_service.planning.confidence import radius
from ofuctl.results.tables import Row, Table, shown
from ofuctl.studies import tame_plant
from ofuctl.studies.comparison import Outcome, compare, describe_seeds
from ofuctl.studies.jobs import Job, Result, Runner
from ofuctl.studies.policies import fixed_gain
from ofuctl.studies.statistics import power_law
from ofuctl.studies.study import BUNDLED, SeedChoice, Study, load_study
from plant_sim import load_scenario, simulate
from protocol.arrays import Array
from protocol.settings import optimal_epoch

_DELTA = 0.05
_VARIATION = 1.0
_LENGTHS = (1_000, 3_200, 10_000, 32_000, 100_000)
# The long runs take one seed for this many of the others.
_SEEDS_PER_LONG_RUN = 20


def run(runner: Runner, choice: SeedChoice) -> list[Table]:
    study = load_study(BUNDLED / "claims.toml", choice)
    outcomes = compare(study, runner, "comparisons")
    return [
        winners(study, outcomes),
        fixed_lqr(study, outcomes),
        coverage(runner, study.seeds),
        regret_growth(runner, study.seeds[: max(2, len(study.seeds) // _SEEDS_PER_LONG_RUN)]),
    ]


def winners(study: Study, outcomes: list[Outcome]) -> Table:
    by_name = {(outcome.entry.plant, outcome.entry.method): outcome for outcome in outcomes}
    rows = []
    for plant in study.plants:
        restarts, window = by_name[plant, "r-ofu"], by_name[plant, "sw-ofu"]
        claimed, other = (window, restarts) if plant == "slow" else (restarts, window)
        test = binomtest(int((claimed.costs < other.costs).sum()), len(study.seeds))
        low, high = test.proportion_ci()
        rows.append(
            {
                "plant": plant,
                "claimed_winner": claimed.entry.label,
                "r-ofu_median": float(np.median(restarts.costs)),
                "sw-ofu_median": float(np.median(window.costs)),
                "r-ofu_mean": restarts.mean,
                "sw-ofu_mean": window.mean,
                "wins_percent": 100 * float(test.statistic),
                "interval": f"{100 * low:.0f} to {100 * high:.0f}",
                "verdict": "holds" if low > 0.5 else "reversed" if high < 0.5 else "undecided",
            }
        )
    note = (
        f"Wins are the {describe_seeds(study.seeds)} on which the claimed winner cost less. The "
        "claim holds if their exact 95% interval lies above 50%."
    )
    return Table("winners", "R-OFU wins on abrupt change, SW-OFU on slow change", rows, note)


def fixed_lqr(study: Study, outcomes: list[Outcome]) -> Table:
    rows = []
    for outcome in outcomes:
        if outcome.entry.method == "fixed-lqr":
            radii = [_largest_radius(study, outcome.entry.plant, seed) for seed in study.seeds]
            diverged = outcome.diverged_percent(study.diverged_above)
            rows.append(
                {
                    "plant": outcome.entry.plant,
                    "largest_spectral_radius": max(radii),
                    "diverged_percent": diverged,
                    "verdict": "holds" if max(radii) > 1 and diverged > 50 else "does not hold",
                }
            )
    note = "It holds if the closed loop's spectral radius passes 1 and most episodes diverge."
    return Table("fixed_lqr", "The fixed LQR goes unstable", rows, note)


def _largest_radius(study: Study, name: str, seed: int) -> float:
    scenario = study.plants[name]
    with scenario.build(seed) as plant:
        assert plant.linear
        K, schedule = fixed_gain(plant), plant.linear.schedule
        loops = [A + B @ K for A, B in (schedule.at(t).matrices for t in range(scenario.length))]
    return float(np.abs(np.linalg.eigvals(np.array(loops))).max())


def coverage(runner: Runner, seeds: range) -> Table:
    cases: dict[tuple[str, float, bool], tuple[Any, dict[str, Any]]] = {
        ("constant", 0.0, True): (_tame_coverage, {"variation": 0.0}),
        ("drifting", _VARIATION, True): (_tame_coverage, {"variation": _VARIATION}),
        ("drifting", 0.0, False): (_tame_coverage, {"variation": _VARIATION}),
        ("switching", 0.0, False): (_scenario_coverage, {"name": "switching"}),
        ("frequent", 0.0, False): (_scenario_coverage, {"name": "frequent"}),
    }
    jobs = {}
    for (plant, budget, assumed), (function, arguments) in cases.items():
        for method in ("r-ofu", "sw-ofu"):
            settings = {"method": method, "variation_budget": budget, "delta": _DELTA}
            jobs[plant, budget, assumed, method] = Job(
                function, arguments | {"settings": settings}, seeds
            )
    rows = []
    for (plant, budget, assumed, method), results in runner.run("confidence set", jobs).items():
        worst = np.array([result["worst"] for result in results])
        covered = float((worst <= 1).mean())
        verdict = "holds" if covered >= 1 - _DELTA else "does not hold"
        rows.append(
            {
                "plant": plant,
                "method": method,
                "variation_budget": budget,
                "covered_percent": 100 * covered,
                "largest_error_over_radius": float(worst.max()),
                "verdict": verdict if assumed else f"{verdict} (outside the assumptions)",
            }
        )
    note = (
        f"An episode is covered if the set holds the true model at every tick; δ = {_DELTA}, "
        f"{describe_seeds(seeds)}. The drifting plant varies by {_VARIATION:g} in an episode."
    )
    return Table("coverage", "The confidence set holds the true model", rows, note)


def error_over_radius(controller: Controller, A: Array, B: Array) -> float:
    """‖Θ − Θ̂‖_V / ζ for Θ = [A B]ᵀ, with the V and ζ that the last step searched in."""
    method: Any = controller._method
    fit, model = method.window.fit, controller.model
    error = np.hstack([A - model.A, B - model.B])
    V = fit.V[: error.shape[1], : error.shape[1]]
    return float(np.sqrt(np.trace(error @ V @ error.T)) / radius(method.confidence, fit.log_det))


def _tame_coverage(variation: float, settings: dict[str, Any], seed: int) -> Result:
    B = tame_plant.input_matrices(tame_plant.HORIZON, variation)
    controller, errors = _tame_controller(settings, seed), []

    def step(tick: int, x: Array) -> Array:
        u = controller.step(x)
        errors.append(error_over_radius(controller, tame_plant.A, B[tick]))
        return u

    tame_plant.run(B, step, seed)
    return {"worst": max(errors)}


def _scenario_coverage(name: str, settings: dict[str, Any], seed: int) -> Result:
    with load_scenario(name).build(seed) as plant:
        controller, errors = Controller(**plant.settings, **settings), []

        def step(*signals: Any) -> Array:
            u, truth = controller.step(*signals), plant.truth()
            assert truth
            errors.append(error_over_radius(controller, *truth))
            return u

        simulate(plant, step)
    return {"worst": max(errors)}


def regret_growth(runner: Runner, seeds: range, lengths: tuple[int, ...] = _LENGTHS) -> Table:
    variants: dict[str, dict[str, Any] | None] = {
        "r-ofu, L*, variation budget given": {"variation_budget": _VARIATION},
        "r-ofu, L*, variation budget 0": {},
        "zero input": None,
    }
    jobs = {
        (name, ticks): Job(_tame_regret, {"ticks": ticks, "settings": settings}, seeds)
        for ticks in reversed(lengths)
        for name, settings in variants.items()
    }
    results = runner.run("regret growth", jobs)
    # The theorem hides logarithms, and over this range a factor of ln T adds to the exponent.
    logs = np.log([lengths[0], lengths[-1]])
    allowance = float(np.log(logs[1] / logs[0]) / (logs[1] - logs[0]))
    rows = []
    for name, settings in variants.items():
        regrets = [np.array([r["regret"] for r in results[name, ticks]]) for ticks in lengths]
        exponent, low, high = power_law(np.array(lengths, dtype=float), regrets)
        row: Row = {"controller": name}
        row |= {f"T={t}": float(r.mean()) for t, r in zip(lengths, regrets, strict=True)}
        row |= {"exponent": exponent, "interval": f"{low:.3f} to {high:.3f}"}
        rows.append(row | {"verdict": None if settings is None else _growth(low, high, allowance)})
    epochs = ", ".join(str(optimal_epoch(ticks, _VARIATION)) for ticks in lengths)
    note = (
        f"Mean regret over {describe_seeds(seeds)} on the drifting plant, which varies by "
        f"{_VARIATION:g} over T ticks; L* is {epochs}. The interval is a 95% bootstrap over the "
        f"seeds. One factor of ln T would add {shown(allowance)} to the exponent."
    )
    return Table("regret_growth", "Regret grows like T^(2/3)", rows, note)


def _growth(low: float, high: float, allowance: float) -> str:
    if high <= 2 / 3:
        return "holds"
    if high <= 2 / 3 + allowance:
        return "holds within a factor of ln T"
    return "does not hold" if low > 2 / 3 + allowance else "undecided"


def _tame_regret(ticks: int, settings: dict[str, Any] | None, seed: int) -> Result:
    B = tame_plant.input_matrices(ticks, _VARIATION)
    if settings is None:
        states, inputs = tame_plant.run(B, lambda tick, x: 0.0, seed)
    else:
        epoch = {"ticks": ticks, "variation": _VARIATION}
        controller = _tame_controller({"method": "r-ofu", "epoch": epoch, **settings}, seed)
        states, inputs = tame_plant.run(B, lambda tick, x: controller.step(x), seed)
    return {"regret": tame_plant.regret(B, states, inputs)}


def _tame_controller(settings: dict[str, Any], seed: int) -> Controller:
    bound = tame_plant.NOISE_BOUND
    return Controller(**tame_plant.SETTINGS, **settings, noise_bound=bound, seed=seed)
