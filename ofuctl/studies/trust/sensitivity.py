"""The peak sensitivity of a loop, measured from its response to periodic sensor noise.

With noise n on the sensor, the controller sees y + n = S n, where S = 1 / (1 + L). Noise that
repeats exactly gives |S| at each of its harmonics, with no leakage between them.
"""

from dataclasses import replace
from itertools import cycle
from typing import Any

import numpy as np

from controller_service import Controller
from ofuctl.studies.jobs import Result
from ofuctl.studies.rigs.pid import Pid, amigo
from plant_sim.rigs import Phase, Process, Step, run_rig
from plant_sim.rigs.rig import vector
from protocol.arrays import Array

_NOISE = 0.005
_LEVEL = 1.0
_TRAINING_SET_POINTS, _TRAINING_RESPONSES = (_LEVEL, _LEVEL / 2, _LEVEL), 15
# Only the last period is measured, when the transient has died away.
_PERIODS, _RESPONSES_PER_PERIOD = 3, 40


def peak_sensitivity(process: Process, response_ticks: int, step: Step) -> float:
    """The largest |S| under `step`, about a reading of 1. Infinite if that is not held."""
    noise = _multisine(_RESPONSES_PER_PERIOD * response_ticks)
    rig = replace(
        process.rig(response_ticks, noise=0, level=_LEVEL),
        phases=[Phase("period", vector(_LEVEL))] * _PERIODS,
        phase_ticks=len(noise),
    )
    repeated = cycle(noise)
    error = run_rig(rig, lambda x, x_ref: step(x + next(repeated), x_ref)).x[-1, :, 0] - _LEVEL
    if not np.sqrt(np.mean(error**2)) < rig.x_scale[0]:
        return np.inf
    seen, injected = np.abs(np.fft.rfft([error + noise, noise]))[:, 1:-1]
    return float((seen / injected).max())


def trained(process: Process, response_ticks: int, seed: int, **settings: Any) -> Controller:
    """A controller frozen after three set-point steps."""
    rig = replace(
        process.rig(response_ticks, _NOISE),
        phases=[Phase("training", vector(level)) for level in _TRAINING_SET_POINTS],
        phase_ticks=_TRAINING_RESPONSES * response_ticks,
    )
    controller = Controller(**rig.settings, seed=seed, **settings)
    run_rig(rig, controller.step, seed)
    controller.freeze()
    return controller


def sensitivities(process: Process, response_ticks: int, seed: int, **settings: Any) -> Result:
    """The measured peaks of `auto` and the PID, and the one that `auto` reports, or NaN."""
    controller = trained(process, response_ticks, seed, **settings)
    measured = peak_sensitivity(process, response_ticks, controller.step)
    margins = controller.margins
    rig = process.rig(response_ticks, noise=0, level=_LEVEL)
    pid = Pid(amigo(process, rig.dt), rig, _LEVEL)
    return {
        "auto": measured,
        "reported": np.nan if margins is None else float(margins.peak_sensitivity),
        "pid": peak_sensitivity(process, response_ticks, pid.step),
    }


def _multisine(ticks: int) -> Array:
    """One period, with equal power in each harmonic between zero and the Nyquist frequency."""
    spectrum = np.exp(2j * np.pi * np.random.default_rng(0).random(ticks // 2 + 1))
    spectrum[[0, -1]] = 0
    signal = np.fft.irfft(spectrum)
    return _NOISE * signal / signal.std()
