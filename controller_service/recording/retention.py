"""Internal: the writer's care of its folder: the cap on recordings, and the room on the disk."""

import contextlib
import math
import os
import re
import shutil
import time
from pathlib import Path

from controller_service.recording import file_format
from controller_service.recording.batch import Folder
from controller_service.recording.mcap_file import first_metadata
from protocol.platform import is_held

CHECK_SECONDS = 2.0
# This share of the cap is kept free for what is written between two checks.
_SLACK = 1 / 16
# A warning ends only with this much more room, so that it does not come and go.
_RELIEF = 1.25
_OUR_NAME = re.compile(r"[\w-]+-\d{8}-\d{6}(_\d+)?-\d{4,}\.mcap", re.ASCII)


class Retention:
    """Deletes only closed files that have both the name and the metadata of a recording."""

    def __init__(self, folder: Folder) -> None:
        self.warnings: list[str] = []
        self._folder, self._path = folder, Path(folder.path)
        self._slack = _SLACK * (folder.total_bytes or math.inf)
        self._unchecked_bytes = 0
        self._checked = -math.inf
        self._low = False
        self._ours: set[tuple[str, int, int]] = set()

    def make_room(self, size: int) -> None:
        """Call it before writing up to `size` bytes, and now and then without."""
        self._unchecked_bytes += size
        if self._unchecked_bytes > self._slack or time.monotonic() > self._checked + CHECK_SECONDS:
            self.check(size)

    def check(self, coming: int = 0) -> None:
        self._unchecked_bytes, self._checked = 0, time.monotonic()
        # If the folder has gone, the next file that cannot be made says so.
        with contextlib.suppress(OSError):
            self.warnings = [*self._prune(coming), *self._disk_warnings()]

    def _prune(self, coming: int) -> list[str]:
        if (cap := self._folder.total_bytes) is None:
            return []
        files = self._recordings()
        total = sum(size for *_, size in files)
        why = "the files that are being written are too large"
        for _, name, size in sorted(files):
            # A snapshot shrinks to almost nothing, and must not cost every older file.
            if total + min(coming, self._slack) <= cap - self._slack:
                break
            try:
                if not is_held(self._path / name):
                    (self._path / name).unlink()
                    total -= size
            except FileNotFoundError:
                total -= size
            except OSError as error:
                why = f"an old one cannot be deleted: {error.strerror}"
        return [f"the recordings exceed record_total_mb; {why}"] if total > cap else []

    def _recordings(self) -> list[tuple[int, str, int]]:
        """Of each: when it was last written, its name and its size."""
        found, ours = [], set()
        for entry in list(os.scandir(self._path)):
            with contextlib.suppress(OSError):
                if _OUR_NAME.fullmatch(entry.name) and entry.is_file(follow_symlinks=False):
                    # On Windows the listing has a growing file's old size, and no inode.
                    stat = os.stat(entry.path)
                    identity = entry.name, stat.st_ino, stat.st_ctime_ns
                    if identity in self._ours or _has_our_metadata(Path(entry.path)):
                        ours.add(identity)
                        found.append((stat.st_mtime_ns, entry.name, stat.st_size))
        self._ours = ours
        return found

    def _disk_warnings(self) -> list[str]:
        low = self._folder.low_bytes
        self._low = shutil.disk_usage(self._path).free < low * (_RELIEF if self._low else 1)
        text = f"the recordings' disk is nearly full: its free space fell below {low >> 20:,} MB"
        return [f"{text}; make room, or cap them with record_total_mb"] if self._low else []


def _has_our_metadata(path: Path) -> bool:
    return first_metadata(path) == file_format.METADATA_NAME
