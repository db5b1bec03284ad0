"""The config that `serve` takes, and saving it without overwriting anything."""

import json
import tempfile
from itertools import count
from pathlib import Path

import numpy as np

from ofuctl.identify.samples import Samples
from protocol.errors import InputError
from protocol.settings import StartingModel

_LONGEST_STEM = 60


def config_text(samples: Samples, model: StartingModel, source: str, doubts: list[str]) -> str:
    """TOML, written by hand so that it has comments, and matrices with one row to a line."""
    table = "defaults" if samples.plant is None else f"plants.{_string(samples.plant)}"
    lines = [
        f"# A starting model, fitted by `ofuctl identify` to {source!r}.",
        f"# States: {', '.join(map(repr, samples.state_names))}",
        f"# Inputs: {', '.join(map(repr, samples.input_names))}",
        *(f"# In doubt: {doubt}." for doubt in doubts),
        "version = 1",
        "",
        f"[{table}]",
        f"n = {samples.x.shape[1]}",
        f"m = {samples.u.shape[1]}",
        "# The model holds only at the sample time of the log.",
        "# dt = ?" if samples.dt is None else f"dt = {samples.dt!r}",
        "# Give the actuators' true range, here or on the rig. The log covers:",
        f"# u_min = {_array(np.nanmin(samples.u, axis=0).tolist())}",
        f"# u_max = {_array(np.nanmax(samples.u, axis=0).tolist())}",
        "",
        f"[{table}.model]",
        *(f"{name} = {_array(value)}" for name, value in model.as_dict().items()),
    ]
    return "\n".join(lines) + "\n"


def save_as(config: Path, files: dict[str, bytes], force: bool) -> dict[str, Path]:
    """Write `files`, by suffix, under the name that the user chose."""
    paths = {suffix: config.with_suffix(suffix) for suffix in files} | {".toml": config}
    if len(set(paths.values())) < len(paths):
        raise InputError(f"--out names the config, so it cannot end in {config.suffix}")
    try:
        for suffix, path in paths.items():
            if not force and _holds_other(path, files[suffix]):
                raise InputError(f"{path} exists; give another --out, or --force to replace it")
        config.parent.mkdir(parents=True, exist_ok=True)
        for suffix, path in paths.items():
            path.write_bytes(files[suffix])
    except OSError as error:
        raise InputError(f"cannot write {error.filename or config}: {error.strerror}") from None
    return paths


def save_here(stem: str, files: dict[str, bytes], notes: list[str]) -> dict[str, Path]:
    """Write `files` under a free name in the working folder, or else in a temporary one."""
    try:
        return _save_numbered(Path(), stem, files)
    except OSError as error:
        notes.append(f"cannot write in this folder ({error.strerror}); --out chooses another")
        return _save_numbered(Path(tempfile.mkdtemp(prefix="ofuctl-")), stem, files)


def _save_numbered(folder: Path, stem: str, files: dict[str, bytes]) -> dict[str, Path]:
    numbers = count(1)
    while True:
        name = f"{stem[:_LONGEST_STEM]}-model-{next(numbers)}".removesuffix("-1")
        paths = {suffix: folder / (name + suffix) for suffix in files}
        if any(_holds_other(path, files[suffix]) for suffix, path in paths.items()):
            continue
        try:
            for suffix, path in paths.items():
                if not path.exists():
                    with path.open("xb") as file:
                        file.write(files[suffix])
        except FileExistsError:
            continue
        return paths


def _holds_other(path: Path, content: bytes) -> bool:
    """Whether writing `content` to `path` would destroy something."""
    if not path.is_file():
        return path.exists() or path.is_symlink()
    return path.stat().st_size != len(content) or path.read_bytes() != content


def _string(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _array(value: list | int, indent: str = "") -> str:
    if isinstance(value, int):
        return str(value)
    if not isinstance(value[0], list):
        return f"[{', '.join(map(repr, value))}]"
    rows = "".join(f"{indent}    {_array(row, indent + '    ')},\n" for row in value)
    return f"[\n{rows}{indent}]"
