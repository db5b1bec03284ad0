from dataclasses import replace

import numpy as np
import pytest

from ofuctl.studies.experiments import find_experiment
from ofuctl.studies.jobs import open_runner
from ofuctl.studies.limits import experiment
from ofuctl.studies.limits.contests import TASKS, run_auto, run_mpc
from ofuctl.studies.limits.scores import score
from ofuctl.studies.study import SeedChoice


@pytest.fixture
def few_tasks(monkeypatch):
    for name in TASKS.keys() - {"belt oven", "crystalliser"}:
        monkeypatch.delitem(TASKS, name)


def test_a_tiny_run_reports_what_single_runs_give(tmp_path, monkeypatch, few_tasks):
    monkeypatch.setattr(experiment, "_TIMING_S", 0.01)
    monkeypatch.setattr(experiment, "_PICTURES_OF_EACH", 1)
    with open_runner(tmp_path, 1) as runner:
        tables = find_experiment("limits", SeedChoice(1, 3)).run(runner, tmp_path)
    targets, limits, warnings, relay, speed = (table.rows for table in tables)
    oven = TASKS["belt oven"]
    auto, rival = (score(oven, run(oven, 3)) for run in (run_auto, run_mpc))
    unwarned = score(oven, run_mpc(replace(oven, load_measured=False), 3))
    rows = {row["plant"]: row for row in limits}
    assert rows["belt oven"]["worst_excursion"] == pytest.approx(auto.excursion)
    assert rows["belt oven"]["median_cost"] == pytest.approx(auto.cost / rival.cost)
    assert (rows["belt oven"]["tuned_on"], rows["crystalliser"]["tuned_on"]) == ("yes", "no")
    assert [row["told"] for row in warnings] == ["look-ahead", "the load"]
    assert warnings[0]["MPC"] < 1 / 3
    assert warnings[1]["MPC"] == pytest.approx(rival.load_error / unwarned.load_error)
    assert (len(targets), len(relay), len(speed)) == (13, 2, 2)
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


def test_one_bad_seed_misses_the_limit_and_is_the_one_drawn(few_tasks):
    def runs(*figures):
        return [{"excursion": excursion, "cost": cost} for excursion, cost in figures]

    results = {(name, "MPC"): runs((0, 10), (0, 10), (0, 10)) for name in TASKS} | {
        ("belt oven", "auto"): runs((0.5, 11), (np.inf, np.inf), (0.5, 12)),
        ("crystalliser", "auto"): runs((0.2, 13), (0.1, 13), (1, 9)),
    }
    targets = experiment._limit_targets(experiment._limits(results).rows)
    assert {row["what"][:19]: (row["measured"], row["verdict"]) for row in targets} == {
        "belt oven: worst ex": (np.inf, "missed"),
        "belt oven: median c": (1.2, "met"),
        "crystalliser: worst": (1, "met"),
        "crystalliser: media": (1.3, "missed"),
    }
    drawn = [run[:2] for run in experiment._worst_runs(results, [7, 8, 9])]
    assert drawn == [("belt oven", 8), ("crystalliser", 9)]
