"""A servo whose angle is read from 0 to 2π, and whose short way often crosses the wrap."""

import numpy as np

from controller_service import Controller
from ofuctl.studies.jobs import Result
from plant_sim.rigs.task import TaskTrace, run_task
from plant_sim.rigs.tuning_tasks import WRAPPING_SERVO
from protocol.angles import short_way

_SETTLED_SHARE = 5


def auto_on_servo(seed: int) -> Result:
    controller = Controller(**WRAPPING_SERVO.settings, seed=seed)
    trace = run_task(WRAPPING_SERVO, controller.step, seed)
    return judge(trace) | {"changes": controller.changes}


def judge(trace: TaskTrace) -> Result:
    """The moves that turned too far, and the worst rms error at the end of one, in scales."""
    starts = list(WRAPPING_SERVO.set_points)
    long_ways, residuals = 0, []
    for angle, start in zip(np.split(trace.x[:, 0], starts[1:]), starts, strict=True):
        errors = short_way(angle - trace.x_ref[start, 0], 2 * np.pi)
        nearest = angle[0] - errors[0]
        # The first move is the one on which the servo is learned.
        long_ways += bool(start and not abs(angle[-1] - nearest) < np.pi)
        residuals.append(np.sqrt((errors[-len(errors) // _SETTLED_SHARE :] ** 2).mean()))
    residual = np.max(residuals) / WRAPPING_SERVO.rig.x_scale[0]
    return {"long_ways": long_ways, "residual": np.inf if np.isnan(residual) else float(residual)}
