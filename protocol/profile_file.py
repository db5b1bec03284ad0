"""Internal: a profile from a TOML or CSV file, as the table that a `set` message holds."""

import datetime
from os import PathLike
from pathlib import Path
from typing import Any

from protocol.errors import InputError
from protocol.files import read_toml, unicode_encoding
from protocol.messages import Message
from protocol.profile import Profile
from protocol.profile_csv import TIME_UNITS, Cells, read_table
from protocol.validation import unknown_name

_LARGEST_BYTES = 4 << 20
_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_REMARKS = ("name", "title", "description", "note")
_TIME_KEYS = ("time", "t", "tick")


def read_profile(path: str | PathLike[str]) -> Message:
    """`time` is in seconds, unless `ticks` is true. Raises InputError."""
    path = Path(path).expanduser()
    if path.suffix.lower() == ".toml":
        content: Any = read_toml(path)
    else:
        content = _text(path)
    try:
        table = read_table(content) if isinstance(content, str) else _from_toml(content)
        Profile.parse(table)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    return table


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if data.startswith(_WORKBOOK_STARTS):
        raise InputError(f"{path} is a workbook; save its sheet as CSV")
    if len(data) > _LARGEST_BYTES:
        raise InputError(f"{path} is beyond the limit of {_LARGEST_BYTES >> 20} MB for a profile")
    try:
        return data.decode(unicode_encoding(data))
    except UnicodeDecodeError:
        # The figures are the same in every code page.
        return data.decode("cp1252", errors="replace")


def _from_toml(table: dict[str, Any]) -> Message:
    table = {key: value for key, value in table.items() if key not in _REMARKS}
    if list(table) == ["profile"] and isinstance(table["profile"], dict):
        return _from_toml(table["profile"])
    unit = str(table.pop("unit", table.pop("time_unit", "s"))).strip().lower()
    if unit not in TIME_UNITS:
        raise InputError(unknown_name("unit of time", unit, ("s", "min", "h", "ticks")))
    only = next(iter(table.values())) if len(table) == 1 else None
    if isinstance(only, list) and only and all(isinstance(row, list) and row for row in only):
        times, x_ref = [row[0] for row in only], [row[1:] for row in only]
    elif isinstance(only, list) and only and all(isinstance(point, dict) for point in only):
        keys, times, x_ref = map(list, zip(*map(_point, only), strict=True))
        if len(set(keys)) > 1:
            raise InputError("give every point a time, or every point a tick")
        unit = "ticks" if keys[0] == "tick" else unit
    else:
        key, times, x_ref = _point(table)
        unit = "ticks" if key == "tick" else unit
    times = times if isinstance(times, list) else [times]
    profile = {"time": [_seconds(time, unit) for time in times], "x_ref": x_ref}
    return profile | ({"ticks": True} if unit.startswith("tick") else {})


def _point(table: dict[str, Any]) -> tuple[str, Any, Any]:
    for key in table.keys() - {*_TIME_KEYS, "x_ref", *_REMARKS}:
        raise InputError(unknown_name("key", key, ("time", "x_ref", "unit")))
    keys = [key for key in _TIME_KEYS if key in table]
    if len(keys) != 1 or "x_ref" not in table:
        raise InputError("a profile needs time and x_ref, as two lists or in each [[point]]")
    return keys[0], table[keys[0]], table["x_ref"]


def _seconds(time: Any, unit: str) -> float:
    if isinstance(time, bool) or not isinstance(time, int | float | str | datetime.time):
        raise InputError(f"{str(time)[:40]!r} is not a time")
    return Cells([], ",").seconds(str(time), unit)
