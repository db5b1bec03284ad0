"""Internal: the service's end of the writer process. A thread feeds it, so that no tick waits."""

import contextlib
import json
import os
import queue
import subprocess
import threading
from collections import deque
from collections.abc import Iterator
from typing import IO

import msgpack

from controller_service.keeper import Keeper, Process
from controller_service.recording.batch import Batch, Folder, Loss, Receipt
from controller_service.recording.ledger import Ledger
from protocol.platform import start_child

# Ticks and snapshots each have this much room. One snapshot alone may be larger.
MAX_BACKLOG_BYTES = 16 * 2**20


class WriterPipe:
    """Keeps a writer running, and holds the batches that it has not taken yet.

    Its callers hold `lock`. `warnings` are the writer's, about the folder. `dropped` counts the
    ticks that were lost, and `reason` is why the latest were.
    """

    def __init__(self, folder: Folder) -> None:
        self.lock = threading.RLock()
        self.warnings: list[str] = []
        self.dropped = 0
        self.reason: str | None = None
        self._folder = folder
        self._ledger = Ledger()
        self._waiting: deque[Batch] = deque()
        # Bytes of ticks and of snapshots. Each list has one thread that adds to it.
        self._queued, self._taken = [0, 0], [0, 0]
        # Unlike an Event, it never makes the one who rings wait for a lock.
        self._bell: queue.SimpleQueue[None] = queue.SimpleQueue()
        self.keeper = Keeper("the recording's writer", self._start, self._attend)
        self.keeper.thread.start()

    @property
    def process(self) -> Process:
        return self.keeper.process

    @property
    def has_room(self) -> bool:
        return self._queued[0] - self._taken[0] < MAX_BACKLOG_BYTES

    @property
    def has_room_for_snapshot(self) -> bool:
        """Asks for more room than ticks do: a snapshot just before another loss is useless."""
        return sum(self._queued) - sum(self._taken) < MAX_BACKLOG_BYTES / 2

    def send(self, batch: Batch) -> None:
        """Queue a batch. Neither it nor what it holds may change afterwards."""
        self._queued[batch.snapshot is not None] += batch.size
        self._waiting.append(batch)

    def pump(self) -> None:
        """Have the queued batches passed on now."""
        if self._waiting and self._bell.empty():
            self._bell.put(None)

    def drop(self, ticks: int) -> None:
        """Count ticks for which there was no room."""
        self.dropped += ticks
        ended = self.process.returncode is not None
        self.reason = "ticks were lost for want of a writer" if ended else "the disk is too slow"

    def losses(self) -> Iterator[Loss]:
        """Counts those that were found on the writer's side since the last call."""
        while self._ledger.losses:
            loss = self._ledger.losses.popleft()
            self.dropped += loss.ticks
            self.reason = loss.reason or self.reason
            yield loss

    def close(self, timeout: float) -> None:
        """Hand over the rest and wait for the writer, which carries on alone if time runs out."""
        self.keeper.stopping.set()
        self._bell.put(None)
        self.keeper.thread.join(timeout)

    def _start(self) -> Process:
        # Apart, so that the writer completes the files after the service is killed.
        return start_child(
            "controller_service.recording.writer",
            json.dumps(self._folder),
            apart=True,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            bufsize=0,
        )

    def _attend(self, process: Process) -> bool:
        """Take receipts while another thread feeds. True if the writer ended unasked."""
        assert process.stdin and process.stdout
        ended = threading.Event()
        feeder = threading.Thread(target=self._feed, args=(process.stdin, ended), daemon=True)
        feeder.start()
        replies = msgpack.Unpacker()
        while data := process.stdout.read(2**16):
            replies.feed(data)
            for reply in replies:
                self._hear(reply)
        ended.set()
        self._bell.put(None)
        feeder.join()
        process.stdout.close()
        if process.stdin.closed and process.wait() == 0:
            return False
        self._ledger.write_off()
        return True

    def _feed(self, pipe: IO[bytes], ended: threading.Event) -> None:
        """Closes the pipe once the last batch is in it."""
        with contextlib.suppress(OSError):  # the writer has ended, which its output shows too
            while not ended.is_set():
                closing = self.keeper.stopping.is_set()
                if self._waiting:
                    self._write(pipe, self._waiting.popleft())
                elif closing:
                    pipe.close()
                    return
                else:
                    self._bell.get()

    def _write(self, pipe: IO[bytes], batch: Batch) -> None:
        self._taken[batch.snapshot is not None] += batch.size
        for piece in self._ledger.enter(batch).encode():
            while piece:
                piece = piece[pipe.write(piece) :]

    def _hear(self, reply: dict[str, list]) -> None:
        if "warnings" in reply:
            self.warnings = reply["warnings"]
        else:
            self._ledger.confirm(Receipt(*reply["receipt"]))
