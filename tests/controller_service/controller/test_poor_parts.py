from pathlib import Path

import numpy as np
import pytest

from controller_service import Controller
from ofuctl.studies.rigs.false_changes import on_pretend_rig
from ofuctl.studies.rigs.poor_parts import CASES, auto_on_case, measure_case
from plant_sim import load_scenario, simulate

TANK = Path(__file__).parents[3] / "examples" / "scenarios" / "tank.toml"


@pytest.mark.parametrize("name", CASES)
def test_auto_gets_through(name):
    # A stale sensor misleads a learner on few seeds.
    seeds = range(200 if name == "a new reading every 3rd tick" else 10)
    figures = {seed: auto_on_case(name, seed)["figure"] for seed in seeds}
    assert {seed: f for seed, f in figures.items() if not f <= CASES[name].limit} == {}


@pytest.mark.parametrize("name", CASES)
def test_a_plain_pi_gets_through_and_doing_nothing_does_not(name):
    case = CASES[name]
    gain, reset_ticks = (40, 40) if case.rig.name == "tanks at rest" else (2, 8)
    integral = error = 0.0

    def pi(x, x_ref, u_applied):
        nonlocal integral, error
        if x[0] > 0:
            error = x_ref[0] - x[0]
        integral = np.clip(integral + gain / reset_ticks * error, 0, 100)
        return np.clip([gain * error + integral], 0, 100)

    assert measure_case(case, pi, 0) <= case.limit < measure_case(case, lambda *_: np.zeros(1), 0)


def test_no_change_is_reported_of_a_plant_that_never_changes():
    assert [on_pretend_rig(seed)["changes"] for seed in range(10)] == [0] * 10


@pytest.mark.parametrize("seed", range(5))
def test_the_example_tank_stays_near_the_set_point_that_it_starts_on(seed):
    with load_scenario(TANK).build(seed) as plant:
        run = simulate(plant, Controller(**plant.settings).step, ticks=300)
    assert np.abs(run.x - 25).max() <= CASES["a start on the set-point"].limit
