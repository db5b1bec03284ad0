"""Cells become numbers, whichever decimal mark they were written with."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ofuctl.identify.logs.body import Complaints
from ofuctl.identify.logs.cells import (
    TRUTH_VALUES,
    UNIT,
    is_missing,
    plain,
    quoted,
)
from protocol.arrays import Array
from protocol.errors import InputError

_OTHER = {".": ",", ",": "."}
_SIGNED = re.compile(
    r"(?P<sign>[-+(]?)(?P<digits>[\d.,][\d.,' ]*?)(?:[eEdD](?P<exponent>[-+]?\d+))?(?P<after>[-)]?)"
    rf"(?: ?(?P<unit>{UNIT}))?"
)
_DIGITS = {
    mark: re.compile(rf"(?:[1-9]\d{{0,2}}(?:[ '{other}]\d{{3}})+|\d*)(?:[{mark}]\d*)?")
    for mark, other in _OTHER.items()
}
# 1,234 is a little over one or a little over a thousand.
_DOUBTFUL = re.compile(r"[-+(]?[1-9]\d{0,2}([.,])\d{3}(?![\d.,eE])")
_EVIDENCE_CELLS = 2000
# What SCPI instruments write for an overload, and for "not a number".
_NO_READING = (9.9e37, 9.91e37)


def proven_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks of those cells that can be read in one way only."""
    marks = set()
    for cell in set(cells):
        number = _SIGNED.fullmatch(plain(cell))
        if number and not _DOUBTFUL.match(number[0]):
            fitting = [mark for mark in _OTHER if _DIGITS[mark].fullmatch(number["digits"])]
            if len(fitting) == 1:
                marks.add(fitting[0])
    return marks


def unit_of(cells: Iterable[str]) -> str:
    """The first unit that follows a number in `cells`, if any does."""
    numbers = (_SIGNED.fullmatch(plain(cell)) for cell in cells)
    return next((number["unit"] for number in numbers if number and number["unit"]), "")


@dataclass
class NumberReader:
    """`given` is the user's decimal mark, and `in_file` those that the file's first rows prove."""

    complaints: Complaints
    given: str | None
    in_file: set[str]

    def column(self, label: str, cells: list[str], lines: list[int]) -> Array:
        """Floats, with NaN for a missing reading. What is not a number goes to `complaints`."""
        mark = self._mark(label, cells, lines)
        try:
            values = _quickly(cells, mark)
        except ValueError:
            read = _CellReader(mark)
            values = by_cell(read, label, cells, lines, self.complaints)
        values[~np.isfinite(values) | np.isin(np.abs(values), _NO_READING)] = np.nan
        return values

    def _mark(self, label: str, cells: list[str], lines: list[int]) -> str:
        """The decimal mark by which to read this column's doubtful cells."""
        if self.given:
            return self.given
        whole = "\n".join(cells)
        if "," not in whole and "," not in self.in_file:
            return "."
        proven = proven_marks(cells[:_EVIDENCE_CELLS]) or proven_marks(cells) or self.in_file
        if len(proven) == 1:
            return next(iter(proven))
        doubtful = next((k for k, cell in enumerate(cells) if _DOUBTFUL.match(plain(cell))), None)
        if doubtful is None:
            return "."
        # Semicolons are used because the comma is taken, and here no cell is without one.
        sheet = self.complaints.sheet
        if not proven and sheet.separator == ";" and all("," in cell for cell in cells if cell):
            return ","
        raise InputError(
            f"{sheet.at(lines[doubtful])}: {quoted(cells[doubtful])} in {label!r} may hold a "
            "decimal or a thousands mark; say which with --decimal comma or --decimal point"
        )


def by_cell(
    read: Callable[[str], float],
    label: str,
    cells: list[str],
    lines: list[int],
    complaints: Complaints,
) -> Array:
    """Apply `read`, whose ValueError says what is wrong with a cell, to a whole column."""
    values = []
    for cell, line in zip(cells, lines, strict=True):
        try:
            values.append(read(cell))
        except ValueError as error:
            if not is_missing(cell):
                complaints.add(line, f"{quoted(cell)} in {label!r} {error}")
            values.append(math.nan)
    return np.array(values)


def _quickly(cells: list[str], mark: str) -> Array:
    """The usual case: plain numbers and empty cells. Raises ValueError for anything else."""
    whole = "".join(cells)
    if _OTHER[mark] in whole or "_" in whole:
        raise ValueError
    if mark == ",":
        cells = [cell.replace(",", ".") for cell in cells]
    return np.array([float(cell or "nan") for cell in cells])


class _CellReader:
    """Reads any spelling of a number. A unit may follow, if it is the same throughout."""

    def __init__(self, mark: str) -> None:
        self._mark = mark
        self._unit: str | None = None

    def __call__(self, cell: str) -> float:
        cell = plain(cell)
        if cell.lower() in TRUTH_VALUES:
            return TRUTH_VALUES[cell.lower()]
        number = _SIGNED.fullmatch(cell)
        signs = number and number["sign"] + number["after"]
        if not number or signs not in ("", "+", "-", "()"):
            raise ValueError("is not a number")
        self._unit = self._unit or number["unit"]
        if number["unit"] not in (None, self._unit):
            raise ValueError(f"is not in {self._unit}, as the cells above it are")
        for mark in (self._mark, _OTHER[self._mark]):
            if _DIGITS[mark].fullmatch(number["digits"]) and number["digits"] != mark:
                digits = re.sub(f"[ '{_OTHER[mark]}]", "", number["digits"]).replace(",", ".")
                size = float(f"{digits}e{number['exponent'] or 0}")
                return size if signs in ("", "+") else -size
        raise ValueError("is not a number")
