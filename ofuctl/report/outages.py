"""Internal: the time without a controller that lies between two recordings of one run.

A service that comes back begins a new recording, so neither file shows the outage by itself.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

from controller_service.recording.file_format import file_name
from ofuctl.recordings.reader import Recording
from protocol.errors import InputError

# Several plants' names can give the same beginning of a file's name.
_NEAREST_FILES = 16
# If the clock has run this much further than the ticks, the rig itself was away.
_SLOWER_FACTOR, _SLOWER_SECONDS = 2.0, 2.0


class Outage(NamedTuple):
    """`other` names the file on its far side."""

    seconds: float
    ticks: int
    other: str


def outage_before(recording: Recording) -> Outage | None:
    earlier = next(_neighbours(recording, later=False), None)
    return None if earlier is None else _between(earlier, recording, earlier)


def outage_after(recording: Recording) -> Outage | None:
    later = next(_neighbours(recording, later=True), None)
    return None if later is None else _between(recording, later, later)


def _between(earlier: Recording, later: Recording, other: Recording) -> Outage | None:
    """There is one only if the rig counted on through it."""
    if later.part != 1:
        return None
    end, start = earlier.edge(last=True), later.edge(last=False)
    if end is None or start is None:
        return None
    seconds, ticks = (start.time_ns - end.time_ns) / 1e9, start.tick - end.tick - 1
    dt = later.settings.dt
    if dt is not None and seconds > _SLOWER_FACTOR * (ticks + 1) * dt + _SLOWER_SECONDS:
        return None
    if seconds <= 0 or ticks <= earlier.dropped + later.dropped:
        return None
    return Outage(seconds, ticks, other.path.name)


def _neighbours(recording: Recording, later: bool) -> Iterator[Recording]:
    """The same plant's files in the same folder, the nearest first. Names sort by time."""
    own = recording.path
    paths = own.parent.glob(f"{file_name(recording.plant)}-{'[0-9]' * 8}-*.mcap")
    side = [path for path in paths if (path > own if later else path < own)]
    for path in sorted(side, reverse=not later)[:_NEAREST_FILES]:
        with contextlib.suppress(InputError):
            if (found := Recording(path)).plant == recording.plant:
                yield found
