"""Internal: the writer process. It stores the batches on its standard input until that ends."""

import contextlib
import json
import os
import select
import signal
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgpack

from controller_service.recording.batch import Batch, Folder, Receipt


def main(folder: Folder) -> None:
    # A supervisor signals every process of the service, but the last ticks are still to come.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    _give_way()
    from controller_service.recording.loop_files import LoopFiles
    from controller_service.recording.retention import CHECK_SECONDS, Retention

    loops: dict[int, LoopFiles] = {}
    retention, warnings = Retention(folder), None
    for batch in _batches(CHECK_SECONDS):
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


def _batches(patience: float) -> Iterator[Batch | None]:
    """None at the start, and after each `patience` seconds without input."""
    unpacker = msgpack.Unpacker(max_buffer_size=0)
    yield None
    while True:
        if not select.select([0], [], [], patience)[0]:
            yield None
        elif data := os.read(0, 2**20):
            unpacker.feed(data)
            yield from map(Batch.decode, unpacker)
        else:
            return


def _give_way() -> None:
    """Ask the scheduler never to interrupt a control loop on this process's behalf."""
    with contextlib.suppress(OSError):
        os.nice(5)
        if sys.platform == "linux":
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def _reply(**message: Any) -> None:
    with contextlib.suppress(BrokenPipeError):
        os.write(1, msgpack.packb(message))


if __name__ == "__main__":
    main(Folder(*json.loads(sys.argv[1])))
