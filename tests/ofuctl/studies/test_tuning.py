from typing import ClassVar

import numpy as np
import pytest

from controller_service.adaptive.state.tunables import StateTunables
from ofuctl.studies import tuning
from ofuctl.studies.policies import run_policy
from ofuctl.studies.state_objective import PLANTS, Plant, StateObjective
from plant_sim import all_knowing, load_scenario


class Bowl:
    weights: ClassVar = {"first": 1, "second": 1}

    def figures(self, values, seeds):
        return np.exp(0.2 * np.log([values["a"] / 3, values["b"] / 0.01]) ** 2)


def test_the_search_finds_the_bottom_of_a_bowl():
    found = tuning.search(Bowl(), {"a": 1, "b": 0.1}, 300)
    assert found == pytest.approx({"a": 3, "b": 0.01}, rel=0.01)


def test_the_sensitivity_table_names_the_plant_that_suffers():
    rows = tuning.sensitivity(Bowl(), {"a": 3, "b": 0.01})
    assert rows[3] == "| b | 0.01 | +4.9% | second +10% | +4.9% | second +10% |"


def test_every_tuning_plant_loads():
    for plant in PLANTS.values():
        scenario = load_scenario(plant.scenario)
        scenario.build().close()
        assert plant.start < scenario.length


# It compiles the whole tick once more, inside its own loop.
@pytest.mark.timeout(400)
def test_the_objective_is_the_cost_of_the_real_controller():
    scenario, seeds = load_scenario("switching"), range(100_000, 100_003)
    cost = sum(run_policy(scenario, "auto", {}, seed).cost.sum() for seed in seeds)
    best = sum(all_knowing(scenario, seed).cost.sum() for seed in seeds)
    objective = StateObjective({"switching": Plant("switching", 12, 3, 3)})
    figures = objective.figures(StateTunables._defaults, slice(None))
    assert figures == pytest.approx([cost / best], rel=1e-3)
