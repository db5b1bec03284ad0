"""Internal: the writer's side of one loop, which turns its batches into a series of files."""

import contextlib
import itertools
import json
import time
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgpack
import numpy as np

from controller_service.frame import FrameLayout
from controller_service.recording import file_format
from controller_service.recording.batch import (
    MAX_WAITING_NOTES,
    STAMP_FIELDS,
    ActionNote,
    AlarmNote,
    Batch,
)
from controller_service.recording.file_format import Table, Topic
from controller_service.recording.mcap_file import McapFile, Messages
from controller_service.recording.provenance import made_with
from protocol.arrays import as_matrix


class LoopFiles:
    """A file appears with its first tick, so a loop that nothing happened to leaves none.

    `stem` and `part` name the latest file, which an earlier writer may have made.
    """

    def __init__(self, directory: Path, loop: dict[str, Any], stem: str | None, part: int) -> None:
        self._directory, self._loop = directory, loop
        self._n, self._m = loop["settings"]["n"], loop["settings"]["m"]
        shapes = FrameLayout(self._n, self._m).shapes
        self._row = np.dtype([*STAMP_FIELDS, *((name, "d", s) for name, s in shapes.items())])
        self._tick = file_format.tick_dtype(self._n, self._m)
        self._file: McapFile | None = None
        self.stem, self.part = stem, part
        self._introduced = False
        self._snapshot: dict[str, Any] | None = None
        self._alarms: deque[AlarmNote] = deque(maxlen=MAX_WAITING_NOTES)
        self._actions: deque[ActionNote] = deque(maxlen=MAX_WAITING_NOTES)
        self._gap: int | None = None
        self._dropped = 0
        self._time_ns = 2**63 - 1  # until the first tick or action gives it

    def write(self, batch: Batch) -> None:
        """Raises OSError if the batch is lost; the loss is then counted, and writing can go on."""
        if batch.rotate:
            self._close()
        if batch.gap is not None:
            self._note_gap(batch.gap)
        self._actions += batch.actions
        if batch.snapshot is not None:
            self._snapshot, self._loop["settings"] = batch.snapshot, batch.settings
            # They will follow the snapshot in the file, but it holds their effect already.
            for _, action in self._actions:
                action.pop("effect", None)
        self._alarms += batch.alarms
        if not (batch.rows or (self._file and (self._actions or (batch.last and self._gap)))):
            return
        try:
            self._write_chunk(batch)
        except OSError:
            self._note_gap(batch.ticks)
            raise

    def finish(self) -> None:
        """An action that no tick has followed gets a file even so."""
        if self._actions:
            with contextlib.suppress(OSError):
                self._write_chunk(Batch(0))
        self._close()

    def _close(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file, self._introduced = None, False
            self._dropped, self._gap = 0, None

    def _note_gap(self, ticks: int) -> None:
        self._gap = (self._gap or 0) + ticks
        self._dropped += ticks
        self._snapshot = None
        if self._file is not None:
            with contextlib.suppress(OSError):
                self._file.rewrite_metadata(
                    file_format.metadata(self._loop["plant"], self._dropped)
                )

    def _write_chunk(self, batch: Batch) -> None:
        if self._file is None:
            self._file = self._create()
        rows = np.frombuffer(batch.rows, self._row)
        if len(rows):
            self._time_ns = int(rows["time_ns"][0])
        if self._actions:
            self._time_ns = min(self._time_ns, self._actions[0][0])
        if self._alarms and not self._introduced:
            # A reader that sorts by time must still meet /loop first.
            self._time_ns = min(self._time_ns, self._alarms[0][0])
        groups = []
        if not self._introduced:
            about = {"version": file_format.VERSION, "part": self.part, "made_with": made_with()}
            groups.append(_json(Topic.LOOP, self._time_ns, about | self._loop))
        if self._gap is not None:
            groups.append(_json(Topic.GAP, self._time_ns, {"dropped": self._gap}))
        if self._snapshot is not None:
            message = file_format.encode_snapshot(self._snapshot, self._loop["settings"])
            groups.append(_json(Topic.SNAPSHOT, self._time_ns, message))
        groups += (_json(Topic.ACTION, *note) for note in self._actions)
        for row, text in batch.warnings:
            message = {"tick": int(rows["tick"][row]), "text": text}
            groups.append(_json(Topic.WARNING, int(rows["time_ns"][row]), message))
        for time_ns, tick, names, trip in self._alarms:
            message = {"tick": tick, "alarms": names, "trip": trip}
            groups.append(_json(Topic.ALARMS, time_ns, message))
        groups += self._truths(batch, rows)
        groups += self._extras(batch, rows)
        if len(rows):
            groups.append(self._ticks(rows))
        self._file.add_chunk(groups)
        self._introduced, self._gap, self._snapshot = True, None, None
        self._alarms.clear()
        self._actions.clear()
        self._time_ns = int(groups[-1].times[-1])

    def _ticks(self, rows: Table) -> Messages:
        ticks = np.empty(len(rows), self._tick)
        for name in self._tick.names or ():
            ticks[name] = rows[name]
        return _cdr(Topic.TICK, rows["time_ns"], ticks)

    def _extras(self, batch: Batch, rows: Table) -> Iterator[Messages]:
        loads = file_format.count_loads(self._loop["settings"])
        ticks = rows["tick"].tolist()
        for _, alike in itertools.groupby(batch.extras, key=lambda entry: len(entry[1])):
            messages = {k: file_format.encode_extras(ticks[k], data, loads) for k, data in alike}
            payloads = np.frombuffer(b"".join(messages.values()), np.uint8)
            times = rows["time_ns"][list(messages)]
            yield Messages(Topic.EXTRAS, times, payloads.reshape(len(times), -1))

    def _truths(self, batch: Batch, rows: Table) -> list[Messages]:
        kept, truths = [], []
        for row, packed in batch.truths:
            # A rig may send anything under this key.
            with contextlib.suppress(ValueError, TypeError, LookupError, OverflowError):
                value = msgpack.unpackb(packed)
                A = as_matrix("A", np.array(value["A"], float), self._n, self._n)
                B = as_matrix("B", np.array(value["B"], float), self._n, self._m)
                truths.append((rows["tick"][row], A, B))
                kept.append(row)
        if not kept:
            return []
        table = np.array(truths, file_format.truth_dtype(self._n, self._m))
        return [_cdr(Topic.TRUTH, rows["time_ns"][kept], table)]

    def _create(self) -> McapFile:
        plant = self._loop["plant"]
        name = file_format.file_name(plant)
        first_choice = self.stem or f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"
        schemas, channels = file_format.declarations(self._loop["settings"])
        stems = itertools.chain([first_choice], (f"{first_choice}_{k}" for k in itertools.count(2)))
        # The folder may have been cleared away since the service started.
        self._directory.mkdir(parents=True, exist_ok=True)
        while True:
            stem = next(stems)
            path = self._directory / f"{stem}-{self.part + 1:04d}.mcap"
            with contextlib.suppress(FileExistsError):
                file = McapFile(path, schemas, channels, file_format.metadata(plant, self._dropped))
                self.stem, self.part = stem, self.part + 1
                return file


def _json(topic: Topic, time_ns: int, message: dict[str, Any]) -> Messages:
    payload = np.frombuffer(json.dumps(message, default=str).encode(), np.uint8)
    return Messages(topic, np.array([time_ns]), payload[None])


def _cdr(topic: Topic, times: Any, table: Table) -> Messages:
    heads = np.tile(np.frombuffer(file_format.CDR_LITTLE_ENDIAN, np.uint8), (len(table), 1))
    return Messages(topic, times, np.hstack([heads, table.view(np.uint8).reshape(len(table), -1)]))
