"""`auto` watches a sluggish PID hold one set-point under a drifting load, and then takes over.

Nothing but feedback moves the input, so the readings say little about the plant's gain.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.signal import lfilter

from controller_service import Controller
from ofuctl.studies.jobs import Result
from ofuctl.studies.rigs.pid import Pid, amigo
from plant_sim.rigs import Phase, Process, Rig, run_rig
from plant_sim.rigs.rig import vector
from protocol.arrays import Array

_RESPONSE_TICKS, _RESPONSES_PER_PHASE = 30, 30
_NOISE, _LEVEL = 0.005, 1.0
_DETUNING = 2
_DRIFT_IN_SCALES, _DRIFT_RESPONSES = 1 / 3, 5
_TRUE_GAIN, _GAIN_TOLERANCE = 1.0, 0.5


def shadow(process: Process, seed: int, **settings: Any) -> Result:
    """Whether it claimed a wrong gain, and its worst error in scales once in charge.

    It is put in charge whether it is ready or not.
    """
    rig = replace(
        process.rig(_RESPONSE_TICKS, _NOISE, _LEVEL),
        phases=[Phase(name, vector(_LEVEL)) for name in ("shadow", "in charge")],
        phase_ticks=_RESPONSES_PER_PHASE * _RESPONSE_TICKS,
    )
    controller = Controller(**rig.settings, seed=seed, **settings)
    pid, loads = _sluggish_pid(process, rig), enumerate(_drifting_load(rig, seed))
    u, wrong_gain = vector(*rig.resting_drive), False

    def step(x: Array, x_ref: Array) -> Array:
        nonlocal u, wrong_gain
        tick, load = next(loads)
        if tick == rig.phase_ticks:
            wrong_gain = _claims_wrong_gain(controller, process)
        own = controller.step(x, x_ref, u)
        u = vector(pid.step(x, x_ref)) if tick < rig.phase_ticks else own
        return u + load

    # Both controllers keep to the range themselves, and the load must not be clipped with them.
    trace = run_rig(replace(rig, u_min=vector(-np.inf), u_max=vector(np.inf)), step, seed)
    worst = np.abs(trace.x[-1] - _LEVEL).max() / rig.x_scale[0]
    return {"wrong_gain": wrong_gain, "stray_scales": np.inf if np.isnan(worst) else float(worst)}


def _claims_wrong_gain(controller: Controller, process: Process) -> bool:
    """An integrator has no steady gain to be wrong about."""
    if process.integrates or not controller.ready or (response := controller.response) is None:
        return False
    return not abs(response.gain[0, 0] / _TRUE_GAIN - 1) <= _GAIN_TOLERANCE


def _sluggish_pid(process: Process, rig: Rig) -> Pid:
    tuning = amigo(process, rig.dt)
    return Pid(replace(tuning, K=tuning.K / _DETUNING, Ti=tuning.Ti * _DETUNING), rig, _LEVEL)


def _drifting_load(rig: Rig, seed: int) -> Array:
    """White noise through a first-order lag, independent of the sensor's noise."""
    pole = 1 - 1 / (_DRIFT_RESPONSES * rig.response_ticks)
    white = np.random.default_rng([seed, 1]).normal(size=len(rig.phases) * rig.phase_ticks)
    return _DRIFT_IN_SCALES * rig.x_scale[0] * lfilter([np.sqrt(1 - pole**2)], [1, -pole], white)
