"""The config that `serve` takes, and saving it without overwriting anything."""

import json
import tempfile
from itertools import count
from pathlib import Path

import numpy as np

from ofuctl.identify.samples import Samples
from protocol.errors import InputError
from protocol.settings import StartingModel

_LONGEST_STEM, _LONGEST_LABEL = 60, 64


def signal_settings(samples: Samples) -> dict[str, list]:
    """The names, units and load sizes that the source gave, under their names as settings."""
    n, m = samples.x.shape[1], samples.m
    settings: dict[str, list] = {}
    for letter, titles in (("x", samples.titles[:n]), ("u", samples.titles[n : n + m])):
        names = [name[:_LONGEST_LABEL] for name, _ in titles]
        units = [unit[:_LONGEST_LABEL] for _, unit in titles]
        if any(names):
            settings[f"{letter}_names"] = [k or f"{letter}{i}" for i, k in enumerate(names, 1)]
        if any(units):
            settings[f"{letter}_units"] = units
    if samples.loads:
        d = samples.u[:, m:]
        half_ranges = np.nanmax(d, axis=0) / 2 - np.nanmin(d, axis=0) / 2
        settings["d_scale"] = samples.d_scale or [float(f"{k:.2g}") or 1.0 for k in half_ranges]
    return settings


def config_text(samples: Samples, model: StartingModel, source: str, doubts: list[str]) -> str:
    """TOML, written by hand so that it has comments, and matrices with one row to a line."""
    table = "defaults" if samples.plant is None else f"plants.{_string(samples.plant)}"
    m = samples.m
    inputs, loads = (
        ", ".join(map(repr, k)) for k in (samples.input_names[:m], samples.input_names[m:])
    )
    lines = [
        f"# A starting model, fitted by `ofuctl identify` to {source!r}.",
        f"# States: {', '.join(map(repr, samples.state_names))}",
        f"# Inputs: {inputs}",
        *([f"# Loads, which the rig gives as d: {loads}"] if loads else []),
        *(f"# In doubt: {doubt}." for doubt in doubts),
        "version = 1",
        "",
        f"[{table}]",
        f"n = {samples.x.shape[1]}",
        f"m = {m}",
        *(f"{name} = {_array(value)}" for name, value in signal_settings(samples).items()),
        "# The model holds only at the sample time of the log.",
        "# dt = ?" if samples.dt is None else f"dt = {samples.dt!r}",
        "# Give the actuators' true range, here or on the rig. The log covers:",
        f"# u_min = {_array(np.nanmin(samples.u[:, :m], axis=0).tolist())}",
        f"# u_max = {_array(np.nanmax(samples.u[:, :m], axis=0).tolist())}",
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


def _array(value: list | float | str, indent: str = "") -> str:
    if not isinstance(value, list):
        return _string(value) if isinstance(value, str) else repr(value)
    if not isinstance(value[0], list):
        return f"[{', '.join(map(_array, value))}]"
    rows = "".join(f"{indent}    {_array(row, indent + '    ')},\n" for row in value)
    return f"[\n{rows}{indent}]"
