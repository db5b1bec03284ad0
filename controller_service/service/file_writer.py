"""Writing files on a thread of their own, whole or not at all, until it works."""

import os
import threading
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Generic, TypeVar

from protocol.platform import sync_folder

Content = TypeVar("Content")

_RETRY_S = 0.5
# While the disk fails, no more files than this wait for it.
_MOST_WAITING = 1024


def replace_file(path: Path, pieces: Iterable[bytes | memoryview], scratch_suffix: str) -> None:
    """After any crash, `path` holds what it did before or all of the pieces.

    Once this has returned, it holds the pieces after a power cut too.
    """
    unfinished = path.with_suffix(scratch_suffix)
    try:
        with unfinished.open("wb") as file:
            file.writelines(pieces)
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)
    sync_folder(path.parent)


class FileWriter(Generic[Content]):
    """Only the newest content under each name waits, so a slow disk costs bounded memory."""

    def __init__(self, what: str, write: Callable[[str, Content], None]) -> None:
        self.failures = 0
        self.problem: str | None = None
        self.unwritten: dict[str, Content] = {}
        self._what, self._write = what, write
        self._closing = False
        self._changed = threading.Condition()
        threading.Thread(target=self._work, name=what, daemon=True).start()

    def submit(self, name: str, content: Content) -> None:
        with self._changed:
            self.unwritten[name] = content
            self._changed.notify_all()

    def wait_for(self, name: str, patience: float) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: name not in self.unwritten, patience)

    def close(self, patience: float) -> bool:
        """Try once more whatever waits. False if anything is left unwritten."""
        with self._changed:
            self._closing, failures = True, self.failures
            self._changed.notify_all()
            done = self._changed.wait_for(lambda: not self.unwritten, patience)
            return done and self.failures == failures

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self.unwritten)
                name, content = next(iter(self.unwritten.items()))
                last_try = self._closing or len(self.unwritten) > _MOST_WAITING
            written = self._attempt(name, content)
            with self._changed:
                newest = self.unwritten.pop(name)
                again = not (written or last_try)
                if again or newest is not content:
                    self.unwritten[name] = newest
                self._changed.notify_all()
                del content, newest
                if again:
                    self._changed.wait_for(lambda: self._closing, _RETRY_S)

    def _attempt(self, name: str, content: Content) -> bool:
        try:
            self._write(name, content)
        except Exception as error:  # noqa: BLE001 - if this thread ended, nothing would be saved
            cause = error.strerror if isinstance(error, OSError) else None
            self.failures += 1
            self.problem = f"cannot write {self._what}: {cause or repr(error)}"
            return False
        self.problem = None
        return True
