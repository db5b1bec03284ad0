"""A rig together with its rival's run, and how another controller compares with that."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from controller_service import Controller
from ofuctl.studies.jobs import Result
from ofuctl.studies.rigs.lqg import Lqg
from ofuctl.studies.rigs.pid import Pid, amigo
from ofuctl.studies.rigs.scores import Score, score
from plant_sim.rigs import LAB_RIGS, PROCESSES, Rig, Trace, draw_rig, run_rig
from protocol.errors import RunError

_INPUT_WEIGHTS = (1, 10, 100, 1000, 10_000)
_MOST_DRAWS = 20


@dataclass(frozen=True, eq=False)
class Contest:
    rig: Rig
    rival: str
    rival_trace: Trace
    rival_score: Score

    def judge(self, trace: Trace) -> Result:
        """A run's verdicts and overshoot, with its errors and travel over the rival's."""
        own, rival = score(self.rig, trace), self.rival_score
        return {
            "settled": own.settled,
            "in_box": own.in_box,
            "error": own.error / rival.error,
            "start_error": own.start_error / rival.start_error,
            "travel": own.travel / rival.travel,
            "overshoot": own.overshoot,
        }


def batch_contest(index: int, response_ticks: int, noise: float, seed: int) -> Contest:
    """Plant `index` of the batch, under the AMIGO PID."""
    rig = PROCESSES[index].rig(response_ticks, noise)
    trace = run_rig(rig, Pid(amigo(PROCESSES[index], rig.dt), rig).step, seed)
    return Contest(rig, "PID", trace, score(rig, trace))


@cache
def lab_contest(name: str) -> Contest:
    """A lab rig under the LQG, whose one run serves every seed."""
    contest = lqg_contest(LAB_RIGS[name], seed=0)
    assert contest, name
    return contest


def drawn_contest(kind: str, seed: int) -> Contest:
    """The seed's first rig of this kind that the LQG controls, which proves that it can be done."""
    for attempt in range(_MOST_DRAWS):
        if contest := lqg_contest(draw_rig(kind, seed, attempt), seed):
            return contest
    raise RunError(f"the LQG controls none of {_MOST_DRAWS} rigs of the kind {kind!r}")


def lqg_contest(rig: Rig, seed: int) -> Contest | None:
    """With the briskest LQG that settles and stays in the box, if any does."""
    for weight in _INPUT_WEIGHTS:
        try:
            rival = Lqg(rig, weight)
        except (np.linalg.LinAlgError, ValueError):
            continue
        trace = run_rig(rig, rival.step, seed)
        result = score(rig, trace)
        if result.settled and result.in_box:
            return Contest(rig, "LQG", trace, result)
    return None


def run_auto(rig: Rig, seed: int, **settings: Any) -> Trace:
    """`auto` on the rig, told its sizes, range and scales. The seed serves noise and search."""
    return run_rig(rig, Controller(**rig.settings, seed=seed, **settings).step, seed)
