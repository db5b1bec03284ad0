"""Internal: where a result goes, so that no file is lost and none is left half written."""

import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from protocol.errors import InputError


def choose_output(recording: Path, out: Path | None, suffix: str, force: bool) -> Path:
    """`out` if it names a file. Else the recording's name, made unique, in `out` or beside it."""
    if out is None or out.is_dir():
        folder = recording.parent if out is None else out
        first = folder / f"{recording.stem}{suffix}"
        others = (folder / f"{recording.stem}_{k}{suffix}" for k in itertools.count(2))
        path = first if force or not first.exists() else next(p for p in others if not p.exists())
    else:
        path = out
    if path.exists():
        if path.samefile(recording):
            raise InputError(f"{path} is the recording itself; give --out another name")
        if not path.is_file():
            raise InputError(f"{path} is not an ordinary file")
        if not force:
            raise InputError(f"{path} exists; give --force to replace it")
    return path


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """A temporary name, which becomes `path` if all goes well."""
    partial = path.with_name(f".ofuctl-{os.getpid()}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.touch()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose --out") from None
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
