"""Finding, in a file of any form, the table that has the user's columns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from ofuctl.identify.logs.cells import Sheet, filled_width
from ofuctl.identify.logs.columns import Header
from ofuctl.identify.logs.labview import labview_separator, labview_sheet
from ofuctl.identify.logs.layout import Layout, find_layout, stray_headers
from ofuctl.identify.logs.monitor import monitor_sheet
from ofuctl.identify.logs.pairs import pairs_sheet
from ofuctl.identify.logs.text import decoded, text_sheet
from ofuctl.identify.logs.workbook import is_workbook, worksheets
from protocol.errors import InputError

NO_TIME = "none"


@dataclass(frozen=True)
class LogOptions:
    """Columns go by name or by number from 1. The rest settle what a file leaves open."""

    states: list[str]
    inputs: list[str]
    time: str | None = None
    time_unit: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    skip_bad: bool = False
    loads: list[str] = field(default_factory=list)

    @property
    def signals(self) -> list[str]:
        return [*self.states, *self.inputs, *self.loads]

    @property
    def columns(self) -> list[str]:
        return self.signals + ([] if self.time is None or self.time == NO_TIME else [self.time])


@dataclass
class Table:
    sheet: Sheet
    layout: Layout
    header: Header
    #: The index of each of `LogOptions.columns`.
    indices: list[int]


class _UnknownColumnError(InputError):
    """The table has a header, but not these columns."""


def open_table(path: Path, options: LogOptions) -> Table:
    """Find the table that has the columns, without reading its body."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if not is_workbook(data):
        return _in_text(str(path), decoded(str(path), data, options.columns), options)
    tables, failures = [], []
    for sheet in worksheets(str(path), data, options.sheet):
        try:
            tables.append(_in_sheet(labview_sheet(sheet, options.columns) or sheet, options))
        except InputError as error:
            failures.append(str(error))
    if not tables:
        raise InputError("; ".join(failures) or f"{path} is empty")
    if len(tables) > 1:
        tables[0].sheet.notes.append(f"read {tables[0].sheet.name}; give --sheet for another")
    return tables[0]


def _in_text(name: str, text: str, options: LogOptions) -> Table:
    """Try each form in turn. If none has the columns, the best error is one that lists some."""
    separator = labview_separator(text)
    if separator and (sheet := labview_sheet(text_sheet(name, text, separator), options.columns)):
        return _in_sheet(sheet, options)
    behind_stamps = partial(monitor_sheet, name, text, options.signals)
    forms: list[Callable[[], Sheet | None]] = [
        lambda: behind_stamps(marked=True) or text_sheet(name, text),
        lambda: behind_stamps(marked=False),
    ]
    failures: list[InputError] = []
    for form in forms:
        try:
            if sheet := form():
                return _in_sheet(sheet, options)
        except InputError as error:
            failures.append(error)
    listing: list[InputError] = [
        error for error in failures if isinstance(error, _UnknownColumnError)
    ]
    try:
        if sheet := pairs_sheet(name, text, options.columns):
            return _in_sheet(sheet, options)
    except InputError as error:
        listing.append(error)
    raise InputError(str((listing or failures)[0]))


def _in_sheet(sheet: Sheet, options: LogOptions) -> Table:
    layout = find_layout(sheet)
    width = max(len(sheet.names), *map(filled_width, layout.sample))
    header = Header.choose(layout.headers, options.columns, width)
    header.shift, header.by_last_words = sheet.shift, sheet.from_pairs
    if not header.has(options.columns):
        strays = (Header(names, width, sheet.shift) for names in stray_headers(layout, sheet))
        header = next((stray for stray in strays if stray.has(options.columns)), header)
    try:
        indices = header.find_all(sheet.name, options.columns)
    except InputError as error:
        if layout.misfit and not header.names:
            raise InputError(f"{layout.misfit}; give the columns by number") from None
        is_table = header.names and len(layout.value_columns) > layout.needed / 2
        raise (_UnknownColumnError(str(error)) if is_table else error) from None
    for wanted, index in zip(options.columns, indices, strict=True):
        if indices.count(index) > 1:
            raise InputError(f"{sheet.name}: {header.label(index)!r} is chosen twice")
        if wanted.isdecimal() and header.numbers_channels(wanted, index):
            sheet.notes.append(
                f"{wanted} means column {wanted}, {header.name(index)!r}; "
                f"for the channel of that name give CH{wanted}"
            )
    return Table(sheet, layout, header, indices)
