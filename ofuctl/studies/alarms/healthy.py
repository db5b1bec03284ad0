"""The alarms that are raised on plants with nothing wrong."""

from dataclasses import replace

from ofuctl.studies.alarms.watching import Watched
from ofuctl.studies.jobs import Result
from ofuctl.studies.rigs import poor_parts
from ofuctl.studies.rigs.contests import drawn_contest
from ofuctl.studies.rigs.scores import score
from plant_sim.rigs import LAB_RIGS, PROCESSES, Rig, run_rig


def on_batch(response_ticks: int, noise: float, resolution: float, seed: int) -> Result:
    rig = PROCESSES[seed % len(PROCESSES)].rig(response_ticks, noise)
    return _watch(replace(rig, resolution=resolution), seed)


def on_lab_rig(name: str, seed: int) -> Result:
    return _watch(LAB_RIGS[name], seed)


def on_drawn_rig(kind: str, seed: int) -> Result:
    return _watch(drawn_contest(kind, seed).rig, seed)


def on_poor_parts(name: str, seed: int) -> Result:
    case = poor_parts.CASES[name]
    watched = Watched(**case.rig.settings, seed=seed)
    figure = poor_parts.measure_case(case, watched.step, seed)
    return {"raised": watched.raised, "settled": figure <= case.limit}


def _watch(rig: Rig, seed: int) -> Result:
    watched = Watched(**rig.settings, seed=seed)
    trace = run_rig(rig, watched.step, seed)
    return {"raised": watched.raised, "settled": score(rig, trace).settled}
