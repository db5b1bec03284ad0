"""Internal: reading a recording piece by piece, also one that was cut short or is still growing."""

import io
import json
import os
import struct
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mcap import records
from mcap.data_stream import ReadDataStream
from mcap.exceptions import McapError
from mcap.opcode import Opcode
from mcap.stream_reader import get_chunk_data_stream
from mcap.writer import MCAP0_MAGIC
from numpy.typing import NDArray
from zstandard import ZstdError

from controller_service.recording import file_format
from controller_service.recording.file_format import Table, Topic
from protocol.arrays import Array
from protocol.errors import InputError
from protocol.settings import Settings
from protocol.trips import Trip

_RECORD = struct.Struct("<BQ")
_MESSAGE = struct.Struct("<H4xQ8x")  # channel and log time
_TICK_NUMBER = struct.Struct("<4xq")
# A file may end in a chunk that holds only a gap.
_TAIL_CHUNKS = 2
_STRETCH_BYTES = 2**22
_KNOWN = frozenset(Opcode)
_READ = frozenset({Opcode.CHUNK, Opcode.MESSAGE, Opcode.CHANNEL, Opcode.METADATA})
_TOPICS = {topic.path: topic for topic in Topic}
_BETWEEN_STRETCHES = frozenset({Topic.GAP, Topic.SNAPSHOT, Topic.ACTION})
_MALFORMED = (ValueError, TypeError, LookupError, AttributeError, struct.error, McapError)


class Edge(NamedTuple):
    time_ns: int
    tick: int


class Standing(NamedTuple):
    """The alarms and the trip that stand from `tick` on, which may be a tick that was lost."""

    time_ns: int
    tick: int
    alarms: tuple[str, ...]
    trip: Trip | None

    @classmethod
    def read(cls, time_ns: int, message: dict[str, Any]) -> "Standing":
        trip = None if message["trip"] is None else Trip.read(message["trip"])
        return cls(time_ns, int(message["tick"]), tuple(map(str, message["alarms"])), trip)


class Effect(NamedTuple):
    """What an action did to the controller. `settings` are None unless it changed them."""

    settings: Settings | None
    forget: bool
    frozen: bool
    manual: list[float] | None


class Action(NamedTuple):
    """What an operator did, when (Unix time) and from where. `do` has the wire message's keys."""

    time: float
    source: str
    do: dict[str, Any]


@dataclass
class Stretch:
    """Ticks with nothing lost and no action between them, under one set of `settings`.

    `ticks` and `truths` also have a `time_ns` column, and `ticks` the loads `d`, NaN if not given.
    `actions` came before the first tick. A replay restores the `snapshot`, repeats the `effects`,
    and gives each tick its `extras`.
    """

    ticks: Table
    truths: Table
    settings: Settings
    actions: list[Action] = field(default_factory=list)
    effects: list[Effect] = field(default_factory=list)
    extras: dict[int, Array] = field(default_factory=dict)  # by time_ns
    warnings: list[tuple[int, str]] = field(default_factory=list)  # (time_ns, text)
    alarms: list[Standing] = field(default_factory=list)
    after_gap: bool = False
    snapshot: tuple[Settings, dict[str, NDArray[Any]]] | None = None

    def __post_init__(self) -> None:
        if loads := len(self.settings.d_scale):
            for row, time_ns in enumerate(self.ticks["time_ns"].tolist()):
                if time_ns in self.extras:
                    self.ticks["d"][row] = self.extras[time_ns][:loads]


class _Rows:
    """Gathers the CDR messages of one topic into a table, which has room for `loads`."""

    def __init__(self, dtype: np.dtype[np.void], loads: int = 0) -> None:
        self._dtype = np.dtype([("time_ns", "<i8"), ("d", "<f8", (loads,)), *dtype.descr])
        self._no_loads = np.full(loads, np.nan, "<f8").tobytes()
        self._size = len(file_format.CDR_LITTLE_ENDIAN) + dtype.itemsize
        self._pieces: list[Any] = []
        self.held_bytes = 0

    def add(self, time_ns: int, payload: memoryview) -> None:
        if len(payload) != self._size:
            raise ValueError("a message does not fit the settings")
        head = time_ns.to_bytes(8, "little") + self._no_loads
        self._pieces += head, payload[len(file_format.CDR_LITTLE_ENDIAN) :]
        self.held_bytes += self._size

    def take(self) -> Table:
        data = bytearray().join(self._pieces)
        self._pieces, self.held_bytes = [], 0
        return np.frombuffer(data, self._dtype)


