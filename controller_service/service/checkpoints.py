"""The state folder: one checkpoint per plant, written by a thread of its own."""

import hashlib
import itertools
import re
import tempfile
from collections.abc import Callable
from pathlib import Path

from controller_service.service.checkpoint_file import Snapshot, read_checkpoint, write_checkpoint
from controller_service.service.file_writer import FileWriter
from controller_service.service.log import Log
from protocol.errors import InputError


def checkpoint_name(plant: str) -> str:
    """A file name that a person recognises and that no plant's name can steer."""
    readable = re.sub(r"[^A-Za-z0-9]+", "-", plant).strip("-")[:40] or "plant"
    return f"{readable}-{hashlib.sha256(plant.encode()).hexdigest()[:16]}.checkpoint"


class Checkpoints:
    def __init__(self, folder: Path, log: Log) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise InputError(f"cannot keep state in {folder}: {error.strerror}") from None
        self.folder, self._log = folder, log
        self._found = {path.name for path in folder.glob("*.checkpoint")}
        self._writer = FileWriter("checkpoints", self._write)

    @property
    def failures(self) -> int:
        return self._writer.failures

    @property
    def problem(self) -> str | None:
        return self._writer.problem

    def had_at_start(self, plant: str) -> bool:
        return checkpoint_name(plant) in self._found

    def save(self, plant: str, snapshot: Snapshot) -> None:
        self._writer.submit(plant, snapshot)

    def is_writing(self, plant: str) -> bool:
        """False while the disk fails, so that a newer snapshot may take the waiting one's place."""
        return plant in self._writer.unwritten and not self.problem

    def recall(
        self, plant: str, resume: Callable[[Snapshot], None], warn: Callable[[str], object] = str
    ) -> bool:
        """Hand the plant's checkpoint to `resume`; set it aside if it is damaged or refused."""
        path = self.folder / checkpoint_name(plant)
        snapshot = self._writer.unwritten.get(plant)
        try:
            if snapshot is None:
                owner, snapshot = read_checkpoint(path)
                if owner != plant:
                    raise InputError("the checkpoint belongs to another plant")
            resume(snapshot)
        except FileNotFoundError:
            return False
        except (InputError, OSError) as error:
            self._writer.wait_for(plant, patience=1.0)
            self._set_aside(path, plant, str(error))
            warn(str(error))
            return False
        return True

    def close(self, patience: float = 5.0) -> None:
        if not self._writer.close(patience):
            self._log.warning("checkpoints_unwritten", plants=list(self._writer.unwritten))

    def _set_aside(self, path: Path, plant: str, reason: str) -> None:
        names = (path.with_suffix(f".set-aside-{number}") for number in itertools.count(1))
        try:
            kept = str(path.rename(next(name for name in names if not name.exists())))
        except OSError as error:
            kept = f"nowhere: {error.strerror}"
        self._log.warning("checkpoint_set_aside", plant=plant, reason=reason, kept=kept)

    def _write(self, plant: str, snapshot: Snapshot) -> None:
        write_checkpoint(self.folder / checkpoint_name(plant), plant, snapshot)
