"""Internal: what travels through the pipe from the service to the writer process."""

import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

# A row is this stamp followed by the Controller's frame.
STAMP_FIELDS = (
    ("time_ns", "q"),
    ("tick", "q"),
    ("episode", "q"),
    ("compute_us", "d"),
    ("latency_us", "d"),
    ("round_trip_us", "d"),
)
STAMP = struct.Struct("=" + "".join(code for _, code in STAMP_FIELDS))

# Changes of the alarms outlast a loss of ticks. This many wait, the latest ones.
MAX_WAITING_ALARMS = 1000

# The alarms and the trip that stand from a tick on: time_ns, tick, names, Trip.as_dict() or None.
AlarmNote = tuple[int, int, Sequence[str], dict[str, Any] | None]


class Batch(NamedTuple):
    """A piece of one loop's recording. The parts apply in the order in which they stand."""

    track: int
    loop: dict[str, Any] | None = None  # only in a track's first batch
    rotate: bool = False
    gap: int | None = None  # something was lost before this batch, with this many ticks in it
    snapshot: dict[str, Any] | None = None  # name: (dtype, shape, bytes)
    rows: bytes | bytearray = b""
    warnings: Sequence[tuple[int, str]] = ()  # (row, text); empty text ends a warning
    truths: Sequence[tuple[int, bytes]] = ()  # (row, msgpack as the rig sent it, unchecked)
    alarms: Sequence[AlarmNote] = ()  # may begin before the rows, among ticks that were lost
    last: bool = False


class Loss(NamedTuple):
    """The writer's only kind of reply: it could not store a batch."""

    track: int
    ticks: int
    reason: str
