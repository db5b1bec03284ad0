"""`auto` on TCLab's own simulator, at any rate, with a scale of 1 °C."""

import numpy as np

from ofuctl.studies.jobs import Result
from ofuctl.studies.policies import run_policy
from plant_sim import Run, Scenario, load_scenario

# Each of the two halves, and how long it is given to settle.
_HALF_S, _SETTLING_S = 2000, 1250


def scenario_at(dt: float) -> Scenario:
    """The built-in scenario, lasting as many seconds as it does at its own rate."""
    half = round(_HALF_S / dt)
    change = load_scenario("tclab").plant.model_dump()["changes"][0] | {"tick": half}
    return load_scenario(
        "tclab", dt=dt, ticks=2 * half, plant={"changes": [change]}, controller={"x_scale": 1}
    )


def measure(run: Run, dt: float) -> Result:
    """In °C, of the worse sensor. Both start below their set-points."""
    errors = run.x - run.x_ref
    settled = errors.reshape(2, -1, 2)[:, round(_SETTLING_S / dt) :]
    return {"error": float(np.abs(settled).max()), "overshoot": float(errors.max(initial=0))}


def auto_on_tclab(dt: float, seed: int) -> Result:
    return measure(run_policy(scenario_at(dt), "auto", {}, seed), dt)
