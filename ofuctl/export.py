"""Internal: a recording as CSV, or as a .mat file for MATLAB and Octave."""

import csv
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller_service.recording.file_format import LABELS
from ofuctl.recordings import mat_text
from ofuctl.recordings.alarm_history import HeldAlarms, as_flags
from ofuctl.recordings.derived import HeldTruth, stage_cost
from ofuctl.recordings.reader import Action, Recording, Standing, Stretch
from protocol.actions import in_words
from protocol.alarms import ALARMS
from protocol.errors import InputError
from protocol.messages import MODES
from protocol.settings import Settings
from protocol.trips import TRIP_CAUSES

_SIGNALS = ("tick", "episode", "mode", "x", "x_ref", "u", "u_applied")
_FIGURES = ("prediction_error", "changes", "compute_us", "latency_us", "round_trip_us")
_MODEL = ("A", "B", "c", "A_std", "B_std")
_MAX_MAT_VARIABLE_BYTES = 2**31 - 2**10
# What a spreadsheet could take for a formula, also one that splits lines at semicolons or tabs.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[-=+@])")
# Readers such as NumPy's know no quotes, and cut a row at these.
_SEPARATORS = re.compile(r"[,;#\"\s]+")

Columns = dict[str, NDArray[Any]]


def write_csv(recording: Recording, path: Path, model: bool) -> int:
    """One row a tick, each number in as many digits as give it back exactly. Returns the rows."""
    rows = 0
    with open(path, "w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.writer(file)
        for stretch, columns in _blocks(recording, model):
            columns["mode"] = np.take(MODES, columns["mode"], mode="clip")
            if "alarms" in columns:
                kinds, kind = np.unique(columns["alarms"], axis=0, return_inverse=True)
                texts = [" ".join(compress(ALARMS, flags)) for flags in kinds]
                columns["alarms"] = np.take(texts, kind.ravel())
                columns["trip"] = np.take(("", *TRIP_CAUSES), columns["trip"])
            columns["clock_time"] = np.array(list(map(_clock_time, columns["unix_time"].tolist())))
            if recording.version >= 2:
                columns |= _action_columns(stretch)
            columns |= _named_copies(columns, recording.last_settings)
            if not rows:
                writer.writerow(n for k, v in columns.items() for n in _names(k, v.shape[1:]))
            flat = [values.reshape(len(values), -1).T.tolist() for values in columns.values()]
            writer.writerows(zip(*(column for part in flat for column in part), strict=True))
            rows += len(columns["tick"])
    return rows


def write_mat(recording: Recording, path: Path, model: bool) -> int:
    """One variable a signal, with the ticks along its first dimension. Returns the rows."""
    from scipy.io import savemat

    pieces: dict[str, list[NDArray[Any]]] = {}
    actions: list[tuple[int, Action, Settings]] = []
    largest = rows = 0
    for stretch, columns in _blocks(recording, model):
        actions += ((rows + 1, action, stretch.settings) for action in stretch.actions)
        rows += len(stretch.ticks)
        largest += max(values.nbytes for values in columns.values())
        if largest > _MAX_MAT_VARIABLE_BYTES:
            raise InputError("a .mat variable holds at most 2 GB; give --no-model, or write CSV")
        for name, values in columns.items():
            pieces.setdefault(name, []).append(values.astype(float))
    variables: dict[str, Any] = {name: np.concatenate(pieces.pop(name)) for name in list(pieces)}
    variables["mode"] += 1  # so that mode_names(mode) works in MATLAB
    variables["mode_names"] = np.array(MODES, dtype=object)
    if "alarms" in variables:
        variables["alarm_names"] = np.array(ALARMS, dtype=object)
        variables["trip_names"] = np.array(TRIP_CAUSES, dtype=object)
    variables["start_time"] = _clock_time(variables["unix_time"][0])
    last = recording.last_settings
    texts = {name: getattr(last, name) for name in LABELS} | {"plant": recording.plant}
    if recording.version >= 2:
        actions += ((rows + 1, action, last) for action in recording.last_actions)
        texts["actions"] = _action_struct(actions)
    variables["settings"] = {
        name: value.as_dict() if name == "model" else value
        for name, value in recording.settings
        if value is not None and name not in LABELS
    }
    savemat(path, variables, appendmat=False, oned_as="column")
    with open(path, "ab") as file:
        file.writelines(mat_text.variable(name, value) for name, value in texts.items())
    return rows


def _blocks(recording: Recording, model: bool) -> Iterator[tuple[Stretch, Columns]]:
    settings = recording.settings
    truth = HeldTruth(settings.n, settings.m)
    # The columns must be known before the first row, and truth or names may come at any tick.
    truths = sum(len(stretch.truths) for stretch in recording.stretches())
    truth.known = model and truths > 0
    start, alarms = None, HeldAlarms()
    for stretch in recording.stretches():
        ticks = stretch.ticks
        start = ticks["time_ns"][0] if start is None else start
        columns = {"time": (ticks["time_ns"] - start) / 1e9}
        columns |= {name: ticks[name] for name in _SIGNALS}
        columns["cost"] = stage_cost(ticks, stretch.settings)
        columns |= {name: ticks[name] for name in _FIGURES}
        if model:
            columns |= {name: ticks[name] for name in _MODEL}
            columns |= {f"{k}_true": v for k, v in truth.at(ticks, stretch.truths).items()}
        # New columns go last, since scripts may count them.
        columns["dt"] = np.full(len(ticks), settings.dt or np.nan)
        if recording.version >= 2:
            states, index = alarms.at(ticks, stretch.alarms)
            columns |= {name: values[index] for name, values in _alarm_columns(states).items()}
        if len(settings.d_scale):
            columns["d"] = ticks["d"]
        columns["unix_time"] = ticks["time_ns"] // 1000 / 1e6
        yield stretch, columns


def _clock_time(unix_time: float) -> str:
    """ISO 8601, in this computer's time zone."""
    return datetime.fromtimestamp(unix_time, UTC).astimezone().isoformat(timespec="milliseconds")


def _as_text(text: str) -> str:
    """With an apostrophe wherever a spreadsheet might begin a formula."""
    return _FORMULA.sub(r"\1'", text)


def _named_copies(columns: Columns, settings: Settings) -> Columns:
    """The signals that have a name or a unit, again under those. Scripts rely on x1, u1 …"""
    copies = {}
    for signal in ("x", "x_ref", "u"):
        names, units = (getattr(settings, f"{signal[0]}_{part}") for part in ("names", "units"))
        for i, (name, unit) in enumerate(zip(names, units, strict=True)):
            if unit or name != f"{signal[0]}{i + 1}":
                heading = f"{signal}{i + 1}: {name}" + f" [{unit}]" * bool(unit)
                copies[_as_text(re.sub(r"[\x00-\x1f]", " ", heading))] = columns[signal][:, i]
    return copies


def _action_columns(stretch: Stretch) -> Columns:
    """Empty but for the first tick after the actions."""
    texts = {
        "action": [in_words(action.do, stretch.settings) for action in stretch.actions],
        "action_source": [action.source for action in stretch.actions],
        "action_time": [_clock_time(action.time) for action in stretch.actions],
    }
    columns = {name: np.full(len(stretch.ticks), "", object) for name in texts}
    for name, column in columns.items():
        column[0] = _as_text(_SEPARATORS.sub(" ", " | ".join(texts[name])))
    return columns


def _action_struct(actions: list[tuple[int, Action, Settings]]) -> mat_text.Value:
    """`row` is that of the first tick after the action, counted from 1."""
    return {
        "row": np.array([row for row, *_ in actions], float),
        "unix_time": np.array([action.time for _, action, _ in actions]),
        "source": tuple(action.source for _, action, _ in actions),
        "text": tuple(in_words(action.do, then) for _, action, then in actions),
    }


def _alarm_columns(states: list[Standing]) -> Columns:
    """One row for each state. `trip` and `trip_state` count from 1."""
    trips = [state.trip for state in states]
    columns: Columns = {
        "alarms": np.array([as_flags(state.alarms) for state in states]),
        "trip": np.array([1 + TRIP_CAUSES.index(trip.cause) if trip else 0 for trip in trips]),
    }
    for name in ("state", "value", "limit", "time"):
        columns[f"trip_{name}"] = np.array([trip and getattr(trip, name) for trip in trips], float)
    columns["trip_state"] += 1
    return columns


def _names(name: str, shape: tuple[int, ...]) -> list[str]:
    """x1, x2 for a vector; A1_1, A1_2 for a matrix."""
    return [name + "_".join(str(i + 1) for i in index) for index in np.ndindex(shape)]
