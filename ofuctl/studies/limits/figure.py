"""The picture of the limits experiment: runs of `auto` over those of the MPC."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure, SubFigure

from ofuctl.studies.limits.contests import TASKS, run_auto, run_mpc
from plant_sim.rigs.task import Task
from protocol.settings import Settings

_AUTO, _RIVAL = "#D55E00", "#0072B2"
_STYLE = {"font.size": 9, "axes.spines.top": False, "axes.spines.right": False}


def draw(path: Path, runs: Sequence[tuple[str, int, str]]) -> None:
    """One column for each run, given as the task's name, the seed and a caption."""
    with rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure(figsize=(max(8, 4 * len(runs)), 5.4), layout="constrained")
        panels = figure.subfigures(1, len(runs), squeeze=False)[0]
        for panel, (name, seed, caption) in zip(panels, runs, strict=True):
            _draw_run(panel, TASKS[name], seed, f"{name.capitalize()}, seed {seed}\n{caption}")
        lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
        named = [line for label, line in lines.items() if not str(label).startswith("_")]
        figure.legend(handles=named, loc="outside lower center", ncols=len(named), frameon=False)
        figure.savefig(path, dpi=110)


def _draw_run(panel: SubFigure, task: Task, seed: int, title: str) -> None:
    rig, s = task.rig, Settings.parse(task.settings)
    *readings, inputs = panel.subplots(rig.n + 1, sharex=True, height_ratios=[2] * rig.n + [1])
    seconds = rig.dt * np.arange(task.ticks)
    for trace, colour, label, width in (
        (run_mpc(task, seed), _RIVAL, "MPC, given the true equations", 2.2),
        (run_auto(task, seed), _AUTO, "auto, given no model", 1.2),
    ):
        for axes, x in zip(readings, trace.x.T, strict=True):
            axes.plot(seconds, x, color=colour, linewidth=width, label=label)
        percent = 100 * (trace.u - rig.u_min) / (rig.u_max - rig.u_min)
        inputs.plot(seconds, percent, color=colour, linewidth=0.6, alpha=0.8)
    for i, axes in enumerate(readings):
        axes.set_ylabel(task.labels[i])
        if not s.x_free[i]:
            axes.plot(seconds, task.x_ref[:, i], "k:", linewidth=1, label="set-point")
        for limit in filter(np.isfinite, (s.x_soft_min[i], s.x_soft_max[i])):
            axes.axhline(limit, color="black", linestyle="--", linewidth=1, label="soft limit")
    for axes in (*readings, inputs):
        axes.axvspan(0, seconds[task.first_phase], color="#F2F2F2", zorder=0)
    readings[0].set_title(title)
    inputs.set(xlabel="time (s); the shaded part is not scored", ylabel="input (%)")
    inputs.set(xlim=(0, seconds[-1]), ylim=(-5, 105))
