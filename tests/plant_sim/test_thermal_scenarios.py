import numpy as np
import pytest

from plant_sim import load_scenario, simulate
from protocol import Link


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("name", "hottest"), [("hotend", 240), ("water-bath", 66)])
def test_it_settles_through_a_service(service, plant_name, name, hottest, seed):
    with (
        load_scenario(name).build(seed) as plant,
        Link(service.endpoint, plant=plant_name, **plant.settings) as link,
    ):
        run = simulate(plant, link.step)
    phases = ((run.x - run.x_ref) / plant.checked.x_scale).reshape(4, -1)
    last_fifths = phases[:, -phases.shape[1] // 5 :]
    assert np.sqrt((last_fifths**2).mean(axis=1)).max() <= 0.5
    assert run.x.max() <= hottest
