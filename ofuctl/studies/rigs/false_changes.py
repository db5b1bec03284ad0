"""How often `auto` reports a change of a linear plant on which only the set-point moves."""

from dataclasses import replace

from controller_service import Controller
from ofuctl.studies.jobs import Result
from plant_sim.rigs import PROCESSES, Phase, Rig, run_rig
from plant_sim.rigs.simple import PRETEND_RIG

LAG_PLANTS = [p for p in PROCESSES if p.family not in ("integrator", "inverse", "ringing")]


def on_lag_plant(response_ticks: int, noise: float, seed: int) -> Result:
    rig = LAG_PLANTS[seed % len(LAG_PLANTS)].rig(response_ticks, noise)
    set_points_alone = [Phase(phase.name, phase.set_point) for phase in rig.phases]
    return _count(replace(rig, phases=set_points_alone), seed)


def on_pretend_rig(seed: int) -> Result:
    return _count(PRETEND_RIG, seed)


def _count(rig: Rig, seed: int) -> Result:
    controller = Controller(**rig.settings, seed=seed)
    run_rig(rig, controller.step, seed)
    return {"changes": controller.changes, "ticks": controller.ticks}
