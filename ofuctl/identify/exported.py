"""A CSV from `ofuctl export` becomes the same `Samples` as its recording.

As a plain log it would mislead: `u_applied` stands a row later than the state that it followed,
`u` may never have been applied, and the clock shows neither skipped ticks nor episodes.
"""

import re

import numpy as np

from ofuctl.identify.logs.reader import NO_TIME, LogOptions, Table, read_columns
from ofuctl.identify.recorded import driving_inputs, in_a_row
from ofuctl.identify.samples import Samples
from protocol.arrays import Array
from protocol.errors import InputError

_MARKS = {"tick", "episode", "x1", "u1", "u_applied1"}
_INPUT = re.compile(r"u(?:_applied)?(\d+)")


def is_export(table: Table) -> bool:
    """Also after a spreadsheet has saved it, or columns were moved."""
    return set(table.header.names) >= _MARKS


def read_export(table: Table, options: LogOptions) -> Samples:
    """Without a choice of states or of inputs, all are used."""
    names, n = table.header.names, len(options.states)
    chosen = [table.header.name(index) for index in table.indices]
    states = chosen[:n] or [name for name in names if re.fullmatch(r"x\d+", name)]
    inputs = chosen[n:][: len(options.inputs)] or [k for k in names if re.fullmatch(r"u\d+", k)]
    sources = [_sources(name, names) for name in inputs]
    if len(set(sources)) < len(sources):
        raise InputError(f"{table.sheet.name}: u and u_applied are one input; choose either")
    clocks = [name for name in ("time", "dt") if name in names]
    wanted = list({*clocks, "tick", "episode", *states, *(k for pair in sources for k in pair)})
    values, notes = read_columns(table, [names.index(name) for name in wanted], options)
    column = dict(zip(wanted, values.T, strict=True))

    # Column by column in memory, as from a recording, so that even the rounding is the same.
    x = np.array([column[name] for name in states]).T
    u = np.array([_driving(column, *pair) for pair in sources]).T
    follows = in_a_row(column["tick"], column["episode"])
    samples = Samples(x, u, follows, states, [sent for sent, _ in sources], notes=notes)
    notes.append("this is an export of a recording, so each input is what the rig next reported")
    if options.time != NO_TIME:
        samples.dt = _sample_time(column, samples)
    if samples.dt is not None:
        samples.seconds = (column["tick"] - column["tick"][0]) * samples.dt
    return samples


def _sources(name: str, names: list[str]) -> tuple[str, str]:
    """The columns of an input as sent and as applied; any other column stands for both."""
    match = _INPUT.fullmatch(name)
    pair = (f"u{match[1]}", f"u_applied{match[1]}") if match else (name, name)
    return pair if set(pair) <= set(names) else (name, name)


def _driving(column: dict[str, Array], sent: str, applied: str) -> Array:
    if sent == applied and not sent.startswith("u_applied"):
        return column[sent]
    return driving_inputs(column[sent], column[applied])


def _sample_time(column: dict[str, Array], samples: Samples) -> float | None:
    if "dt" in column:
        return float(column["dt"][0]) if column["dt"][0] > 0 else None
    # Earlier releases exported only the clock.
    steps = np.diff(column.get("time", np.full(samples.rows, np.nan)))[samples.follows[1:]]
    steps = steps[steps > 0]
    if not len(steps):
        return None
    samples.notes.append("the sample time is from the service's clock; give --dt if it is wrong")
    return float(f"{np.median(steps):.3g}")
