"""The paper's panels for any study: regret above, average cost below, a column for each plant."""

from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ofuctl.studies.comparison import Outcome, best_of_each_family
from ofuctl.studies.policies import ALL_KNOWING, LEARNERS
from ofuctl.studies.statistics import median_band
from protocol.arrays import Array

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = ("#D55E00", "#0072B2", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#6B4C9A")
_DASHES = ("-", "--", "-.", ":")
_REFERENCE_STYLES = {
    ALL_KNOWING: {"color": "black", "linestyle": "--"},
    "fixed-lqr": {"color": "#666666", "linestyle": "-."},
    "zero": {"color": "#999999", "linestyle": ":"},
}
_MOST_CURVES = 12
_COLUMNS = 3
_LARGEST_DRAWN = 1e100


def draw(path: Path, outcomes: list[Outcome]) -> None:
    """Draw medians over the seeds with their 95% intervals. A large grid shows its best points."""
    plants = list(dict.fromkeys(outcome.entry.plant for outcome in outcomes))
    crowded = len({outcome.entry.label for outcome in outcomes}) > _MOST_CURVES
    if crowded:
        outcomes = best_of_each_family(outcomes)
    names = [o.entry.family if crowded else o.entry.label for o in outcomes]
    styles = _styles(names, outcomes)
    columns = min(len(plants), _COLUMNS)
    bands = -(-len(plants) // columns)
    with rc_context({"font.size": 9}):
        figure = Figure(figsize=(max(3.9 * columns, 7), 5.6 * bands + 0.9), layout="constrained")
        for index, plant in enumerate(plants):
            place = index // columns * 2 * columns + index % columns + 1
            upper, lower = (figure.add_subplot(2 * bands, columns, place + k) for k in (0, columns))
            own = [
                (o, styles[n])
                for o, n in zip(outcomes, names, strict=True)
                if o.entry.plant == plant
            ]
            _draw_plant(upper, lower, own)
        handles = [Line2D([], [], **style) for style in styles.values()]
        legend = figure.legend(
            handles, styles, loc="outside lower center", ncols=max(2, columns + 1), frameon=False
        )
        # Names are the user's text, never mathematics.
        for text in legend.get_texts():
            text.set_parse_math(False)
        title = f"Median of {len(outcomes[0].costs)} seeds, with its 95% confidence band"
        figure.suptitle(title + ("; the best point of each grid" if crowded else ""))
        figure.savefig(path, dpi=110)


def _styles(names: list[str], outcomes: list[Outcome]) -> dict[str, dict[str, Any]]:
    styles: dict[str, dict[str, Any]] = {}
    learners = 0
    for name, outcome in zip(names, outcomes, strict=True):
        if name in styles:
            continue
        if outcome.entry.method in _REFERENCE_STYLES:
            styles[name] = _REFERENCE_STYLES[outcome.entry.method]
        else:
            lap, colour = divmod(learners, len(_COLOURS))
            styles[name] = {"color": _COLOURS[colour], "linestyle": _DASHES[lap % len(_DASHES)]}
            learners += 1
    return styles


def _draw_plant(upper: Axes, lower: Axes, curves: list[tuple[Outcome, dict[str, Any]]]) -> None:
    first = curves[0][0]
    upper.set_title(first.entry.plant, parse_math=False)
    upper.set_ylabel("cumulative cost" if first.best is None else "cumulative dynamic regret")
    lower.set_ylabel("average cost per tick so far")
    lower.set_xlabel("tick")
    regrets, averages = [], []
    for outcome, style in curves:
        running = outcome.running.clip(max=_LARGEST_DRAWN)
        best = 0 if outcome.best is None else outcome.best.clip(max=_LARGEST_DRAWN)
        if outcome.entry.method != ALL_KNOWING:
            regrets.append((outcome, _band(upper, outcome.ticks, running - best, style)))
        averages.append((outcome, _band(lower, outcome.ticks, running / outcome.ticks, style)))
    _fit(upper, regrets)
    _fit(lower, averages)


def _band(axes: Axes, ticks: Array, values: Array, style: dict[str, Any]) -> Array:
    middle, low, high = median_band(values)
    axes.fill_between(ticks, low, high, color=style["color"], alpha=0.18, linewidth=0)
    axes.plot(ticks, middle, linewidth=1.5, **style)
    return middle


def _fit(axes: Axes, curves: list[tuple[Outcome, Array]]) -> None:
    """Frame the learning methods; a reference that runs away may leave the panel."""
    axes.grid(alpha=0.25)
    axes.margins(x=0)
    if not curves:
        return
    framed = [c for o, c in curves if o.entry.method in LEARNERS] or [c for _, c in curves]
    top = max(curve.max() for curve in framed)
    # The first few ticks are near zero, and would take most of a logarithmic axis.
    bottom = min(curve[len(curve) // 10 :].min() for _, curve in curves)
    if top > 0:
        axes.set_yscale("log")
        least = min(curve[-1] for curve in framed)
        axes.set_ylim(max(bottom / 1.5, least / 100 if least > 0 else top / 1e4), top * 3)
