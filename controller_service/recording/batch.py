"""Internal: what travels through the pipe between the service and the writer process."""

import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgpack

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

# Actions and changes of the alarms outlast a loss of ticks. This many of each wait, the latest.
MAX_WAITING_NOTES = 1000
_MSGPACK_BIN_32 = 0xC6

# The alarms and the trip that stand from a tick on: time_ns, tick, names, Trip.as_dict() or None.
AlarmNote = tuple[int, int, Sequence[str], dict[str, Any] | None]
# An operator's action: time_ns, and the message of /action.
ActionNote = tuple[int, dict[str, Any]]


class Folder(NamedTuple):
    """Where to write, the cap on all recordings there, and the free space that is too little."""

    path: str
    total_bytes: int | None
    low_bytes: int


class Batch(NamedTuple):
    """A piece of one loop's recording. The parts apply in the order in which they stand."""

    track: int
    loop: dict[str, Any] | None = None  # reaches each writer once, with the track's first batch
    after: tuple[str | None, int] = (None, 0)  # the stem and the number of the track's last file
    rotate: bool = False
    gap: int | None = None  # something was lost before this batch, with this many ticks in it
    actions: Sequence[ActionNote] = ()
    snapshot: dict[str, Any] | None = None  # name: (dtype, shape, bytes)
    settings: dict[str, Any] | None = None  # those of the snapshot
    ticks: int = 0
    rows: bytes | bytearray = b""
    warnings: Sequence[tuple[int, str]] = ()  # (row, text); empty text ends a warning
    truths: Sequence[tuple[int, bytes]] = ()  # (row, msgpack as the rig sent it, unchecked)
    extras: Sequence[tuple[int, bytes]] = ()  # (row, the floats of Controller.extras)
    alarms: Sequence[AlarmNote] = ()  # may begin before the rows, among ticks that were lost
    last: bool = False

    @property
    def size(self) -> int:
        """Roughly, in bytes."""
        arrays = sum(len(data) for *_, data in (self.snapshot or {}).values())
        notes = sum(len(note) for _, note in (*self.truths, *self.extras))
        return 256 + arrays + len(self.rows) + notes + 1024 * len(self.actions)

    def encode(self) -> list[memoryview]:
        """The pieces of one msgpack array: the batch, and then each array of its snapshot.

        Those are not copied, since packing a large one would keep the interpreter from the ticks.
        """
        arrays = self.snapshot or {}
        outline = self.snapshot and {name: entry[:2] for name, entry in arrays.items()}
        packer = msgpack.Packer(unicode_errors="replace")
        head = packer.pack_array_header(1 + len(arrays))
        pieces = [head + packer.pack(self._replace(snapshot=outline))]
        for *_, data in arrays.values():
            pieces += struct.pack(">BI", _MSGPACK_BIN_32, len(data)), data
        return [memoryview(piece) for piece in pieces]

    @classmethod
    def decode(cls, unpacked: list[Any]) -> "Batch":
        batch, arrays = cls._make(unpacked[0]), unpacked[1:]
        for entry, data in zip((batch.snapshot or {}).values(), arrays, strict=True):
            entry.append(data)
        return batch


class Receipt(NamedTuple):
    """The writer's answer to each batch: why it was not stored, and the track's latest file."""

    failure: str | None
    stem: str | None
    part: int


class Loss(NamedTuple):
    """Ticks that did not reach the disk. There is no `reason` if the writer ended."""

    track: int
    ticks: int
    reason: str | None
