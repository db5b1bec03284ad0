"""Internal: the writer process. It stores the batches on its standard input until that ends."""

import contextlib
import json
import os
import queue
import signal
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgpack

from controller_service.recording.batch import Batch, Folder, Receipt
from protocol.platform import give_way, on_stop

# So much is taken from the pipe ahead of the disk.
_PIECE_BYTES, _PIECES = 2**16, 16


def main(folder: Folder) -> None:
    # A supervisor signals every process of the service, but the last ticks are still to come.
    on_stop(signal.SIG_IGN)
    give_way(5, batch=True)
    pieces = _Input()
    from controller_service.recording.loop_files import LoopFiles
    from controller_service.recording.retention import CHECK_SECONDS, Retention

    loops: dict[int, LoopFiles] = {}
    retention, warnings = Retention(folder), None
    for batch in pieces.batches(CHECK_SECONDS):
        retention.make_room(batch.size if batch else 0)
        if retention.warnings != warnings:
            warnings = retention.warnings
            _reply(warnings=warnings)
        if batch is None:
            continue
        if batch.loop is not None:
            loops[batch.track] = LoopFiles(Path(folder.path), batch.loop, *batch.after)
        files, failure = loops[batch.track], None
        try:
            files.write(batch)
        except OSError as error:
            failure = error.strerror or str(error)
        _reply(receipt=Receipt(failure, files.stem, files.part))
        if batch.last:
            loops.pop(batch.track).finish()
    for files in loops.values():
        files.finish()
    retention.check()


class _Input:
    """Standard input, read on a thread, since Windows cannot wait for a pipe with a time-out.

    The same few buffers go round. New ones, made on one thread and freed on another, would
    fragment the heap by some megabytes an hour.
    """

    def __init__(self) -> None:
        self._free: queue.SimpleQueue[memoryview] = queue.SimpleQueue()
        self._filled: queue.SimpleQueue[tuple[memoryview, int]] = queue.SimpleQueue()
        for _ in range(_PIECES):
            self._free.put(memoryview(bytearray(_PIECE_BYTES)))
        threading.Thread(target=self._read, daemon=True).start()

    def batches(self, patience: float) -> Iterator[Batch | None]:
        """None at the start, and after each `patience` seconds without input."""
        unpacker = msgpack.Unpacker(max_buffer_size=0)
        yield None
        while True:
            try:
                buffer, size = self._filled.get(timeout=patience)
            except queue.Empty:
                yield None
                continue
            if not size:
                return
            unpacker.feed(buffer[:size])
            self._free.put(buffer)
            yield from map(Batch.decode, unpacker)

    def _read(self) -> None:
        """The last piece is empty."""
        buffer = self._free.get()
        with contextlib.suppress(OSError), open(0, "rb", buffering=0, closefd=False) as pipe:
            while size := pipe.readinto(buffer):
                self._filled.put((buffer, size))
                buffer = self._free.get()
        self._filled.put((buffer, 0))


def _reply(**message: Any) -> None:
    with contextlib.suppress(OSError):
        os.write(1, msgpack.packb(message))


if __name__ == "__main__":
    main(Folder(*json.loads(sys.argv[1])))
