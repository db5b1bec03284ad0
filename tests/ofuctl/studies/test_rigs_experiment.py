import sys

import numpy as np
import pytest
from matplotlib.image import imread

from ofuctl.studies.experiments import find_experiment
from ofuctl.studies.jobs import open_runner
from ofuctl.studies.rigs import experiment, poor_parts, tclab
from ofuctl.studies.study import SeedChoice
from plant_sim import Run


def test_a_tiny_run_reports_every_kind_of_figure_and_draws_it(tmp_path, monkeypatch):
    monkeypatch.setattr(experiment, "_UNSETTLED_ALLOWED", {(10, 0.005): 1, (20, 0.02): 5})
    monkeypatch.setattr(experiment, "_SHARE_THAT_MUST_PASS", {"four tanks": 0.8})
    monkeypatch.setattr(experiment, "_TCLAB_TICKS_S", (5,))
    monkeypatch.setattr(experiment, "_UNCHANGING_RATES", (10,))
    monkeypatch.setattr(experiment, "_PICTURED_RIGS", ("air tube",))
    monkeypatch.setattr(experiment, "KINDS", ("motor speed", "Vinante-Luyben column"))
    with open_runner(tmp_path, 1) as runner:
        targets, kinds, parts = find_experiment("rigs", SeedChoice(2)).run(runner, tmp_path)
    rows = {row["what"]: row for row in targets.rows}
    assert rows["batch at 20 ticks, noise 0.02: of 2 plants, never settle"]["target"] == "≤ 5"
    assert rows["four tanks: of 2 seeds, settle inside the box"]["verdict"] == "met"
    assert rows["four tanks: of 2 seeds, leave the box"]["measured"] == 0
    assert 0.3 < rows["four tanks: median error over the LQG's"]["measured"] < 3
    assert rows["TCLab at 5 s: largest overshoot (°C)"]["target"] == "< 5"
    assert targets.rows[-1]["what"].endswith("per 100,000 of 1,000 ticks")
    assert [(row["kind"], row["use"], row["rigs"]) for row in kinds.rows[2:]] == [
        ("Vinante-Luyben column, with u_start", "studied", 2),
        *(
            (kind, use, 2)
            for kind in ("all", "all, with u_start")
            for use in ("tuned on", "studied")
        ),
    ]
    assert len(parts.rows) == len(poor_parts.CASES) + 1
    assert imread(tmp_path / "figure.png").std() > 0.05


def test_an_absent_tclab_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "tclab", None)
    with open_runner(tmp_path, 1) as runner:
        (row,) = experiment._tclab_targets(runner, SeedChoice(1))
    assert "'tclab' extra" in row["verdict"]


@pytest.mark.parametrize(
    ("choice", "plants"),
    [
        (SeedChoice(), range(133)),
        (SeedChoice(500, 7), range(133)),
        (SeedChoice(3), [0, 44, 88]),
    ],
)
def test_seeds_cover_the_batch_evenly_and_once(choice, plants):
    assert sorted(seed % 133 for seed in experiment.one_seed_a_plant(choice, 133)) == list(plants)


def test_a_lost_rig_counts_as_the_worst_and_hides_no_other():
    results = [{"error": error} for error in (1, np.inf, 2)]
    quantiles = [experiment._quantile(results, "error", share) for share in (0.25, 0.5, 0.9)]
    assert quantiles == [1.5, 2, np.inf]


def test_tclab_is_judged_over_the_same_seconds_at_any_rate():
    scenario = tclab.scenario_at(0.25)
    assert (scenario.length, scenario.plant.changes[0].tick) == (16_000, 8000)
    x = np.zeros((16_000, 2))
    x[4999, 0], x[12_999, 1], x[13_000, 1] = 3, -4, -0.4
    assert tclab.measure(Run(x, 0 * x, x, x), 0.25) == {"error": 0.4, "overshoot": 3}
