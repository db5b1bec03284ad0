"""A recording becomes `Samples`."""

from pathlib import Path

import numpy as np

from ofuctl.identify.samples import Mask, Samples
from ofuctl.recordings.reader import Recording
from protocol.arrays import Array
from protocol.errors import InputError
from protocol.validation import unknown_name


def read_recording(path: Path, states: list[str], inputs: list[str]) -> Samples:
    """`states` and `inputs` choose among x1, x2 … and u1, u2 …; empty lists choose all."""
    recording = Recording(path)
    settings = recording.settings
    fields = ("tick", "episode", "x", "u", "u_applied")
    blocks = [[block[name].copy() for name in fields] for block in recording.blocks()]
    if not blocks:
        raise InputError(f"{path} holds no ticks")
    tick, episode, x, sent, applied = map(np.concatenate, zip(*blocks, strict=True))
    follows, u = in_a_row(tick, episode), driving_inputs(sent, applied)
    x_columns, x_names = _choose("x", settings.n, states)
    u_columns, u_names = _choose("u", settings.m, inputs)
    x = np.where(np.isfinite(x), x, np.nan)
    u = np.where(np.isfinite(u), u, np.nan)
    samples = Samples(x[:, x_columns], u[:, u_columns], follows, x_names, u_names)
    samples.dt, samples.plant = settings.dt, recording.plant
    if settings.dt is not None:
        samples.seconds = (tick - tick[0]) * settings.dt
    return samples


def in_a_row(tick: Array, episode: Array) -> Mask:
    """Where a tick comes straight after the one in the row before."""
    return np.concatenate([[False], (np.diff(tick) == 1) & (np.diff(episode) == 0)])


def driving_inputs(sent: Array, applied: Array) -> Array:
    """What drove the plant from each tick on, which the rig reports only with the next."""
    return np.concatenate([np.where(np.isfinite(applied[1:]), applied[1:], sent[:-1]), sent[-1:]])


def _choose(letter: str, size: int, wanted: list[str]) -> tuple[list[int], list[str]]:
    names = [f"{letter}{number}" for number in range(1, size + 1)]
    chosen = [letter + name if name.isdecimal() else name.lower() for name in wanted] or names
    for name in chosen:
        if name not in names:
            raise InputError(unknown_name("signal", name, names))
        if chosen.count(name) > 1:
            raise InputError(f"{name} is chosen twice")
    return [names.index(name) for name in chosen], chosen
