"""Internal: reading a recording piece by piece, as stretches of ticks and what went with them."""

import json
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller_service.recording import file_format
from controller_service.recording.file_format import Table, Topic
from ofuctl.recordings.container import MALFORMED, Container
from protocol.arrays import Array
from protocol.errors import InputError
from protocol.settings import Settings
from protocol.trips import Trip

_TICK_NUMBER = struct.Struct("<4xq")
_STRETCH_BYTES = 2**22
_BETWEEN_STRETCHES = frozenset({Topic.GAP, Topic.SNAPSHOT, Topic.ACTION})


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


class Recording(Container):
    """One file. After a pass, `last_alarms` and `last_actions` hold those after its last tick.
    `settings` are those at the file's start, and `last_settings` those that the pass ended with."""

    def __init__(self, path: str | Path) -> None:
        super().__init__(path)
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
        except MALFORMED as error:
            raise InputError(f"{path} is not an ofuctl recording: {error!r} in /loop") from None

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
        except MALFORMED as error:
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
