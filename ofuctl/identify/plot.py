"""A picture of the log and of the model's predictions."""

import io
import warnings
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ofuctl.identify.choice import FreeRun
from ofuctl.identify.fit import HORIZON, Fit
from ofuctl.identify.samples import Samples
from protocol.arrays import Array

_MOST_PANELS = 8
_BUCKETS = 1500


def draw(samples: Samples, fit: Fit, free_run: FreeRun | None, title: str) -> bytes:
    """A PNG: each state beside the model's account of it, then each input. Gaps break the lines."""
    states, inputs = samples.state_names[:_MOST_PANELS], samples.input_names[:_MOST_PANELS]
    timed = samples.seconds is not None and not (np.diff(samples.seconds) < 0).any()
    times = np.arange(1.0, samples.rows + 1)
    if timed and samples.seconds is not None:
        times = samples.seconds

    heights = [1.9] * len(states) + [1.1] * len(inputs)
    figure = Figure(figsize=(9, 0.9 + sum(heights)))
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    for index, panel in enumerate(panels[: len(states)]):
        _trace(panel, times, samples.x[:, index], samples, color="tab:blue", label="logged")
        panel.set_ylim(panel.get_ylim())
    if free_run is None:
        _predictions(panels[: len(states)], times, fit)
    else:
        _simulation(panels[: len(states)], times, free_run)
    for index, panel in enumerate(panels[len(states) :]):
        _trace(panel, times, samples.u[:, index], samples, color="0.3", drawstyle="steps-post")
    for panel, name in zip(panels, states + inputs, strict=True):
        panel.set_title(name[:60], loc="left", fontsize=10, pad=3, parse_math=False)
        panel.grid(alpha=0.3)
    panels[0].legend(fontsize=8)
    panels[-1].set_xlabel("time (s)" if timed else "row")
    margin = 0.6 / figure.get_figheight()
    figure.subplots_adjust(0.08, margin, 0.98, 1 - margin, hspace=0.3)
    figure.suptitle(title[:90], y=1 - margin / 5, parse_math=False)

    picture = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks shows as boxes, which needs no warning.
        warnings.simplefilter("ignore")
        figure.savefig(picture, format="png", dpi=100)
    return picture.getvalue()


def _simulation(panels: Sequence[Axes], times: Array, run: FreeRun) -> None:
    shown = slice(None, None, max(1, len(run.rows) // (4 * _BUCKETS)))
    for panel, x in zip(panels, run.x.T, strict=False):
        label = "simulated from the inputs"
        panel.plot(times[run.rows[shown]], x[shown], color="tab:orange", linewidth=1.3, label=label)
        held_out = times[run.first_held_out], times[run.rows[-1]]
        panel.axvspan(*held_out, color="0.92", zorder=0, label="not fitted")


def _predictions(panels: Sequence[Axes], times: Array, fit: Fit) -> None:
    """For a model that cannot be simulated freely, such as an unstable one."""
    steps = HORIZON if fit.ahead else 1
    starts, predicted = fit.regression.predict_ahead(fit.regression.order, steps)
    label = f"predicted {steps} ahead, on held-out rows"
    for panel, x in zip(panels, predicted.T, strict=False):
        panel.plot(times[starts + steps], x, ".", color="tab:orange", markersize=3, label=label)


def _trace(panel: Axes, times: Array, values: Array, samples: Samples, **style: str) -> None:
    if len(values) > 4 * _BUCKETS:
        # The lowest and highest of each bucket keep the spikes.
        edges = np.linspace(0, len(values), _BUCKETS, endpoint=False).astype(int)
        extremes = [np.fmin.reduceat(values, edges), np.fmax.reduceat(values, edges)]
        times, values = np.repeat(times[edges], 2), np.column_stack(extremes).ravel()
    else:
        gaps = np.flatnonzero(~samples.follows)
        times, values = np.insert(times, gaps, np.nan), np.insert(values, gaps, np.nan)
    panel.plot(times, values, linewidth=1, **style)  # type: ignore[arg-type]
