"""Internal: one loop's recording, as far as the tick thread is concerned."""

import json
import math
import time
from collections import deque
from collections.abc import Sequence
from typing import Any

import msgpack

from controller_service.recording.batch import (
    MAX_WAITING_NOTES,
    STAMP,
    ActionNote,
    AlarmNote,
    Batch,
)
from controller_service.recording.pipe import WriterPipe

_BATCH_BYTES = 2**16
# What the file adds to each message and to each batch. Sizes are reckoned before compression.
_MESSAGE_OVERHEAD = 64
_BATCH_OVERHEAD = 256
_ALARM_BYTES = 320
# Copying a larger controller would hold up the other loops.
_QUICK_SNAPSHOT_BYTES = 2 << 20


class Track:
    """Gathers ticks into batches, and takes a snapshot wherever a replay must be able to start:
    at the head of each file, and after each loss. `dropped` counts this loop's lost ticks.

    A large controller's snapshot is left to the owner, who should call `take_snapshot` on another
    thread once a tick has set `wants_snapshot`. Failing that, the next tick takes it.
    """

    def __init__(
        self, pipe: WriterPipe, number: int, plant: str, controller: Any, resumed: bool
    ) -> None:
        settings = controller.settings
        self.number = number
        self.dropped = 0
        self.wants_snapshot = self.closed = False
        self._pipe, self._lock, self._controller = pipe, pipe.lock, controller
        self._settings = settings
        self._loop = {
            "plant": plant,
            "resumed": resumed,
            "settings": settings.as_dict(),
        }
        # The wall clock is read once, so that setting it cannot disorder a file.
        # perf_counter is monotonic too, and fine enough everywhere to tell any two ticks apart.
        self._epoch_ns = time.time_ns() - time.perf_counter_ns()
        self._row_bytes = STAMP.size + controller.frame.nbytes
        self._large = controller.memory_bytes(settings) > _QUICK_SNAPSHOT_BYTES
        self._max_file_bytes = self._batch_bytes = self._row_room = _BATCH_BYTES
        self._max_truth_bytes = 12 * settings.n * (settings.n + settings.m) + 64
        self._rows = bytearray()
        self._warnings: list[tuple[int, str]] = []
        self._truths: list[tuple[int, bytes]] = []
        self._extras: list[tuple[int, bytes]] = []
        self._actions: deque[ActionNote] = deque(maxlen=MAX_WAITING_NOTES)
        self._alarm_notes: deque[AlarmNote] = deque(maxlen=MAX_WAITING_NOTES)
        self._alarms: tuple[Sequence[str], dict[str, Any] | None] = ((), None)
        self._alarms_due = False
        self._warning: str | None = None
        self._truth = b""
        self._truth_due = False
        self._gap: int | None = None
        self._file_bytes = 0
        self._rotate = False
        self._snapshot_due = True

    def tick(
        self,
        tick: int,
        episode: int,
        compute_us: float,
        latency_us: float,
        round_trip_us: float | None = None,
    ) -> None:
        """Record the Controller's last step, on the thread that took it.

        `round_trip_us` is what the rig measured for the tick before.
        """
        controller = self._controller
        if self._alarms_due:
            self.alarms(tick, *self._alarms)
        stamp = STAMP.pack(
            time.perf_counter_ns() + self._epoch_ns,
            tick,
            episode,
            compute_us,
            latency_us,
            math.nan if round_trip_us is None else round_trip_us,
        )
        with self._lock:
            if self._truth_due or controller.warning != self._warning:
                self._annotate()
            rows = self._rows
            if (extras := controller.extras) is not None:
                self._extras.append((len(rows) // self._row_bytes, extras.tobytes()))
                self._row_room -= extras.nbytes
            rows += stamp
            rows += controller.frame.tobytes()
            if len(rows) >= self._row_room:
                self.hand_over()
                self._pipe.pump()
        if self._snapshot_due and self._pipe.has_room_for_snapshot:
            if self._large and not self.wants_snapshot:
                self.wants_snapshot = True
            else:
                self.take_snapshot()

    def alarms(self, tick: int, names: Sequence[str], trip: dict[str, Any] | None) -> None:
        """Note the alarms and the trip that stand from `tick` on, just before it is recorded."""
        self._alarms, self._alarms_due = (tuple(names), trip), False
        with self._lock:
            self._alarm_notes.append((time.perf_counter_ns() + self._epoch_ns, tick, *self._alarms))

    def action(self, action: dict[str, Any], earlier: bool = False) -> None:
        """Note an operator's action, just applied, between a recorded tick and the next step.

        `action` has `time`, `source` and `do`. Its effect is read from the controller, and replay
        repeats it in this order: settings, forget, freeze or learn, manual or auto. An `earlier`
        action was taken before this recording began, so its first snapshot holds the effect.
        """
        controller = self._controller
        manual = controller.manual
        effect = {
            "forget": bool(action["do"].get("forget")) and not earlier,
            "frozen": controller.frozen,
            "manual": None if manual is None else manual.tolist(),
        }
        if controller.settings is not self._settings:
            self._settings = controller.settings
            effect["settings"] = self._settings.as_dict()
        # Through JSON, so that the queued copy is plain data that its owner cannot change.
        text = json.dumps(action | {"effect": effect}, default=str)
        with self._lock:
            if self.closed:
                return
            self._hand_over_ticks()
            self._file_bytes += len(text) + _BATCH_OVERHEAD
            self._actions.append((time.perf_counter_ns() + self._epoch_ns, json.loads(text)))
            if "settings" in effect:
                self._loop = self._loop | {"settings": effect["settings"]}
            # At once: the last action before a crash is the one that will be looked for.
            self.hand_over()
            self._pipe.pump()

    def truth(self, value: Any) -> None:
        """Note the plant's true A and B from the coming tick on. The writer checks them."""
        try:
            packed = msgpack.packb(value)
        except (TypeError, ValueError, OverflowError):
            return
        if len(packed) <= self._max_truth_bytes and packed != self._truth:
            self._truth, self._truth_due = packed, True

    def take_snapshot(self) -> None:
        """On any thread, between a recorded tick and the next step of the controller."""
        self.wants_snapshot = False
        if not self._pipe.has_room_for_snapshot:
            return
        # The copy is made outside the lock, which every loop's tick takes.
        snapshot = {
            name: (array.dtype.str, array.shape, array.ravel().view("u1").data)
            for name, array in self._controller.snapshot().items()
        }
        with self._lock:
            if not self.closed:
                self._send_snapshot(snapshot)

    def limit_files(self, size: int) -> None:
        self._max_file_bytes, batch_bytes = size, min(_BATCH_BYTES, size // 16)
        self._row_room += batch_bytes - self._batch_bytes
        self._batch_bytes = batch_bytes

    def close(self) -> None:
        with self._lock:
            if self.closed:
                return
            self._hand_over_ticks()
            self._send(last=True)
            self.closed = True
            self._pipe.pump()

    def hand_over(self) -> None:
        """Queue all that has gathered for the writer. The caller holds the lock."""
        self._hand_over_ticks()
        if self._actions and self._pipe.has_room:
            self._send()

    def lost(self, ticks: int) -> None:
        self.dropped += ticks
        self._snapshot_due = True

    def _hand_over_ticks(self) -> None:
        """They are dropped if there is no room."""
        rows, warnings, truths, extras = self._rows, self._warnings, self._truths, self._extras
        if not rows:
            return
        self._rows, self._warnings, self._truths, self._extras = bytearray(), [], [], []
        self._row_room = self._batch_bytes
        ticks = len(rows) // self._row_bytes
        if self.closed:
            return
        if not self._pipe.has_room:
            self._pipe.drop(ticks)
            self._gap = (self._gap or 0) + ticks
            self.lost(ticks)
            return
        self._file_bytes += len(self._alarm_notes) * _ALARM_BYTES
        self._send(ticks=ticks, rows=rows, warnings=warnings, truths=truths, extras=extras)
        notes = [*warnings, *truths, *extras]
        self._file_bytes += len(rows) + sum(len(note) for _, note in notes) + _BATCH_OVERHEAD
        self._file_bytes += (ticks + len(notes)) * _MESSAGE_OVERHEAD
        if self._file_bytes + 2 * self._batch_bytes >= self._max_file_bytes:
            self._snapshot_due = self._rotate = True

    def _annotate(self) -> None:
        row = len(self._rows) // self._row_bytes
        if self._controller.warning != self._warning:
            self._warning = self._controller.warning
            self._warnings.append((row, self._warning or ""))
        if self._truth_due:
            self._truths.append((row, self._truth))
            self._truth_due = False

    def _send_snapshot(self, snapshot: dict[str, Any]) -> None:
        self._hand_over_ticks()
        self._send(rotate=self._rotate, snapshot=snapshot, settings=self._loop["settings"])
        if self._rotate:
            self._file_bytes = 0
        # Even a snapshot larger than the limit leaves half of each file to ticks.
        as_text = sum(len(data) for *_, data in snapshot.values()) * 4 // 3
        self._file_bytes += min(as_text, self._max_file_bytes // 2)
        self._snapshot_due = self._rotate = False
        self._warning, self._truth_due = None, bool(self._truth)
        self._alarms_due = any(self._alarms)

    def _send(self, **parts: Any) -> None:
        parts |= {"alarms": list(self._alarm_notes), "actions": list(self._actions)}
        self._pipe.send(Batch(self.number, self._loop, gap=self._gap, **parts))
        self._alarm_notes.clear()
        self._actions.clear()
        self._gap = None
