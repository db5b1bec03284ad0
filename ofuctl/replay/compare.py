"""Internal: how well other settings would have predicted a recording's readings."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from controller_service import Controller
from controller_service.frame import APPLIED_GIVEN, NEW_EPISODE, RESET, SKIPPED, FrameLayout
from ofuctl.recordings.reader import Recording
from ofuctl.replay.confirm import as_frames, extras_of
from protocol.angles import short_way
from protocol.arrays import Array
from protocol.errors import InputError
from protocol.files import toml_value
from protocol.settings import Settings

# The data fix the first two, and the errors are measured in units of the third.
_FIXED = ("n", "m", "x_scale")


@dataclass
class Score:
    """One-step prediction errors over `ticks` ticks, in units of x_scale."""

    name: str
    ticks: int
    rms: float
    median: float
    p99: float


def parse_changes(assignments: Iterable[str]) -> dict[str, Any]:
    """From NAME=VALUE, where VALUE is TOML or a bare word."""
    changes = {}
    for assignment in assignments:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, as in window=50, not {assignment!r}")
        if name in _FIXED:
            raise InputError(f"--set cannot change {name}: the comparison rests on it")
        changes[name] = toml_value(text)
    return changes


def compare(recording: Recording, changes: dict[str, Any]) -> list[Score]:
    """Score the recorded settings, the changed ones, and the guess that nothing changes.

    Both controllers start afresh and learn from the recorded inputs, whatever an operator did. A
    tick counts if both made a prediction for it, so gaps, new episodes and rejected readings count
    for neither.
    """
    settings = recording.settings
    other = Settings.parse(settings.as_dict() | changes, where="--set")
    controllers = [Controller(settings), Controller(other)]
    layout = FrameLayout(settings.n, settings.m)
    last_x, kept = np.full((1, settings.n), np.nan), []
    for stretch in recording.stretches():
        ticks = stretch.ticks.copy()
        ticks["events"] |= APPLIED_GIVEN
        ticks["events"][0] |= SKIPPED if stretch.after_gap else 0
        ticks["work"] = 0  # the search has no bearing on the estimate
        frames, extras = as_frames(ticks, layout), extras_of(stretch)
        with np.errstate(all="ignore"):
            moves = short_way(np.diff(ticks["x"], axis=0, prepend=last_x), settings.x_period)
            unchanged = np.sqrt(np.mean((moves / settings.x_scale) ** 2, axis=1))
        errors = np.column_stack([*(_errors(c, frames, extras) for c in controllers), unchanged])
        unbroken = ticks["events"] & (SKIPPED | NEW_EPISODE | RESET) == 0
        kept.append(errors[unbroken & np.isfinite(errors).all(axis=1)])
        last_x = ticks["x"][-1:]
    errors = np.concatenate(kept)
    if not len(errors):
        raise InputError(f"{recording.path} holds no two usable ticks in a row to predict from")
    label = ", ".join(f"{name}={value}" for name, value in changes.items())
    names = (f"as recorded ({settings.method})", label, "nothing changes")
    return [
        Score(name, len(e), np.sqrt(np.mean(e**2)), np.median(e), np.percentile(e, 99))
        for name, e in zip(names, errors.T, strict=True)
    ]


def _errors(controller: Controller, frames: Array, extras: list[Array | None]) -> Array:
    """Each tick's prediction error, or NaN where the controller kept the one it had."""
    errors = np.full(len(frames), np.nan)
    for row, frame in enumerate(frames):
        before = controller.prediction_error
        controller.repeat(frame, extras[row])
        if controller.prediction_error != before:
            errors[row] = controller.prediction_error
    return errors
