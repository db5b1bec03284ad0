"""Internal: a recording as CSV, or as a .mat file for MATLAB and Octave."""

import csv
from collections.abc import Iterator
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ofuctl.recordings.alarm_history import HeldAlarms, as_flags
from ofuctl.recordings.derived import HeldTruth, stage_cost
from ofuctl.recordings.reader import Recording, Standing
from protocol.alarms import ALARMS
from protocol.errors import InputError
from protocol.messages import MODES
from protocol.trips import TRIP_CAUSES

_SIGNALS = ("tick", "episode", "mode", "x", "x_ref", "u", "u_applied")
_FIGURES = ("prediction_error", "changes", "compute_us", "latency_us", "round_trip_us")
_MODEL = ("A", "B", "c", "A_std", "B_std")
_MAX_MAT_VARIABLE_BYTES = 2**31 - 2**10

Columns = dict[str, NDArray[Any]]


def write_csv(recording: Recording, path: Path, model: bool) -> int:
    """One row a tick, each number in as many digits as give it back exactly. Returns the rows."""
    rows = 0
    with open(path, "w", newline="") as file:
        writer = csv.writer(file)
        for columns in _blocks(recording, model):
            columns["mode"] = np.take(MODES, columns["mode"], mode="clip")
            if "alarms" in columns:
                kinds, kind = np.unique(columns["alarms"], axis=0, return_inverse=True)
                texts = [" ".join(compress(ALARMS, flags)) for flags in kinds]
                columns["alarms"] = np.take(texts, kind.ravel())
                columns["trip"] = np.take(("", *TRIP_CAUSES), columns["trip"])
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
    largest = 0
    for columns in _blocks(recording, model):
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
    variables["plant"] = recording.plant
    variables["settings"] = {
        name: value.as_dict() if name == "model" else value
        for name, value in recording.settings
        if value is not None
    }
    savemat(path, variables, appendmat=False, oned_as="column")
    return len(variables["tick"])


def _blocks(recording: Recording, model: bool) -> Iterator[Columns]:
    settings = recording.settings
    truth = HeldTruth(settings.n, settings.m)
    # The columns must be known before the first row, and the truth may begin at any tick.
    truth.known = model and any(len(stretch.truths) for stretch in recording.stretches())
    start, alarms = None, HeldAlarms()
    for stretch in recording.stretches():
        ticks = stretch.ticks
        start = ticks["time_ns"][0] if start is None else start
        columns = {"time": (ticks["time_ns"] - start) / 1e9}
        columns |= {name: ticks[name] for name in _SIGNALS}
        columns["cost"] = stage_cost(ticks, settings)
        columns |= {name: ticks[name] for name in _FIGURES}
        if model:
            columns |= {name: ticks[name] for name in _MODEL}
            columns |= {f"{k}_true": v for k, v in truth.at(ticks, stretch.truths).items()}
        # New columns go last, since scripts may count them.
        columns["dt"] = np.full(len(ticks), settings.dt or np.nan)
        if recording.has_alarms:
            states, index = alarms.at(ticks, stretch.alarms)
            columns |= {name: values[index] for name, values in _alarm_columns(states).items()}
        yield columns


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
