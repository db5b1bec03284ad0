"""Internal: one self-contained HTML page about a recording, made in a single pass over it."""

import json
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from ofuctl.output_file import writing
from ofuctl.pages.html import render
from ofuctl.pages.traces import TIMINGS, Traces
from ofuctl.recordings.derived import HeldTruth
from ofuctl.recordings.reader import Recording
from ofuctl.report.findings import (
    counted,
    duration,
    figure,
    findings,
    percent,
    place,
)
from ofuctl.report.tally import Tally

_BUCKETS = 2048
_TIMING_LABELS = ("computing", "in the controller", "round trip at the rig")
_PERCENTILES = (50, 99, 99.9, 100)


def write_report(recording: Recording, path: Path) -> dict[str, Any]:
    """Returns the main figures and the findings."""
    # Readings may be as large as a float can be, and their squares overflow.
    with writing(path) as partial, np.errstate(all="ignore"):
        tally, traces = _read(recording)
        found = findings(tally, recording)
        page = render(
            "report.html",
            plant=recording.plant,
            about=_about(recording, tally),
            tiles=_tiles(tally),
            findings=found,
            timings=_timings(tally),
            warnings=[
                (t, seen.count, place(tally, seen.first)) for t, seen in tally.warnings.values()
            ],
            settings={k: json.dumps(v) for k, v in recording.settings.as_dict().items()},
            data=traces.as_dict(),
        )
        partial.write_text(page, encoding="utf-8", errors="replace")
    return {
        "report": str(path),
        "plant": recording.plant,
        "ticks": tally.ticks,
        "dropped": recording.dropped,
        "changes": tally.changes.count,
        "cost": tally.cost,
        "modes": {mode: seen.count for mode, seen in tally.modes.items()},
        "alarms": {name: tally.alarm_ticks[name] for name in tally.alarms},
        "trips": [trip.as_dict() for _, trip in tally.trips],
        "findings": [finding._asdict() for finding in found],
    }


def _read(recording: Recording) -> tuple[Tally, Traces]:
    settings = recording.settings
    tally, traces = Tally(settings), Traces(settings, _BUCKETS)
    held = HeldTruth(settings.n, settings.m)
    for stretch in recording.stretches():
        ticks = tally.add(stretch)
        traces.add_ticks(ticks)
        traces.add_models(ticks["position"], stretch.ticks)
        if truth := held.at(stretch.ticks, stretch.truths):
            traces.add_truths(ticks["position"], truth)
    tally.finish(recording.last_alarms)
    return tally, traces


def _about(recording: Recording, tally: Tally) -> list[str]:
    settings = recording.settings
    start = datetime.fromtimestamp(tally.start_ns / 1e9, UTC).astimezone()
    about = [
        f"method {settings.method}",
        f"{counted(settings.n, 'state')}, {counted(settings.m, 'input')}",
        "lockstep" if settings.dt is None else f"{1 / settings.dt:.4g} Hz",
        start.strftime("%Y-%m-%d %H:%M:%S %Z"),
        recording.path.name,
    ]
    return about + ["resumed from a learned model"] * recording.resumed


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
