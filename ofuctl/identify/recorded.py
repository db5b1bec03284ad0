"""A recording, or the CSV that `ofuctl export` made of it, becomes `Samples`.

As a plain log the CSV would mislead: `u_applied` stands a row later than the state that it
followed, `u` may never have been applied, and the clock shows neither skipped ticks nor episodes.
"""

import re
from pathlib import Path

import numpy as np

from ofuctl.identify.logs.columns import EXPORTED_COPY, Header
from ofuctl.identify.logs.reader import TableReader
from ofuctl.identify.logs.table import NO_TIME, LogOptions, Table
from ofuctl.identify.samples import Samples
from ofuctl.recordings.reader import Recording
from protocol.arrays import Array
from protocol.errors import InputError

_EXPORT_MARKS = {"tick", "episode", "x1", "u1", "u_applied1"}
# The apostrophe by which an export keeps a spreadsheet from seeing a formula.
_FORMULA_GUARD = re.compile(r"(?<=;)'(?=[\s\"]*[-=+@])")


def read_recording(path: Path, options: LogOptions) -> Samples:
    """Signals go by x1, u1, d1 …, by number or by name. With no choice, all are used."""
    recording = Recording(path)
    settings = recording.settings
    fields = ("tick", "episode", "x", "u", "u_applied", *("d",) * bool(settings.d_scale.size))
    blocks = [[block[name].copy() for name in fields] for block in recording.blocks()]
    tick, episode, *signals = map(np.concatenate, zip(*blocks, strict=True))
    column = {"tick": tick, "episode": episode}
    for field, values in zip(fields[2:], signals, strict=True):
        known = np.where(np.isfinite(values), values, np.nan)
        column |= {f"{field}{i}": signal for i, signal in enumerate(known.T, 1)}
    titles: dict[str, tuple[str, str]] = {}
    for k, names in (("x", settings.x_names), ("u", settings.u_names)):
        pairs = zip(names, getattr(settings, f"{k}_units"), strict=True)
        titles |= {f"{k}{i}": title for i, title in enumerate(pairs, 1)}

    def choose(letter: str, wanted: list[str]) -> list[str]:
        own = _numbered(letter, list(column))
        named = Header([titles.get(key, (key,))[0] for key in own], len(own))
        if wanted and not own:
            raise InputError(f"{path} was recorded without loads")
        return [
            name.lower() if name.lower() in own else own[named.find_all(str(path), [name])[0]]
            for name in wanted
        ] or own

    chosen = choose("x", options.states), choose("u", options.inputs), choose("d", options.loads)
    samples = _samples(column, *chosen, titles, settings.dt)
    samples.plant = recording.plant
    samples.d_scale = [float(settings.d_scale[int(name[1:]) - 1]) for name in chosen[2]]
    return samples


def is_export(table: Table) -> bool:
    """Also after a spreadsheet has saved it, or columns were moved."""
    return set(table.header.names) >= _EXPORT_MARKS


def read_export(table: Table, options: LogOptions) -> Samples:
    """Without a choice of states, of inputs or of loads, all are used."""
    names = table.header.names
    matches = {name: EXPORTED_COPY.fullmatch(_FORMULA_GUARD.sub("", name)) for name in names}
    copies = {name: match for name, match in matches.items() if match}
    titles = {match[1]: (match[2], match[3] or "") for match in copies.values()}
    picked = (table.header.name(index) for index in table.indices)
    keys = (
        copies[name][1] if name in copies else name.replace("u_applied", "u") for name in picked
    )
    states, inputs, loads = (
        [next(keys) for _ in wanted] or _numbered(letter, names)
        for letter, wanted in zip(
            "xud", (options.states, options.inputs, options.loads), strict=True
        )
    )
    if len(set(inputs)) < len(inputs):
        raise InputError(f"{table.sheet.name}: u and u_applied are one input; choose either")
    needed = {"tick", "episode", "time", "dt", *states, *inputs, *loads, *map(_applied, inputs)}
    wanted = [name for name in needed if name in names]
    reader = TableReader(table, options)
    column = dict(zip(wanted, reader.columns(list(map(names.index, wanted))).T, strict=True))
    notes = reader.notes()
    notes.append("this is an export of a recording, so each input is what the rig next reported")
    dt = None if options.time == NO_TIME else _sample_time(column, notes)
    samples = _samples(column, states, inputs, loads, titles, dt)
    samples.notes += notes
    return samples


def _samples(
    column: dict[str, Array],
    states: list[str],
    inputs: list[str],
    loads: list[str],
    titles: dict[str, tuple[str, str]],
    dt: float | None,
) -> Samples:
    chosen = states + inputs + loads
    if twice := [name for name in chosen if chosen.count(name) > 1]:
        raise InputError(f"{twice[0]} is chosen twice")
    x = np.array([column[name] for name in states]).T
    # A load that the rig never gave is as good as one that never moved.
    d = [np.zeros(len(x)) if np.isnan(column[name]).all() else column[name] for name in loads]
    u = np.array([*(_driving(column, name) for name in inputs), *d]).T
    samples = Samples(x, u, _in_a_row(column), states, inputs + loads, dt, loads=len(loads))
    given = [titles.get(key, (key, "")) for key in chosen]
    samples.titles = [("" if re.fullmatch(r"[xud]\d+", name) else name, u) for name, u in given]
    if dt is not None:
        samples.seconds = (column["tick"] - column["tick"][0]) * dt
    return samples


def _numbered(letter: str, names: list[str]) -> list[str]:
    return [name for name in names if re.fullmatch(rf"{letter}\d+", name)]


def _applied(name: str) -> str:
    return re.sub(r"^u(?=\d+$)", "u_applied", name)


def _in_a_row(column: dict[str, Array]) -> np.ndarray:
    """Where a tick comes straight after the one in the row before."""
    return np.r_[False, (np.diff(column["tick"]) == 1) & (np.diff(column["episode"]) == 0)]


def _driving(column: dict[str, Array], name: str) -> Array:
    """What drove the plant from each tick on, which the rig reports only with the next."""
    if _applied(name) == name or _applied(name) not in column:
        return column[name]
    applied = column[_applied(name)]
    sent = column.get(name, applied)
    return np.concatenate([np.where(np.isfinite(applied[1:]), applied[1:], sent[:-1]), sent[-1:]])


def _sample_time(column: dict[str, Array], notes: list[str]) -> float | None:
    if "dt" in column:
        return float(column["dt"][0]) if column["dt"][0] > 0 else None
    # Earlier releases exported only the clock.
    steps = np.diff(column.get("time", np.nan * column["tick"]))[_in_a_row(column)[1:]]
    steps = steps[steps > 0]
    if not len(steps):
        return None
    notes.append("the sample time is from the service's clock; give --dt if it is wrong")
    return float(f"{np.median(steps):.3g}")
