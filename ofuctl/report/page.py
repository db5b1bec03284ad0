"""Internal: one self-contained HTML page about a plant's recordings, made in a single pass."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ofuctl.output_file import writing
from ofuctl.pages.html import render
from ofuctl.pages.traces import TIMINGS, Traces
from ofuctl.recordings.derived import HeldTruth
from ofuctl.recordings.reader import Recording
from ofuctl.recordings.series import Series, seam
from ofuctl.report import tables
from ofuctl.report.findings import findings
from ofuctl.report.step_response import BAND
from ofuctl.report.tally import Tally
from ofuctl.report.wording import clock, counted, duration, figure, percent, place
from protocol.errors import InputError

_BUCKETS = 2048
_TIMING_LABELS = ("computing", "in the controller", "round trip at the rig")
_PERCENTILES = (50, 99, 99.9, 100)


def write_report(source: Recording | Series, path: Path, band: float = BAND) -> dict[str, Any]:
    """Returns the main figures and the findings. `band` is the settling band, as a share."""
    series = source if isinstance(source, Series) else Series([source])
    recordings = series.recordings
    # Readings may be as large as a float can be, and their squares overflow.
    with writing(path) as partial, np.errstate(all="ignore"):
        tally, traces = _read(series)
        settings, found = tally.settings, findings(tally, series)
        changes = tally.set_points.changes(settings, band)
        page = render(
            "report.html",
            plant=recordings[0].plant,
            about=_about(series, tally),
            tiles=_tiles(tally),
            findings=found,
            changes=tables.changes(changes, settings, band),
            actions=tables.actions(tally),
            timings=_timings(tally),
            warnings=[
                (t, seen.count, place(settings, seen.first)) for t, seen in tally.warnings.values()
            ],
            settings={k: json.dumps(v, ensure_ascii=False) for k, v in settings.as_dict().items()},
            retuned=any(each.settings.as_dict() != settings.as_dict() for each in recordings),
            data=traces.as_dict(),
        )
        partial.write_text(page, encoding="utf-8", errors="replace")
    return {
        "report": str(path),
        "plant": recordings[0].plant,
        "files": [str(recording.path) for recording in recordings],
        "ticks": tally.ticks,
        "dropped": sum(recording.dropped for recording in recordings),
        "changes": tally.changes.count,
        "cost": tally.cost,
        "modes": {mode: seen.count for mode, seen in tally.modes.items()},
        "alarms": {name: tally.alarm_ticks[name] for name in tally.alarms},
        "trips": [trip.as_dict() for _, trip in tally.trips],
        "actions": [action._asdict() for _, action, _ in tally.actions],
        "set_point_changes": [tables.change_figures(each, settings, band) for each in changes],
        "findings": [finding._asdict() for finding in found],
    }


def _read(series: Series) -> tuple[Tally, Traces]:
    settings = series.recordings[-1].settings
    tally, traces = Tally(settings), Traces(settings, _BUCKETS)
    earlier = None
    for recording in series.recordings:
        tally.begin(recording, None if earlier is None else seam(earlier, recording))
        held = HeldTruth(settings.n, settings.m)
        for stretch in recording.stretches(may_be_empty=len(series.recordings) > 1):
            ticks, earlier = tally.add(stretch), recording
            traces.add_ticks(ticks)
            traces.add_models(ticks["position"], stretch.ticks)
            if truth := held.at(stretch.ticks, stretch.truths):
                traces.add_truths(ticks["position"], truth)
        tally.end(recording)
    if not tally.ticks:
        raise InputError("these recordings hold no ticks")
    tally.finish()
    traces.settings = tally.settings
    return tally, traces


def _about(series: Series, tally: Tally) -> list[str]:
    settings, first, last = tally.settings, series.recordings[0], series.recordings[-1]
    files = f"{len(series.recordings):,} files, {first.path.name} to {last.path.name}"
    about = [
        f"method {settings.method}",
        f"{counted(settings.n, 'state')}, {counted(settings.m, 'input')}",
        "lockstep" if settings.dt is None else f"{1 / settings.dt:.4g} Hz",
        clock(tally.start_ns / 1e9),
        first.path.name if first is last else files,
    ]
    return about + ["resumed from a learned model"] * first.resumed


def _tiles(tally: Tally) -> list[tuple[str, str, str]]:
    """Label, figure and remark."""
    dt, method = tally.settings.dt, tally.settings.method
    extent = [
        "in lockstep" if dt is None else f"over {duration((tally.last - tally.first + 1) * dt)}"
    ]
    extent += [counted(tally.episodes + 1, "episode")] * (tally.episodes > 0)
    normal = tally.modes["normal"].count
    mean_cost = figure(tally.cost / tally.costed_ticks) if tally.costed_ticks else "none"
    latency = tally.timing("latency_us")
    detects = method == "auto" and tally.settings.detect_changes
    return [
        ("Ticks", f"{tally.ticks:,}", ", ".join(extent)),
        (
            "In normal mode",
            percent(normal / tally.ticks),
            f"{counted(tally.ticks - normal, 'tick')} in other modes",
        ),
        ("Mean cost per tick", mean_cost, f"{figure(tally.cost)} in all"),
        (
            "Changes detected",
            f"{tally.changes.count:,}",
            "in the plant's dynamics" if detects else "these settings look for none",
        ),
        (
            "Latency, 99th percentile",
            duration(np.percentile(latency, 99) / 1e6) if len(latency) else "none",
            "no deadline" if dt is None else f"deadline {duration(dt)}",
        ),
    ]


def _timings(tally: Tally) -> dict[str, list[str]]:
    return {
        label: [duration(value / 1e6) for value in np.percentile(times, _PERCENTILES)]
        for label, name in zip(_TIMING_LABELS, TIMINGS, strict=True)
        if len(times := tally.timing(name))
    }
