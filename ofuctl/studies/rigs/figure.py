"""The picture of the rigs experiment: two thermal rigs' runs, and the whole batch beside them."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from ofuctl.studies.jobs import Result
from ofuctl.studies.rigs.contests import Contest
from plant_sim.rigs import Trace

Batch = Mapping[tuple[int, float], Sequence[Result]]

_AUTO, _RIVAL = "#D55E00", "#0072B2"
_SET_POINT = {"color": "black", "linestyle": ":", "linewidth": 1}
_RATIO_TICKS = (0.1, 0.2, 0.5, 1, 2, 5)
_STYLE = {"font.size": 9, "axes.spines.top": False, "axes.spines.right": False}


def draw(path: Path, runs: Sequence[tuple[Contest, Trace]], batch: Batch) -> None:
    """`runs` pairs each rig with the run of `auto`. `batch` is keyed by rate and noise."""
    with rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure(figsize=(4 * (len(runs) + 1), 4.4), layout="constrained")
        *panels, last = figure.subfigures(1, len(runs) + 1, squeeze=False)[0]
        for panel, (contest, trace) in zip(panels, runs, strict=True):
            _draw_run(panel, contest, trace)
        _draw_batch(last, batch)
        figure.savefig(path, dpi=110)


def _draw_run(panel: SubFigure, contest: Contest, trace: Trace) -> None:
    rig = contest.rig
    upper, lower = panel.subplots(2, sharex=True, height_ratios=(3, 1))
    seconds = rig.dt * np.arange(len(rig.phases) * rig.phase_ticks)
    for run, colour, label, width in (
        (contest.rival_trace, _RIVAL, f"{contest.rival}, given the true equations", 2.2),
        (trace, _AUTO, "auto, given no model", 1.2),
    ):
        x, x_ref, u = run.joined()
        upper.plot(seconds, x, color=colour, linewidth=width, label=label)
        percent = 100 * (u - rig.u_min) / (rig.u_max - rig.u_min)
        lower.plot(seconds, percent, color=colour, linewidth=0.6, alpha=0.8)
    upper.plot(seconds, x_ref, label="set-point", **_SET_POINT)
    for phase, begins in zip(rig.phases, seconds[:: rig.phase_ticks], strict=True):
        for axes in (upper, lower):
            axes.axvline(begins, color="#DDDDDD", linewidth=0.8, zorder=0)
        upper.text(begins, 1, f" {phase.name}", transform=upper.get_xaxis_transform(), va="top")
    # Most of a cold start is left out, so that errors of one scale can be seen.
    margin = 4 * rig.x_scale[0]
    highest = np.nanmax([trace.x, contest.rival_trace.x])
    upper.set_ylim(x_ref.min() - 3 * margin, highest + margin)
    upper.set(title=f"{rig.name.capitalize()}, {rig.dt:g} s a tick", ylabel="temperature (°C)")
    upper.legend(loc="lower right", frameon=False)
    lower.set(xlabel="time (s)", ylabel="heater (%)", xlim=(0, seconds[-1]), ylim=(-5, 105))


def _draw_batch(panel: SubFigure, batch: Batch) -> None:
    axes = panel.subplots()
    least, most = _RATIO_TICKS[0], _RATIO_TICKS[-1]
    for place, results in enumerate(batch.values()):
        errors = [result["error"] for result in results]
        ratios, median = np.clip(errors, least, most), np.clip(np.median(errors), least, most)
        settled = np.array([result["settled"] for result in results])
        # Spread in the batch's own order, so that a family of plants stays together.
        across = place + 0.6 * ((np.arange(len(ratios)) + 0.5) / len(ratios) - 0.5)
        axes.plot(across[settled], ratios[settled], ".", color=_AUTO, markersize=4, alpha=0.6)
        axes.plot(across[~settled], ratios[~settled], "x", color="black", markersize=4)
        axes.hlines(median, place - 0.38, place + 0.38, color="black", zorder=3)
    axes.axhline(1, color=_RIVAL, linewidth=1.5, zorder=0)
    axes.set_yscale("log")
    axes.minorticks_off()
    axes.set_yticks(_RATIO_TICKS, [f"≤ {least:g}", *map(str, _RATIO_TICKS[1:-1]), f"≥ {most:g}"])
    quiet = min(noise for _, noise in batch)
    labels = [f"{t}" if noise == quiet else f"{t}\n{noise / quiet:g}× noise" for t, noise in batch]
    axes.set_xticks(range(len(batch)), labels)
    axes.set(
        title=f"{len(results)} process plants",
        xlabel="ticks in a response time",
        ylabel="auto's error over a tuned PID's",
        ylim=(least / 1.1, most * 1.1),
    )
    handles = [
        Line2D([], [], color=_AUTO, marker=".", linestyle="", label="settles"),
        Line2D([], [], color="black", marker="x", linestyle="", label="does not"),
        Line2D([], [], color="black", label="median"),
    ]
    panel.legend(
        handles=handles, loc="outside lower center", ncols=3, frameon=False, columnspacing=1
    )
