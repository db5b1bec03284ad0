"""Internal: `serve --record`. Ticks are gathered here and written by another process."""

import itertools
import shutil
import tempfile
import time
from pathlib import Path
from typing import Any

from controller_service.recording.batch import Folder
from controller_service.recording.pipe import WriterPipe
from controller_service.recording.track import Track
from protocol.errors import InputError

FLUSH_SECONDS = 0.2
CLOSE_SECONDS = 2.0
# A disk is nearly full once its free space is below both of these.
LOW_DISK_BYTES, LOW_DISK_SHARE = 2 * 2**30, 0.1
# Only a closed file can be deleted, so all open ones together get this share of the cap.
_OPEN_SHARE = 0.25
_SMALLEST_FILE_BYTES = 2**16


class Recorder:
    """Records any number of loops into `directory`. Thread-safe; only `close` ever waits.

    With `total_bytes`, the oldest recordings in the folder are deleted to keep them all below that.
    """

    def __init__(
        self, directory: str | Path, max_file_bytes: int = 2**30, total_bytes: int | None = None
    ) -> None:
        directory = Path(directory).absolute()
        try:
            directory.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=directory).close()
            low_bytes = int(
                min(LOW_DISK_BYTES, LOW_DISK_SHARE * shutil.disk_usage(directory).total)
            )
        except OSError as error:
            raise InputError(f"cannot record into {directory}: {error.strerror}") from None
        self._max_file_bytes, self._total_bytes = max_file_bytes, total_bytes
        self.pipe = WriterPipe(Folder(str(directory), total_bytes, low_bytes))
        self.tracks: dict[int, Track] = {}
        self._numbers = itertools.count()
        self._next_flush = 0.0
        self._closed = False

    @property
    def dropped(self) -> int:
        """How many ticks were lost."""
        return self.pipe.dropped

    @property
    def restarts(self) -> int:
        """How often the writer had to be started again."""
        return self.pipe.keeper.restarts

    @property
    def problem(self) -> str | None:
        """All that the operator should know."""
        texts = (self.pipe.reason, self.pipe.keeper.problem, *self.pipe.warnings)
        return "; ".join(filter(None, texts)) or None

    def open(self, plant: str, controller: Any, resumed: bool = False) -> Track:
        """Begin a loop's recording from the state that `controller` is in now."""
        track = Track(self.pipe, next(self._numbers), plant, controller, resumed)
        with self.pipe.lock:
            self.tracks[track.number] = track
            self._share_the_cap()
        track.take_snapshot()
        return track

    def flush(self) -> None:
        """Pass on what waits, if that is due. Call it at least four times a second."""
        now = time.monotonic()
        if now < self._next_flush:
            return
        self._next_flush = now + FLUSH_SECONDS
        with self.pipe.lock:
            if self._closed:
                return
            self._share_the_cap()
            for track in self.tracks.values():
                track.hand_over()
            self.pipe.pump()
            self._count_losses()

    def close(self, timeout: float = CLOSE_SECONDS) -> None:
        with self.pipe.lock:
            if self._closed:
                return
            self._closed = True
            for track in self.tracks.values():
                track.close()
            self.pipe.close(timeout)
            self._count_losses()

    def _share_the_cap(self) -> None:
        """Among the tracks that are still open."""
        self.tracks = {number: track for number, track in self.tracks.items() if not track.closed}
        limit = self._max_file_bytes
        if self._total_bytes is not None:
            share = int(_OPEN_SHARE * self._total_bytes) // max(1, len(self.tracks))
            limit = min(limit, max(share, _SMALLEST_FILE_BYTES))
        for track in self.tracks.values():
            track.limit_files(limit)

    def _count_losses(self) -> None:
        for loss in self.pipe.losses():
            if track := self.tracks.get(loss.track):
                track.lost(loss.ticks)
