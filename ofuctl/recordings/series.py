"""Internal: one plant's recordings in the order of time, and what lies between two of them.

A service that comes back begins a new recording, so no file shows an outage by itself.
"""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from controller_service.recording.file_format import file_name
from ofuctl.recordings.reader import Recording
from protocol.errors import InputError
from protocol.validation import unknown_name

# If the clock has run this much further than the ticks, the rig itself was away.
_SLOWER_FACTOR, _SLOWER_SECONDS = 2.0, 2.0
# Several plants' names can give the same beginning of a file's name.
_NEAREST_FILES = 16


class Series(NamedTuple):
    """The recordings, oldest first, and in words each file that had to be left out."""

    recordings: Sequence[Recording]
    left_out: Sequence[str] = ()


class Seam(NamedTuple):
    """From one file's last tick to the next one's first.

    `ticks` went by if the rig counted on, and it is None if the rig itself started again.
    `outage` says that they are more than the recorder lost.
    """

    seconds: float
    ticks: int | None
    outage: bool


def gather(paths: Sequence[Path], plant: str | None = None, join: bool = False) -> Series:
    """The given files and those in the given folders; with `join`, their plant's neighbours too.

    A plant that has changed its size or its `dt` shares no axes with its past. The files that
    count are those like the latest one named, or else like the latest of all.
    """
    named = [Recording(path) for path in paths if not path.is_dir()]
    left_out: list[str] = []
    listed = [file for path in paths if path.is_dir() for file in path.glob("*.mcap")]
    found = [*named, *_readable(listed, left_out)]
    plants = sorted({recording.plant for recording in found})
    if not plants:
        raise InputError(f"there is no recording in {', '.join(map(str, paths))}")
    if plant is None and len(plants) > 1:
        raise InputError(f"these are of several plants: {', '.join(plants)}; choose with --plant")
    if plant is not None and plant not in plants:
        raise InputError(unknown_name("plant", plant, plants))
    plant = plants[0] if plant is None else plant
    if join:
        found += _readable({path for each in named for path in _siblings(each)}, left_out)
    own = {each.path.resolve(): each for each in reversed(found) if each.plant == plant}
    # A copy of a file begins at the same nanosecond.
    by_start = {each.start_ns: each for each in own.values()}
    recordings = [by_start[start] for start in sorted(by_start)]
    pattern = max(
        [each for each in named if each.plant == plant] or recordings, key=lambda r: r.start_ns
    )
    if others := [each.path.name for each in recordings if _axes(each) != _axes(pattern)]:
        more = f" and {len(others) - 1:,} more" if others[1:] else ""
        left_out.append(f"Left out for another n, m, dt or number of loads: {others[0]}{more}.")
    return Series([each for each in recordings if _axes(each) == _axes(pattern)], left_out)


def seam(earlier: Recording, later: Recording) -> Seam | None:
    """None if either has no tick, or if `later` is just the next part of the same recording."""
    if later.part == earlier.part + 1:
        return None
    end, start = earlier.edge(last=True), later.edge(last=False)
    if end is None or start is None:
        return None
    seconds, ticks = max(0.0, (start.time_ns - end.time_ns) / 1e9), start.tick - end.tick - 1
    dt = later.settings.dt
    if ticks < 0 or (dt and seconds > _SLOWER_FACTOR * (ticks + 1) * dt + _SLOWER_SECONDS):
        return Seam(seconds, None, outage=False)
    lost = earlier.dropped + later.dropped
    return Seam(seconds, ticks, outage=later.part == 1 and seconds > 0 and ticks > lost)


def neighbour(recording: Recording, later: bool) -> Recording | None:
    """The same plant's nearest file in the same folder. Names sort by time."""
    own = recording.path
    side = [path for path in _siblings(recording) if (path > own if later else path < own)]
    for path in sorted(side, reverse=not later)[:_NEAREST_FILES]:
        with contextlib.suppress(InputError):
            if (found := Recording(path)).plant == recording.plant:
                return found
    return None


def _siblings(recording: Recording) -> Iterable[Path]:
    return recording.path.parent.glob(f"{file_name(recording.plant)}-{'[0-9]' * 8}-*.mcap")


def _readable(paths: Iterable[Path], left_out: list[str]) -> Iterator[Recording]:
    for path in sorted(paths):
        try:
            yield Recording(path)
        except InputError as error:
            left_out.append(f"Left out: {error}.")


def _axes(recording: Recording) -> tuple[object, ...]:
    settings = recording.settings
    return settings.n, settings.m, settings.dt, len(settings.d_scale)
