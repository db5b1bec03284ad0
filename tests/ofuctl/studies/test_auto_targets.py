import sys

import numpy as np
import pytest

from ofuctl.studies import auto_targets
from ofuctl.studies.jobs import open_runner
from ofuctl.studies.settling import CRITERIA
from ofuctl.studies.study import SeedChoice
from plant_sim import Run, all_knowing, load_scenario


def measured(name, scale, set_point, ticks, error):
    x_ref = np.full((800, 2), float(set_point))
    x = x_ref.copy()
    x[ticks, 1] += error
    return CRITERIA[name].measure(Run(x, x_ref, x, x), np.array([scale, scale]), change=400)


@pytest.mark.parametrize(
    ("name", "scale", "set_point", "ticks", "error", "passed"),
    [
        ("pendulum", 0.2, 0, [249, 400, 649], 0.39, True),
        ("pendulum", 0.2, 0, [250], 0.005, False),
        ("pendulum", 0.2, 0, [650], -0.005, False),
        ("pendulum", 0.2, 0, [3], -0.41, False),
        ("pendulum", 0.2, 0, [3], np.nan, False),
        ("dc-motor", 50, 50, [3], 159, True),
        ("dc-motor", 50, 50, [3], 161, False),
        ("tclab", 5, 45, [700], 3, True),
        ("tclab", 5, 45, slice(650, None), 0.6, False),
    ],
)
def test_one_state_on_one_tick_can_fail_a_seed(name, scale, set_point, ticks, error, passed):
    assert measured(name, scale, set_point, ticks, error)["passed"] is passed


def test_the_uav_floor_is_the_all_knowing_lqrs_long_run_cost():
    scenario = load_scenario("uav-benchmark")
    average = all_knowing(scenario, ticks=20_000).cost.mean()
    assert auto_targets.optimal_average_cost(scenario) == pytest.approx(average, rel=0.04)


def test_every_target_is_reported_and_an_absent_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "gym_electric_motor", None)
    monkeypatch.setattr(auto_targets, "_FAULT_SYSTEMS", ())
    monkeypatch.setattr(auto_targets, "_FAULT_SIZES", ("4x2",))
    monkeypatch.setattr(auto_targets, "_REVERSALS", auto_targets._REVERSALS[:1])
    monkeypatch.setattr(auto_targets, "VARIANTS", {"auto": {}, "no probing": {"probing": 0}})
    with open_runner(tmp_path, 1) as runner:
        targets, ablation = auto_targets.run(runner, SeedChoice(1))
    rows = {row["what"]: row for row in targets.rows}
    assert "'motor' extra" in rows["dc-motor"]["verdict"]
    assert rows["random-4x2-damaged: mean ratio"]["target"] == "≤ 3"
    assert rows["uav-benchmark: median regret"]["target"] == "< 13.8"
    assert rows["slow: mean ratio"]["measured"] > 1
    assert ablation.rows[1]["auto"] == rows["slow: mean ratio"]["measured"]
    assert list(ablation.rows[0]) == ["what", *auto_targets.VARIANTS]