class Recording:
    """One file. After a pass over it, `dropped` counts the ticks that the recorder lost,
    `complete` says that the file was closed, and `damaged` that part of it was unreadable.
    `last_alarms` and `last_actions` then hold those that came after the last tick that was stored.
    `settings` are those at the file's start, and `last_settings` those that the pass ended with."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.dropped = 0
        self.complete = self.damaged = False
        self.last_alarms: list[Standing] = []
        self.last_actions: list[Action] = []
        try:
            if not self.is_recording(path):
                raise InputError(f"{path} is not a recording: it is no MCAP file")
            loops = ((time, p) for topic, time, p in self._messages() if topic is Topic.LOOP)
            self.start_ns, payload = next(loops, (0, None))
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        if payload is None:
            raise InputError(f"{path} holds no ofuctl recording, or its beginning is damaged")
        try:
            self._read_loop(json.loads(bytes(payload)))
        except InputError:
            raise
        except _MALFORMED as error:
            raise InputError(f"{path} is not an ofuctl recording: {error!r} in /loop") from None

    @staticmethod
    def is_recording(path: str | Path) -> bool:
        with open(path, "rb") as file:
            return file.read(len(MCAP0_MAGIC)) == MCAP0_MAGIC

    def blocks(self) -> Iterator[Table]:
        """The ticks alone, a few megabytes at a time."""
        return (stretch.ticks for stretch in self.stretches())

    def stretches(self, may_be_empty: bool = False) -> Iterator[Stretch]:
        """Raises InputError if the file turns out to hold no tick, unless it `may_be_empty`."""
        empty = True
        try:
            for stretch in self._stretches():
                empty = False
                yield stretch
        except _MALFORMED as error:
            raise InputError(f"{self.path} is damaged: {error}") from None
        if empty and not may_be_empty:
            raise InputError(f"{self.path} holds no ticks ({self.dropped} were dropped)")

    def edge(self, last: bool) -> Edge | None:
        """The first or the last tick, without decoding those between. None if there is none."""
        found = None
        for topic, time_ns, payload in self._messages(tail=last):
            if topic is Topic.TICK and len(payload) >= _TICK_NUMBER.size:
                found = Edge(time_ns, *_TICK_NUMBER.unpack_from(payload))
                if not last:
                    break
        return found

    def caveats(self) -> list[str]:
        """What the last pass found missing, in words."""
        texts = []
        if self.dropped:
            texts.append(f"The recorder dropped {self.dropped:,} ticks; the loop itself ran on.")
        if self.damaged:
            texts.append("The file is damaged, and part of it could not be read.")
        elif not self.complete:
            texts.append("The file was cut short or is still being written.")
        return texts

    def _read_loop(self, loop: dict[str, Any]) -> None:
        if loop["version"] not in range(1, file_format.VERSION + 1):
            raise InputError(
                f"{self.path} has format version {loop['version']!r}; "
                f"this ofuctl reads up to {file_format.VERSION}"
            )
        self.version = int(loop["version"])
        self.plant = str(loop["plant"])
        self.part = int(loop["part"])
        self.resumed = bool(loop["resumed"])
        self.made_with = {name: str(value) for name, value in loop["made_with"].items()}
        self.settings = self.last_settings = self._parse(loop["settings"])

    def _parse(self, stored: dict[str, Any]) -> Settings:
        # A later ofuctl may know more settings than this one.
        known = {k: v for k, v in stored.items() if k in Settings.model_fields}
        return Settings.parse(known, where=str(self.path))

    def _stretches(self) -> Iterator[Stretch]:
        n, m, loads = self.settings.n, self.settings.m, len(self.settings.d_scale)
        ticks = _Rows(file_format.tick_dtype(n, m), loads)
        truths = _Rows(file_format.truth_dtype(n, m))
        notes: dict[str, Any] = {"settings": self.settings}
        in_gaps = tick_ns = noted_ns = extra_bytes = 0
        for topic, time_ns, payload in self._messages():
            # Notes of every kind come ahead of their ticks, and must share a stretch with them.
            full = ticks.held_bytes + extra_bytes > _STRETCH_BYTES and noted_ns <= tick_ns
            if ticks.held_bytes and (full or topic in _BETWEEN_STRETCHES):
                yield Stretch(ticks.take(), truths.take(), **notes)
                notes, extra_bytes = {"settings": notes["settings"]}, 0
            if topic is Topic.TICK:
                ticks.add(time_ns, payload)
                tick_ns = time_ns
                continue
            noted_ns = max(noted_ns, time_ns)
            if topic is Topic.TRUTH:
                truths.add(time_ns, payload)
            elif topic is Topic.EXTRAS:
                notes.setdefault("extras", {})[time_ns] = file_format.decode_extras(payload, loads)
                extra_bytes += len(payload)
            elif topic is Topic.GAP:
                in_gaps += int(json.loads(bytes(payload))["dropped"])
                self.dropped = max(self.dropped, in_gaps)
                notes |= {"after_gap": True, "snapshot": None}
            else:
                self._note(notes, topic, time_ns, json.loads(bytes(payload)))
        self.last_settings = notes["settings"]
        if ticks.held_bytes:
            yield Stretch(ticks.take(), truths.take(), **notes)
            notes = {}
        self.last_alarms, self.last_actions = notes.get("alarms", []), notes.get("actions", [])

    def _note(self, notes: dict[str, Any], topic: Topic, time_ns: int, message: Any) -> None:
        """Add a rare message to the fields of the next Stretch."""
        if topic is Topic.WARNING:
            notes.setdefault("warnings", []).append((time_ns, str(message["text"])))
        elif topic is Topic.ALARMS:
            notes.setdefault("alarms", []).append(Standing.read(time_ns, message))
        elif topic is Topic.SNAPSHOT:
            if "settings" in message:
                notes["settings"] = self._parse(message["settings"])
            notes["snapshot"] = notes["settings"], file_format.decode_snapshot(message)
            notes["effects"] = []  # it holds those of the actions before it
        elif topic is Topic.ACTION:
            action = Action(float(message["time"]), str(message["source"]), dict(message["do"]))
            notes.setdefault("actions", []).append(action)
            if effect := message.get("effect"):
                settings = self._parse(effect["settings"]) if "settings" in effect else None
                notes["settings"] = settings or notes["settings"]
                rest = (effect[name] for name in Effect._fields[1:])
                notes.setdefault("effects", []).append(Effect(settings, *rest))

    def _messages(self, tail: bool = False) -> Iterator[tuple[Topic, int, memoryview]]:
        """(topic, log time, payload) in the file's order. A damaged chunk reads as a gap."""
        topics: dict[int, Topic] = {}
        for opcode, body in _last_chunks(self._records()) if tail else self._records():
            try:
                for kind, content in _unchunked(opcode, body):
                    if kind == Opcode.MESSAGE:
                        channel, time_ns = _MESSAGE.unpack_from(content)
                        if channel in topics:
                            yield topics[channel], time_ns, content[_MESSAGE.size :]
                    elif kind == Opcode.CHANNEL:
                        declared = records.Channel.read(_stream(content))
                        if declared.topic in _TOPICS:
                            topics[declared.id] = _TOPICS[declared.topic]
                    elif kind == Opcode.METADATA:
                        found = records.Metadata.read(_stream(content))
                        if found.name == file_format.METADATA_NAME:
                            self.dropped = max(self.dropped, int(found.metadata["dropped"]))
            except (*_MALFORMED, ZstdError, MemoryError, OverflowError, RuntimeError):
                self.damaged = True
                yield Topic.GAP, 0, memoryview(b'{"dropped": 0}')

    def _records(self) -> Iterator[tuple[int, bytes]]:
        """The whole records of the data section that can matter."""
        with open(self.path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            file.seek(max(0, size - len(MCAP0_MAGIC)))
            closed = file.read() == MCAP0_MAGIC
            file.seek(len(MCAP0_MAGIC))
            while len(head := file.read(_RECORD.size)) == _RECORD.size:
                opcode, length = _RECORD.unpack(head)
                if opcode == Opcode.DATA_END:
                    self.complete = True
                    return
                # A power cut can leave zeros at the end, and no record has the opcode 0.
                if opcode == 0 or length > size - file.tell():
                    break
                body = file.read(length)
                if opcode in _READ:
                    yield opcode, body
                elif opcode not in _KNOWN:
                    self.damaged = True
            self.damaged |= closed


def _last_chunks(found: Iterator[tuple[int, bytes]]) -> Iterator[tuple[int, bytes]]:
    """The records with all but the last chunks left out."""
    chunks: deque[tuple[int, bytes]] = deque(maxlen=_TAIL_CHUNKS)
    for record in found:
        if record[0] == Opcode.CHUNK:
            chunks.append(record)
        else:
            yield record
    yield from chunks


def _stream(data: bytes | memoryview) -> ReadDataStream:
    return ReadDataStream(io.BytesIO(data))


def _unchunked(opcode: int, body: bytes) -> Iterator[tuple[int, memoryview]]:
    """The records in a chunk, without the library's object for each; any other record as it is."""
    if opcode != Opcode.CHUNK:
        yield opcode, memoryview(body)
        return
    stream, size = get_chunk_data_stream(records.Chunk.read(_stream(body)), validate_crc=True)
    data, start = memoryview(stream.read(size)), 0
    while start < size:
        opcode, length = _RECORD.unpack_from(data, start)
        start += _RECORD.size + length
        yield opcode, data[start - length : start]
