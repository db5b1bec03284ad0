"""How far a new controller lets a plant stray, whatever share of the range the set-point needs.

Levels count from the reading with the input off, 0, to the set-point, 1.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from controller_service import Controller
from ofuctl.studies.jobs import Result
from ofuctl.studies.rigs.scores import score
from plant_sim.rigs import PROCESSES, Phase, Process, Rig, Trace, run_rig
from plant_sim.rigs.design import Dice
from plant_sim.rigs.rig import vector
from protocol.arrays import Array

_SHARE_OF_RANGE, _RESPONSE_TICKS, _SCALE = (0.01, 0.8), (3, 600), (0.02, 0.2)
_NOISE_IN_SCALES = 0.05
_U_MAX, _READING_AT_ZERO, _READING_PER_LEVEL = 100, 20, 30
_LEAST_TICKS, _FURTHER_RESPONSES = 2500, 30
_NARROWEST_SETTLING_BAND = 0.1


class Start(NamedTuple):
    """The steady level at the first tick, and whether the input that holds it there is given."""

    level: float
    was_running: bool = False
    told: bool = False


STARTS = {
    "cold": Start(0),
    "hot": Start(1.5),
    "running": Start(1, was_running=True),
    "told": Start(0.8, was_running=True, told=True),
}


def plants_for(start: str) -> list[Process]:
    """An integrator drains while its input is off, so it has no cold or hot start."""
    return [p for p in PROCESSES if STARTS[start].was_running or not p.integrates]


def first_contact(process: Process, start: str, seed: int, **settings: Any) -> Result:
    """One run of a new controller. The seed draws the rig, and serves noise and search."""
    rig = contact_rig(process, start, seed)
    controller = Controller(**rig.settings, seed=seed, **settings)
    holding = np.divide(rig.resting_drive, rig.phases[0].drive_gain)
    u_applied = iter([holding] if STARTS[start].told else [])
    trace = run_rig(rig, lambda x, x_ref: controller.step(x, x_ref, next(u_applied, None)), seed)
    return measure(rig, trace, start)


def contact_rig(process: Process, start: str, seed: int) -> Rig:
    """The plant with a drawn gain, sampling rate, scale and direction."""
    dice = Dice(seed)
    share, ticks, scale = (dice.log_uniform(*b) for b in (_SHARE_OF_RANGE, _RESPONSE_TICKS, _SCALE))
    per_level, x_scale = dice.choice(-1, 1) * _READING_PER_LEVEL, scale * _READING_PER_LEVEL
    rig = process.rig(int(ticks), _NOISE_IN_SCALES * x_scale, STARTS[start].level)
    set_point = vector(_READING_AT_ZERO + per_level)
    return replace(
        rig,
        C=per_level * rig.C,
        reading_offset=_READING_AT_ZERO,
        x_scale=vector(x_scale),
        u_max=vector(_U_MAX),
        phases=[Phase(start, set_point, drive_gain=1 / (share * _U_MAX))],
        phase_ticks=_LEAST_TICKS + _FURTHER_RESPONSES * int(ticks),
    )


def measure(rig: Rig, trace: Trace, start: str) -> Result:
    """`stray` is in levels, and `settling_responses` is the time to stay near the set-point."""
    levels = (trace.x.ravel() - _READING_AT_ZERO) / (trace.x_ref.ravel() - _READING_AT_ZERO)
    band = max(_NARROWEST_SETTLING_BAND, rig.x_scale[0] / _READING_PER_LEVEL)
    outside = np.flatnonzero(~(np.abs(levels - 1) <= band))
    return {
        "stray": _stray(levels, STARTS[start]) if np.isfinite(levels).all() else np.inf,
        "settled": score(rig, trace).settled,
        "settling_responses": float(outside.max(initial=-1) + 1) / rig.response_ticks,
        "response_ticks": rig.response_ticks,
    }


def _stray(levels: Array, start: Start) -> float:
    """The rise above the set-point, or above a higher start until it has come down.

    A fall counts only if the controller was told the input that would have prevented it.
    """
    ceiling = np.where(np.logical_or.accumulate(levels < 1), 1, max(start.level, 1))
    fall = start.level - levels.min() if start.told else 0
    return float(max((levels - ceiling).max(), fall))
