"""Draw the README's picture: python docs/images/draw_heater.py."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ofuctl import Controller
from plant_sim.rigs import LAB_RIGS, run_rig

PHASES = ("starts with no model", "a fan comes on", "a new set-point", "the heater loses 20%")


def draw(path: Path) -> None:
    rig = LAB_RIGS["hotend"]
    trace = run_rig(rig, Controller(**rig.settings).step, seed=0)
    x, x_ref, u = trace.joined()
    minutes = np.arange(len(x)) * rig.dt / 60
    starts = np.cumsum([0, *map(len, trace.x[:-1])])

    figure = Figure(figsize=(10, 3.9), layout="constrained")
    whole, close, power = figure.subplots(3, sharex=True, height_ratios=(3, 2, 2))
    for axes in (whole, close):
        axes.plot(minutes, x_ref, "k--", linewidth=1, label="set-point")
        axes.plot(minutes, x, color="tab:red", label="temperature")
    whole.set(ylabel="°C", ylim=(0, 240), xlim=(0, minutes[-1]))
    whole.legend(loc="lower right", frameon=False)
    close.set(ylabel="close up", ylim=(192, 222))
    power.plot(minutes, 100 * u, linewidth=1)
    power.set(ylabel="power, %", xlabel="minutes, on a simulated 3D printer's hotend")
    for start, label in zip(minutes[starts], PHASES, strict=True):
        whole.text(start + 0.2, 245, label)
        for axes in figure.axes:
            axes.axvline(start, color="0.8", linewidth=1, zorder=0)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    draw(Path(__file__).with_name("heater.png"))
