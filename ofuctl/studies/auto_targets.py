"""`ofuctl experiment auto`: the targets of `auto`, and what is lost with each part turned off."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.linalg import solve_discrete_are

from ofuctl.results.tables import Row, Table, skipped, target
from ofuctl.studies.comparison import Outcome, compare
from ofuctl.studies.jobs import Job, Runner
from ofuctl.studies.policies import ALL_KNOWING, LEARNERS
from ofuctl.studies.settling import CRITERIA, settle
from ofuctl.studies.study import BUNDLED, SeedChoice, Study, load_study, parse_study
from plant_sim import Scenario, load_scenario
from protocol.errors import InputError

VARIANTS: dict[str, dict[str, Any]] = {
    "auto": {},
    "no optimism": {"optimism": 0},
    "no probing": {"probing": 0},
    "no change detection": {"detect_changes": False},
    "no lag learner": {"past_samples": False},
}

_PAPER_RATIOS = {"switching": 3, "slow": 3, "frequent": 6}
_WORST_EPISODE_RATIO = 100
_FAULT_SYSTEMS = (
    *("laplacian", "large_transient", "uav", "chained_integrator"),
    *("boeing747", "not_controllable", "batch_reactor"),
    # Never tuned on.
    *("afti16", "helicopter", "aircraft"),
)
_FAULT_SIZES = ("2x1", "4x2", "6x2", "8x3", "12x4")
_FAULT_RATIO = 3
# Unstable random systems of which one input reverses: size, spectral radius, noise and the range's
# half-width. None of these was tuned on.
_REVERSALS = (
    *(("3x2", 1.1, 1.0, None), ("3x2", 1.25, 0.05, 10)),
    *(("4x2", 1.2, 0.3, None), ("4x2", 1.1, 0.1, 10)),
    *(("6x3", 1.2, 0.02, None), ("6x3", 1.15, 0.2, 20)),
)
# They have no target. Without them nothing would show what the lag learner is for.
_PLANTS_WITH_MEMORY = (
    {
        "name": "chained_integrator, 2 ticks of delay",
        "base": "chained_integrator",
        "input_delay": 2,
    },
    {
        "name": "uav, positions alone",
        "base": "uav",
        "sensors": {"measured": [1, 3]},
        "controller": {"Q": [1, 2]},
    },
)
# The best median of the five methods in the saved runs of arXiv 2603.28938.
_UAV_REGRET = 13.8
_PAPER_SEEDS, _FAULT_SEEDS, _UAV_SEEDS, _OUTSIDE_SEEDS = 200, 40, 400, 20


@dataclass
class _Findings:
    targets: list[Row] = field(default_factory=list)
    ablation: list[Row] = field(default_factory=list)

    def add(self, row: Row, seeds: range) -> None:
        self.targets.append({"what": row["what"], "seeds": len(seeds)} | row)

    def ablate(self, what: str, figures: list[Any]) -> None:
        self.ablation.append({"what": what, **dict(zip(VARIANTS, figures, strict=True))})


def run(runner: Runner, choice: SeedChoice) -> list[Table]:
    findings = _Findings()
    for part in (_paper_systems, _actuator_faults, _uav_benchmark, _outside_simulators, _memory):
        part(runner, choice, findings)
    note = (
        f"Seeds count from {choice.seeds(1)[0]}. A ratio is over the all-knowing LQR's mean cost. "
        "A settled error or a peak is that of the worst seed and state."
    )
    off = ", ".join(f"{k} = {v}".lower() for part in VARIANTS.values() for k, v in part.items())
    return [
        Table("targets", "auto against its targets", findings.targets, note),
        Table("ablation", "auto with one part off", findings.ablation, f"The settings: {off}."),
    ]


def _variants(plants: list[Any], seeds: int, choice: SeedChoice) -> Study:
    methods = [{"method": "auto", "name": name, **off} for name, off in VARIANTS.items()]
    return parse_study({"plants": plants, "methods": methods, "seeds": seeds}, choice)


def _of(plant: str, outcomes: list[Outcome]) -> list[Outcome]:
    return [o for o in outcomes if o.entry.plant == plant and o.entry.method != ALL_KNOWING]


def _paper_systems(runner: Runner, choice: SeedChoice, findings: _Findings) -> None:
    study = _variants(list(_PAPER_RATIOS), _PAPER_SEEDS, choice)
    paper = load_study(BUNDLED / "paper.toml", choice)
    others = [e for e in paper.entries if e.method in LEARNERS and e.method != "auto"]
    outcomes = compare(replace(study, entries=study.entries + others), runner, "paper's systems")
    for plant, limit in _PAPER_RATIOS.items():
        variants = [o for o in _of(plant, outcomes) if o.entry.method == "auto"]
        rival = min((o for o in _of(plant, outcomes) if o not in variants), key=lambda o: o.mean)
        auto = variants[0]
        worst = float(auto.costs.max()) / auto.best_mean
        lead = f"{plant}: mean over that of the best other learner, {rival.entry.label}"
        for row in (
            target(f"{plant}: mean ratio", auto.ratio, "≤", limit),
            target(f"{plant}: worst episode's ratio", worst, "≤", _WORST_EPISODE_RATIO),
            target(lead, auto.mean / rival.mean, "<", 1),
        ):
            findings.add(row, study.seeds)
        findings.ablate(f"{plant}: mean ratio", [outcome.ratio for outcome in variants])


def one_input_reversed(
    size: str, radius: float, noise: float, limit: float | None
) -> dict[str, Any]:
    """The table of a `random-NxM` scenario in which the first input reverses halfway."""
    base, m = f"random-{size}", int(size.partition("x")[2])
    change = {"tick": load_scenario(base).length // 2, "input_gain": [-1] + [1] * (m - 1)}
    within = "" if limit is None else f", range ±{limit:g}"
    return {
        "name": f"{base}, one input reversed, radius {radius:g}, noise {noise:g}{within}",
        "base": base,
        "plant": {"random": {"radius": radius}, "noise": noise, "changes": [change]},
        "controller": {} if limit is None else {"u_min": -limit, "u_max": limit},
    }


def _actuator_faults(runner: Runner, choice: SeedChoice, findings: _Findings) -> None:
    systems = [*_FAULT_SYSTEMS, *(f"random-{size}" for size in _FAULT_SIZES)]
    damaged = [f"{system}-damaged" for system in systems]
    reversals = [one_input_reversed(*kind) for kind in _REVERSALS]
    study = _variants([*damaged, *reversals], _FAULT_SEEDS, choice)
    outcomes = compare(study, runner, "actuator faults")
    for plant in study.plants:
        ratios = [outcome.ratio for outcome in _of(plant, outcomes)]
        findings.add(target(f"{plant}: mean ratio", ratios[0], "≤", _FAULT_RATIO), study.seeds)
        findings.ablate(f"{plant}: mean ratio", ratios)


def _memory(runner: Runner, choice: SeedChoice, findings: _Findings) -> None:
    study = _variants(list(_PLANTS_WITH_MEMORY), _FAULT_SEEDS, choice)
    outcomes = compare(study, runner, "delay and hidden states")
    for plant in study.plants:
        findings.ablate(f"{plant}: mean ratio", [o.ratio for o in _of(plant, outcomes)])


def _uav_benchmark(runner: Runner, choice: SeedChoice, findings: _Findings) -> None:
    name = "uav-benchmark"
    study = _variants([name], _UAV_SEEDS, choice)
    floor = study.plants[name].length * optimal_average_cost(study.plants[name])
    outcomes = _of(name, compare(study, runner, "UAV benchmark"))
    regrets = [float(np.median(outcome.costs)) - floor for outcome in outcomes]
    findings.add(target(f"{name}: median regret", regrets[0], "<", _UAV_REGRET), study.seeds)
    findings.ablate(f"{name}: median regret", regrets)


def optimal_average_cost(scenario: Scenario) -> float:
    """tr(P W) of a constant linear plant, whose noise has the covariance W."""
    with scenario.build() as plant:
        truth, model = plant.truth(), scenario.plant.model_dump()
        assert truth
        P = solve_discrete_are(*truth, plant.checked.Q, plant.checked.R)
    return float((np.diag(P) * np.square(model["noise"])).sum())


def _outside_simulators(runner: Runner, choice: SeedChoice, findings: _Findings) -> None:
    seeds = choice.seeds(_OUTSIDE_SEEDS)
    for name, criterion in CRITERIA.items():
        try:
            load_scenario(name).build().close()
        except InputError as absent:
            findings.add(skipped(name, str(absent)), range(0))
            continue
        jobs = {v: Job(settle, {"name": name, "settings": s}, seeds) for v, s in VARIANTS.items()}
        results = runner.run(name, jobs)
        passes = [sum(result["passed"] for result in results[variant]) for variant in VARIANTS]
        error, peak = (max(result[key] for result in results["auto"]) for key in ("error", "peak"))
        findings.add(target(f"{name}: seeds that pass", passes[0], "≥", len(seeds)), seeds)
        findings.add(
            target(f"{name}: {criterion.error_name}", error, "≤", criterion.tolerance), seeds
        )
        if criterion.bound is not None:
            findings.add(
                target(f"{name}: {criterion.peak_name}", peak, "≤", criterion.bound), seeds
            )
        findings.ablate(f"{name}: seeds that pass, of {len(seeds)}", passes)
