"""Running a study, and what its runs come to."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ofuctl.results.tables import Row, Table, write_csv
from ofuctl.studies.jobs import Job, Result, Runner
from ofuctl.studies.policies import ALL_KNOWING, run_policy
from ofuctl.studies.statistics import quantile
from ofuctl.studies.study import Entry, Study
from plant_sim import Scenario
from protocol.arrays import Array

_CURVE_POINTS = 100


@dataclass(frozen=True, eq=False)
class Outcome:
    """`running` (seeds, points) is the cost so far after each of `ticks` (points,) ticks.

    `best` is the same for the all-knowing LQR, where the plant has one.
    """

    entry: Entry
    ticks: Array
    running: Array
    best: Array | None

    @property
    def costs(self) -> Array:
        return self.running[:, -1]

    @property
    def best_mean(self) -> float:
        """The all-knowing mean cost; NaN where there is nothing to divide by."""
        return np.nan if self.best is None else float(self.best[:, -1].mean()) or np.nan

    @property
    def mean(self) -> float:
        return float((self.costs / len(self.costs)).sum())

    @property
    def ratio(self) -> float:
        return self.mean / self.best_mean

    def diverged_percent(self, above: float) -> float:
        return 100 * float((np.isinf(self.costs) | (self.costs > above * self.best_mean)).mean())


def compare(study: Study, runner: Runner, label: str = "runs") -> list[Outcome]:
    """Every entry's outcome, plant by plant, each plant's all-knowing LQR first."""
    entries: list[Entry] = []
    for name, scenario in study.plants.items():
        if scenario.plant.kind == "linear":
            entries.append(Entry(name, "all-knowing LQR", ALL_KNOWING, ALL_KNOWING, {}))
        entries += [e for e in study.entries if e.plant == name and e.method != ALL_KNOWING]
    jobs = {
        index: Job(
            _running_cost,
            {"scenario": study.plants[e.plant], "method": e.method, "settings": e.settings},
            study.seeds,
        )
        for index, e in enumerate(entries)
    }
    results = runner.run(label, jobs)
    best: dict[str, Array] = {}
    outcomes = []
    for index, entry in enumerate(entries):
        running = np.array([result["running"] for result in results.pop(index)])
        if entry.method == ALL_KNOWING:
            best[entry.plant] = running
        ticks = _curve_ticks(study.plants[entry.plant].length).astype(float)
        outcomes.append(Outcome(entry, ticks, running, best.get(entry.plant)))
    return outcomes


def cost_table(study: Study, outcomes: list[Outcome]) -> Table:
    rows = [
        {
            "plant": outcome.entry.plant,
            "method": outcome.entry.label,
            "median": float(np.median(outcome.costs)),
            "mean": outcome.mean,
            "p90": quantile(outcome.costs, 0.9),
            "max": float(outcome.costs.max()),
            "diverged_percent": outcome.diverged_percent(study.diverged_above),
            "mean_ratio": outcome.ratio,
        }
        for outcome in outcomes
    ]
    note = (
        "The mean ratio is the mean cost over the all-knowing LQR's. A run has diverged if it "
        f"overflowed or cost more than {study.diverged_above:g} times the all-knowing mean."
    )
    return Table("costs", f"Cost of a run, {describe_seeds(study.seeds)}", rows, note)


def best_of_each_family(outcomes: list[Outcome]) -> list[Outcome]:
    """For each plant and method, the point of its grid with the lowest mean cost."""
    families: dict[tuple[str, str], list[Outcome]] = {}
    for outcome in outcomes:
        families.setdefault((outcome.entry.plant, outcome.entry.family), []).append(outcome)
    return [min(family, key=lambda outcome: outcome.mean) for family in families.values()]


def write_runs(path: Path, study: Study, outcomes: list[Outcome]) -> None:
    """One row for each run, for statistics of one's own."""
    rows: list[Row] = [
        {"plant": outcome.entry.plant, "method": outcome.entry.label, "seed": seed, "cost": cost}
        for outcome in outcomes
        for seed, cost in zip(study.seeds, outcome.costs.tolist(), strict=True)
    ]
    write_csv(path, rows)


def describe_seeds(seeds: range) -> str:
    return f"seeds {seeds[0]} to {seeds[-1]}"


def _curve_ticks(length: int) -> np.ndarray:
    return np.unique(np.linspace(1, length, _CURVE_POINTS).round().astype(int))


def _running_cost(scenario: Scenario, method: str, settings: dict[str, Any], seed: int) -> Result:
    with np.errstate(over="ignore"):
        running = run_policy(scenario, method, settings, seed).cost.cumsum()
    return {"running": running[_curve_ticks(len(running)) - 1].tolist()}
