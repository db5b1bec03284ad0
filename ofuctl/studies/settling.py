"""Whether `auto` holds a set-point on other people's simulators, before and after a change."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ofuctl.studies.jobs import Result
from ofuctl.studies.policies import run_policy
from plant_sim import Run, load_scenario
from protocol.arrays import Array

SETTLING_TICKS = 250

# These two have no noise and rest at zero, where a change would never show without a push.
_PUSHES = {"pendulum": {"state.0": 0.05}, "cartpole": {"data.qvel.1": 0.1}}


@dataclass(frozen=True)
class Criterion:
    """What every seed must do. Both limits hold for each state.

    From SETTLING_TICKS after the start and after the change, the error stays within `tolerance`:
    at every tick as a share of x_scale, or with `rms` as a root mean square in `unit`. At no tick
    is |x| beyond `bound`: in `unit` if there is one, else as a multiple of x_scale.
    """

    tolerance: float
    bound: float | None
    unit: str = ""
    rms: bool = False

    @property
    def error_name(self) -> str:
        return f"rms error once settled ({self.unit})" if self.rms else "settled error over scale"

    @property
    def peak_name(self) -> str:
        return f"peak ({self.unit})" if self.unit else "peak over scale"

    def measure(self, run: Run, x_scale: Array, change: int) -> Result:
        # A reading that is not a number has failed both limits.
        x = np.nan_to_num(run.x, nan=np.inf, posinf=np.inf, neginf=-np.inf)
        error = np.abs(x - run.x_ref)
        settled = (error[SETTLING_TICKS:change], error[change + SETTLING_TICKS :])
        if self.rms:
            worst = max(np.sqrt((part**2).mean(axis=0)).max() for part in settled)
        else:
            worst = max((part / x_scale).max() for part in settled)
        peak = np.abs(x if self.unit else x / x_scale).max()
        passed = worst <= self.tolerance and (self.bound is None or peak <= self.bound)
        return {"error": float(worst), "peak": float(peak), "passed": bool(passed)}


CRITERIA = {
    "pendulum": Criterion(0.02, 2),
    "cartpole": Criterion(0.02, 2),
    "dc-motor": Criterion(0.02, 210, "A"),
    "tclab": Criterion(0.5, None, "°C", rms=True),
}


def settle(name: str, settings: dict[str, Any], seed: int) -> Result:
    change = load_scenario(name).plant.model_dump()["changes"][0] | {"set": _PUSHES.get(name, {})}
    scenario = load_scenario(name, plant={"changes": [change]})
    run = run_policy(scenario, "auto", settings, seed)
    x_scale = np.array(scenario.controller["x_scale"], dtype=float)
    return CRITERIA[name].measure(run, x_scale, change["tick"])
