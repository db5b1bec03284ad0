"""What the lag learner is tuned on: the process batch, the lab rigs and the tuning kinds."""

from collections.abc import Mapping

import numpy as np

from controller_service import Controller
from controller_service.adaptive.auto import AutoMethod
from controller_service.adaptive.lag.tunables import LagTunables
from controller_service.numerics.workspace import Workspace
from ofuctl.studies.rigs.contests import (
    Contest,
    batch_contest,
    drawn_contest,
    lab_contest,
)
from plant_sim.rigs import PROCESSES, TUNING_KINDS, draw_rig, run_rig
from protocol.arrays import Array

_FIRST_SEED = 100_000
# Ticks a response, noise, and the step between the plants of the batch that are run.
_BATCHES = ((10, 0.005, 4), (20, 0.02, 4), (100, 0.005, 16))
_LAB_RIGS = ("four tanks", "cart-pole")
_RUNS = 4
# Longer runs would take most of the time, and differ only in their stride.
_MOST_PHASE_TICKS = 1000
# The start counts for this power in a run's figure. A run that is lost or never settles counts as
# this many times its rival.
_START_POWER, _FAILURE = 0.25, 20.0


class LagObjective:
    tunables: type[Workspace] = LagTunables

    def __init__(self) -> None:
        self._contests = {
            f"batch at {ticks} ticks": [
                batch_contest(index, ticks, noise, _FIRST_SEED + index)
                for index in range(0, len(PROCESSES), step)
            ]
            for ticks, noise, step in _BATCHES
        }
        self._contests |= {name: [lab_contest(name)] * _RUNS for name in _LAB_RIGS}
        self._contests |= {kind: _short_contests(kind) for kind in TUNING_KINDS}
        self.weights = {name: float(len(runs)) for name, runs in self._contests.items()}

    def figures(self, values: Mapping[str, float], seeds: slice) -> Array:
        """For each group, the geometric mean of its runs' errors over the rival's."""
        means = []
        for contests in self._contests.values():
            runs = list(enumerate(contests, _FIRST_SEED))
            logs = [np.log(_figure(contest, values, seed)) for seed, contest in runs[seeds]]
            means.append(np.exp(np.mean(logs)) if logs else 1.0)
        return np.array(means)


def _short_contests(kind: str) -> list[Contest]:
    seeds = range(_FIRST_SEED, 2 * _FIRST_SEED)
    short = (seed for seed in seeds if draw_rig(kind, seed).phase_ticks <= _MOST_PHASE_TICKS)
    return [drawn_contest(kind, next(short)) for _ in range(_RUNS)]


def _figure(contest: Contest, values: Mapping[str, float], seed: int) -> float:
    controller = Controller(**contest.rig.settings, seed=seed)
    method = controller._method
    assert isinstance(method, AutoMethod)
    for name, value in values.items():
        setattr(method.lag.learner.tunables, name, value)
    method.adopt(controller.settings)
    result = contest.judge(run_rig(contest.rig, controller.step, seed))
    figure = result["error"] * result["start_error"] ** _START_POWER
    return min(figure, _FAILURE) if result["settled"] else _FAILURE
