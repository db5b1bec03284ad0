"""An operator takes the input in hand, whoever drives."""

import threading

import pytest

from ofuctl.bridge.bridge import run_bridge
from protocol.operator import Operator

STEPS = {"low": 80, "high": 80, "hold": 100}


@pytest.mark.parametrize(("driver", "held"), [("steps", 30), ("shadow", 0)])
def test_a_manual_input_replaces_the_steps_but_shadow_still_writes_nothing(
    bench, service, plant_name, tap, capfd, driver, held
):
    config, said = bench.wire("scpi").config(top={"name": plant_name, "steps": STEPS}), []
    by_hand = threading.Thread(
        target=lambda: Operator(service.endpoint).set(plant_name, manual=[30])
    )

    def enough():
        if len(tap.states) == 3:
            by_hand.start()
        said.append(capfd.readouterr().err)
        return "manual" in "".join(said) and tap.applied[-5:] == [held] * 5

    tap.enough = enough
    run_bridge(config, service.endpoint, driver=driver, wait=60, wrap=tap)
    by_hand.join()
    if driver == "shadow":
        assert "manual, but --shadow writes nothing" in "".join(said) and not bench.heater.commands
