"""Timestamps become seconds. Only their differences matter."""

import re
from contextlib import suppress
from datetime import datetime
from functools import cache

import numpy as np

from ofuctl.identify.logs.body import Complaints
from ofuctl.identify.logs.cells import DATE, STAMP, plain
from ofuctl.identify.logs.numbers import by_cell
from protocol.arrays import Array

DAY = 86400.0

_UNAMBIGUOUS = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y")
_ORDERS = (("%d %m %Y", "%d %m %y"), ("%m %d %Y", "%m %d %y"), ("%y %m %d",))


def stamp_seconds(label: str, cells: list[str], lines: list[int], complaints: Complaints) -> Array:
    """Seconds from an arbitrary origin, with NaN for a missing stamp."""
    with suppress(ValueError, TypeError):
        origin = datetime.fromisoformat(cells[0])
        return np.array([(datetime.fromisoformat(cell) - origin).total_seconds() for cell in cells])
    with suppress(ValueError):
        return _by_minute(label, cells, complaints)
    return _by_stamp(label, cells, lines, complaints)


def _by_minute(label: str, cells: list[str], complaints: Complaints) -> Array:
    """Quick where stamps end in their seconds: each minute is read once. Else raises ValueError."""
    minutes: dict[str, int] = {}
    which, seconds = [], []
    for cell in cells:
        minute, _, second = cell.rpartition(":")
        which.append(minutes.setdefault(minute, len(minutes)))
        seconds.append(float(second.replace(",", ".")))
    if not all(re.search(r"(?:^|[ T_])\d+:\d\d$", minute) for minute in minutes):
        raise ValueError
    starts = [f"{minute}:00" for minute in minutes]
    strict = Complaints(complaints.sheet, lenient=False)
    times = _by_stamp(label, starts, [0] * len(starts), strict)[which] + seconds
    return times if re.search(DATE, starts[0]) else _past_midnight(times)


def _by_stamp(label: str, cells: list[str], lines: list[int], complaints: Complaints) -> Array:
    stamps = [STAMP.fullmatch(plain(cell)) for cell in cells]
    days = _day_numbers({stamp["date"] for stamp in stamps if stamp and stamp["date"]})
    parsed = iter(stamps)

    def read(_cell: str) -> float:
        stamp = next(parsed)
        if stamp is None or (days and stamp["date"] not in days):
            raise ValueError("is not a time")
        return days.get(stamp["date"], 0) * DAY + _time_of_day(stamp)

    seconds = by_cell(read, label, cells, lines, complaints)
    return seconds if days else _past_midnight(seconds)


def _time_of_day(stamp: re.Match[str]) -> float:
    parts = stamp["clock"].replace(",", ".").split(":")
    if len(parts) == 2:
        # A spreadsheet shows fine times as minutes:seconds.tenths.
        parts = ["0", *parts] if "." in parts[1] else [*parts, "0"]
    hours = int(parts[0])
    if stamp["half"]:
        hours = hours % 12 + (12 if stamp["half"][0] in "Pp" else 0)
    return hours * 3600 + int(parts[1]) * 60 + float(parts[2]) - _offset(stamp["zone"])


@cache
def _offset(zone: str | None) -> int:
    if not zone or zone[0] not in "+-":
        return 0
    size = int(zone[1:3]) * 3600 + int(zone[3:].lstrip(":") or 0) * 60
    return -size if zone[0] == "-" else size


def _day_numbers(dates: set[str]) -> dict[str, int]:
    """Days since the first date. Of day-first and month-first, the one that keeps the log shortest.

    Within one day the order cannot matter, and the wrong one turns each midnight into a month.
    """
    readings = []
    for order in _ORDERS:
        days = {date: day for date in dates if (day := _day(date, order)) is not None}
        if days:
            first = min(days.values())
            readings.append({date: day - first for date, day in days.items()})
    return min(readings, key=lambda days: (-len(days), max(days.values())), default={})


def _day(date: str, order: tuple[str, ...]) -> int | None:
    words = re.split(r"[-/., ]+", date)
    if words[1].startswith("day"):
        return int(words[0])
    for form in (*_UNAMBIGUOUS, *order):
        try:
            return datetime.strptime(" ".join(words), form).toordinal()
        except ValueError:
            continue
    return None


def _past_midnight(seconds: Array) -> Array:
    """A clock without a date starts again each day."""
    known = np.isfinite(seconds)
    seconds[known] = np.unwrap(seconds[known], period=DAY)
    return seconds
