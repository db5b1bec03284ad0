"""A heater behind a relay that must not chatter, under `auto` and under a thermostat."""

from collections.abc import Callable

import numpy as np

from ofuctl.studies.jobs import Result
from ofuctl.studies.limits.contests import run_auto
from plant_sim.rigs.task import TaskTrace, run_task
from plant_sim.rigs.tuning_tasks import RELAY
from protocol.arrays import Array

DWELL = RELAY.asked["u_dwell"]


def on_relay(contestant: str, seed: int) -> Result:
    if contestant == "auto":
        return judge(run_auto(RELAY, seed))
    return judge(run_task(RELAY, _thermostat(), seed))


def judge(trace: TaskTrace) -> Result:
    """Errors are in scales, over the second half of the worst set-point's time."""
    errors = (trace.x - trace.x_ref)[:, 0] / RELAY.rig.x_scale[0]
    tails = [part[len(part) // 2 :] for part in np.split(errors, list(RELAY.set_points)[1:])]
    switches = np.flatnonzero(np.diff(trace.u[:, 0]))
    return {
        "mean_error": float(np.max([abs(tail.mean()) for tail in tails])),
        "rms_error": float(np.max([np.sqrt((tail**2).mean()) for tail in tails])),
        "switches": len(switches),
        "early_switches": int((np.diff(switches) < DWELL).sum()),
        "impossible_inputs": int((~np.isin(trace.u, (0, 1))).sum()),
    }


def _thermostat() -> Callable[[Array, Array], float]:
    """On below the set-point and off above it, as soon as the dwell allows."""
    on, held = False, DWELL

    def step(x: Array, x_ref: Array) -> float:
        nonlocal on, held
        if held >= DWELL and on != (x[0] < x_ref[0]):
            on, held = not on, 0
        held += 1
        return float(on)

    return step
