"""Plants with lag and dead time under a real Link's own law, while the service stands still."""

import time

import numpy as np
import pytest

from protocol import Link
from tests.support.lagging import HEATER, Process, heater, worst
from tests.support.processes import frozen

EITHER_WAY = HEATER | {"u_min": -100}
# The settings, the plant, and the ticks that the loop takes to respond.
RIGS = {
    "heater": (HEATER, lambda: heater(200), 200),
    "level": (HEATER, lambda: Process([100], 5, leak=0), 50),
    "servo": (EITHER_WAY, lambda: Process([10, 30], leak=0), 30),
    "two inputs": (
        HEATER | {"n": 2, "m": 2},
        lambda: Process([30], [[3, 10], [3, 10]], [[0.6, 0.15], [0.2, 0.5]]),
        50,
    ),
}


@pytest.mark.parametrize("move", [0, 5], ids=["at rest", "on the move"])
@pytest.mark.parametrize("rig", RIGS)
def test_the_plant_is_kept_at_its_set_point(service, plant_name, rig, move):
    settings, build, ticks = RIGS[rig]
    plant, x_ref = build(), np.full(settings["n"], 40.0)
    plant.load = -30 * (rig == "level")
    with Link(service.endpoint, plant_name, timeout=30, ride_through=300, **settings) as link:
        plant.run(link.step, 10 * ticks, x_ref - 5)
        assert worst(plant.run(link.step, 8 * ticks, x_ref)[0][-1], x_ref) < 0.3
        x_ref += move
        plant.run(link.step, ticks // 10, x_ref)
        with frozen(service):
            away, _ = plant.run(
                lambda x, x_ref: link.step(x, x_ref, deadline=time.monotonic()), 4 * ticks, x_ref
            )
        assert link.counters.fallback == 4 * ticks
        back, _ = plant.run(link.step, 3 * ticks, x_ref)
    assert (away - x_ref).max() < 0.3 + 0.25 * move
    assert worst(away[-ticks:], x_ref) < 0.5
    assert worst(back, x_ref) < 0.75
