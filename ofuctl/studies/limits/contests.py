"""`auto` and the MPC on the same task, under the same noise."""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

from controller_service import Controller
from ofuctl.studies.jobs import Result
from ofuctl.studies.limits.mpc import Mpc
from ofuctl.studies.limits.scores import score
from plant_sim.rigs.held_out_tasks import HELD_OUT_TASKS
from plant_sim.rigs.task import Task, TaskTrace, run_task
from plant_sim.rigs.tuning_tasks import TUNING_TASKS
from protocol.arrays import Array

TASKS = TUNING_TASKS | HELD_OUT_TASKS


def run_auto(task: Task, seed: int, *, forewarned: bool = True, **settings: Any) -> TaskTrace:
    """`auto`, told the task's settings. The seed serves noise and search."""
    task = task if forewarned else replace(task, load_measured=False)
    controller = Controller(**task.settings | settings, seed=seed)
    return run_task(task, controller.step if forewarned else _unwarned(controller.step), seed)


def run_mpc(task: Task, seed: int, *, forewarned: bool = True) -> TaskTrace:
    task = task if forewarned else replace(task, load_measured=False)
    step = Mpc(task).step
    return run_task(task, step if forewarned else _unwarned(step), seed)


def scored(name: str, contestant: str, forewarned: bool, seed: int) -> Result:
    """Unless `forewarned`, the contestant sees neither the load nor the coming set-points."""
    run = run_auto if contestant == "auto" else run_mpc
    return asdict(score(TASKS[name], run(TASKS[name], seed, forewarned=forewarned)))


def _unwarned(step: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    return lambda x, x_ref, **_: step(x, x_ref)
