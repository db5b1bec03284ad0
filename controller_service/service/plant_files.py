"""Small JSON files in the state folder, one for each plant, written in the background."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from controller_service.service.checkpoints import checkpoint_name
from controller_service.service.file_writer import FileWriter, replace_file
from controller_service.service.log import Log

Content = TypeVar("Content")
_WAIT_S = 1.0


class PlantFiles:
    """`kind` is the suffix, the format's name and the content's key. Without a folder, no files."""

    def __init__(self, kind: str, plural: str, log: Log, folder: Path | None) -> None:
        self._kind, self._plural, self._log, self._folder = kind, plural, log, folder
        self._header = {"format": f"ofuctl {kind}", "version": 1}
        self._unreadable: set[str] = set()
        self._writer = FileWriter(plural, self._write) if folder else None

    @property
    def are_kept(self) -> bool:
        return self._writer is not None

    @property
    def problem(self) -> str | None:
        return self._writer.problem if self._writer else None

    def read(self, parse: Callable[[Any], Content]) -> dict[str, Content]:
        """By plant, the content of every file that has any."""
        found = {}
        for path in self._folder.glob(f"*.{self._kind}") if self._folder else ():
            try:
                stored = json.loads(path.read_bytes())
                known = all(stored[key] == value for key, value in self._header.items())
                if not known or self._name(stored["plant"]) != path.name:
                    raise ValueError("it is of another version, or another plant's")
                if stored[self._kind] is not None:
                    found[stored["plant"]] = parse(stored[self._kind])
            except (OSError, ValueError, TypeError, KeyError, RecursionError) as error:
                self._unreadable.add(path.name)
                event = f"{self._kind}_file_unreadable"
                self._log.warning(event, file=str(path), reason=repr(error))
        return found

    def was_unreadable(self, plant: str) -> bool:
        """True once, if the plant has a file that could not be read."""
        if self._unreadable and self._name(plant) in self._unreadable:
            self._unreadable.remove(self._name(plant))
            return True
        return False

    def write(self, plant: str, content: Callable[[], Any]) -> None:
        if self._writer is not None:
            self._writer.submit(plant, content)

    def is_writing(self, plant: str) -> bool:
        return self._writer is not None and plant in self._writer.unwritten

    def wait_for(self, plant: str) -> bool:
        """Whether the plant's file is on the disk, after waiting up to a second for that."""
        return self._writer is None or self._writer.wait_for(plant, _WAIT_S)

    def close(self, patience: float = 2.0) -> None:
        if self._writer is not None and not self._writer.close(patience):
            self._log.warning(f"{self._plural}_unwritten", reason=self.problem)

    def _name(self, plant: str) -> str:
        return str(Path(checkpoint_name(plant)).with_suffix(f".{self._kind}"))

    def _write(self, plant: str, content: Callable[[], Any]) -> None:
        assert self._folder is not None
        # In pieces: encoded at one go, a long profile would keep the interpreter from the ticks.
        stored = self._header | {"plant": plant, self._kind: content()}
        pieces = map(str.encode, json.JSONEncoder().iterencode(stored))
        replace_file(self._folder / self._name(plant), pieces, f".{self._kind}-tmp")
