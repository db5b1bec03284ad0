"""Internal: the service's end of the writer process. A thread feeds it, so that no tick waits."""

import contextlib
import json
import os
import selectors
import socket
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator

import msgpack

from controller_service.keeper import Keeper, Process
from controller_service.recording.batch import Batch, Folder, Loss, Receipt
from controller_service.recording.ledger import Ledger

# Ticks and snapshots each have this much room. One snapshot alone may be larger.
MAX_BACKLOG_BYTES = 16 * 2**20
_PIPE_BYTES = 2**20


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
        self._pieces: deque[memoryview] = deque()
        # Bytes of ticks and of snapshots. Each list has one thread that adds to it.
        self._queued, self._taken = [0, 0], [0, 0]
        self._bell, self._clapper = socket.socketpair()
        self._clapper.setblocking(False)
        self._deadline = 0.0
        self.keeper = Keeper("the recording's writer", self._start, self._feed)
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
        if self._waiting:
            self._ring()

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
        self._deadline = time.monotonic() + timeout
        self.keeper.stopping.set()
        self._ring()
        self.keeper.thread.join(timeout)
        self._clapper.close()
        self.keeper.thread.join(0.1)
        self._bell.close()

    def _ring(self) -> None:
        with contextlib.suppress(OSError):  # full, so it is ringing already; or closed
            self._clapper.send(b"!")

    def _start(self) -> Process:
        module = "controller_service.recording.writer"
        # A session of its own lets the writer complete the files after the service is killed.
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", module, json.dumps(self._folder)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            start_new_session=True,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
        )
        assert process.stdin
        os.set_blocking(process.stdin.fileno(), False)
        if sys.platform == "linux":
            import fcntl

            with contextlib.suppress(OSError):
                fcntl.fcntl(process.stdin, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
        return process

    def _feed(self, process: Process) -> bool:
        """Pass batches on and take receipts. True if the writer ended before it was told to."""
        assert process.stdin and process.stdout
        replies, stopping = msgpack.Unpacker(), self.keeper.stopping
        while not (stopping.is_set() and time.monotonic() >= self._deadline):
            closing = stopping.is_set()
            blocked = not process.stdin.closed and not self._write(process.stdin.fileno())
            if closing and not blocked:
                process.stdin.close()
            if not self._wait(process, blocked):
                continue
            if data := process.stdout.read(2**16):
                replies.feed(data)
                for reply in replies:
                    self._hear(reply)
            elif process.stdin.closed and process.wait() == 0:
                break
            else:
                self._pieces.clear()
                self._ledger.write_off()
                return True
        process.stdin.close()
        process.stdout.close()
        return False

    def _wait(self, process: Process, blocked: bool) -> bool:
        """Until there is something to do. True if the writer has spoken or ended."""
        assert process.stdin and process.stdout
        with selectors.PollSelector() as selector:
            selector.register(process.stdout, selectors.EVENT_READ)
            selector.register(self._bell, selectors.EVENT_READ)
            if blocked:
                selector.register(process.stdin, selectors.EVENT_WRITE)
            ready = [key.fileobj for key, _ in selector.select()]
        if self._bell in ready:
            self._bell.recv(4096)
        return process.stdout in ready

    def _write(self, descriptor: int) -> bool:
        """Write what the pipe takes now. True if nothing is left."""
        pieces = self._pieces
        while pieces or self._waiting:
            if not pieces:
                batch = self._waiting.popleft()
                self._taken[batch.snapshot is not None] += batch.size
                pieces += self._ledger.enter(batch).encode()
            try:
                written = os.write(descriptor, pieces[0])
            except OSError:  # full; or the writer has ended, which its output is about to show
                return False
            pieces[0] = pieces[0][written:]
            if not pieces[0]:
                pieces.popleft()
        return True

    def _hear(self, reply: dict[str, list]) -> None:
        if "warnings" in reply:
            self.warnings = reply["warnings"]
        else:
            self._ledger.confirm(Receipt(*reply["receipt"]))
