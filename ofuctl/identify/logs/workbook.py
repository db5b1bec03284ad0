"""Spreadsheets: xlsx, and also xls and ods."""

import io
from collections.abc import Iterator
from datetime import timedelta
from functools import partial
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook

from ofuctl.identify.logs.cells import Row, Sheet
from protocol.errors import InputError
from protocol.validation import unknown_name

_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLE))


def worksheets(name: str, data: bytes, only: str | None) -> Iterator[Sheet]:
    """The sheets that hold anything, in order; or the one called `only`."""
    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if only is not None and only not in workbook.sheet_names:
            raise InputError(f"{name}: {unknown_name('sheet', only, workbook.sheet_names)}")
        for title in workbook.sheet_names if only is None else [only]:
            sheet = workbook.get_sheet_by_name(title)
            if sheet.start is not None:
                rows = partial(_rows, sheet.to_python(), sheet.start[0] + 1)
                yield Sheet(f"{name}, sheet {title!r}", rows)
    except CalamineError as error:
        raise InputError(f"{name} cannot be read as a workbook: {error}") from None


def _rows(table: list[list[Any]], first: int) -> Iterator[tuple[int, Row]]:
    return enumerate(([_text(cell) for cell in row] for row in table), first)


def _text(cell: Any) -> str:
    if type(cell) is float:
        text = repr(cell).removesuffix(".0")
        # A fourth decimal keeps a true number from being taken for 1.234 with a thousands point.
        return text + "0" if text[-4:-3] == "." else text
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(cell)
