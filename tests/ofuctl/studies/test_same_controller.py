"""A study's figures are the service's, because both run one Controller."""

import pytest

from ofuctl.studies.policies import run_policy
from plant_sim import load_scenario
from protocol import Link
from protocol.runner.pacing import run_plant
from protocol.settings import METHODS

SCENARIOS = {
    "episodes": {"base": "frequent", "ticks": 250},
    "limits, a set-point and a starting model": {
        "base": "uav-benchmark",
        "set_points": [{"tick": 60, "x_ref": [3, 0, -2, 0]}],
        "controller": {"u_min": -1, "u_max": 1.5, "du_max": 0.7},
    },
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", SCENARIOS)
def test_a_lockstep_run_over_sockets_gives_the_studys_inputs_bit_for_bit(
    service, plant_name, name, method
):
    scenario, inputs = load_scenario(SCENARIOS[name]), []
    in_process = run_policy(scenario, method, {}, seed=3)
    with (
        scenario.build(3) as plant,
        Link(service.endpoint, plant_name, timeout=60, method=method, **plant.settings) as link,
    ):
        result = run_plant(
            plant, link, None, scenario.length, lambda x, u: inputs.append(u.tobytes()), wait=60
        )
    assert (result.error, result.missed) == (None, 0)
    assert in_process.u.std() > 0.01
    assert inputs == [u.tobytes() for u in in_process.u]
