"""Tables behind the time stamps that a serial monitor or a terminal puts before each line."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial

from ofuctl.identify.logs.cells import DATE, HEAD_ROWS, Row, Sheet, is_text, is_value, quoted
from ofuctl.identify.logs.text import find_separator, split_line

#: The name of the stamps' column.
RECEIVED = "received"
LINE_STAMP = rf"(?:(?:{DATE})[T_ ] ?)?\d\d?:\d\d:\d\d(?:[.,:]\d+)?(?: ?[AP]M\b|Z|[-+]\d\d:?\d\d)?"

_MARK = r"(?:-+>|→|[>:]|-(?= ))"
_MARKED = re.compile(
    rf"[\s\"]*\[?\s*({LINE_STAMP})(?:\s*\](?: ?{_MARK})?| ?{_MARK}(?![\d.])| ->) ?"
)
_UNMARKED = re.compile(rf"\s*({LINE_STAMP})\s+")


def monitor_sheet(name: str, text: str, signals: Sequence[str], marked: bool) -> Sheet | None:
    """None unless most lines begin with a stamp: one `marked` by an arrow or brackets, or bare."""
    prefix = _MARKED if marked else _UNMARKED
    head = text.split("\n", HEAD_ROWS)[:HEAD_ROWS]
    last = [line for line in head if line.strip()][-100:]
    stamped = [match for line in last if (match := prefix.match(line))]
    if len(stamped) <= len(last) / 2:
        return None
    separator = find_separator([_rest(match) for match in stamped])
    sheet = Sheet(name, partial(_rows, text, prefix, separator), separator, on_arrival=True)
    _count_as_meant(sheet, stamped, [int(signal) for signal in signals if signal.isdecimal()])
    return sheet


def usual_stamp(stamp: str) -> str:
    """Some monitors write the milliseconds after a third colon."""
    return re.sub(r"(:\d\d:\d\d):(?=\d{3})", r"\1.", stamp) if stamp.count(":") > 2 else stamp


def _rest(stamp: re.Match[str]) -> str:
    """A spreadsheet takes the stamp and the first value for one cell, and may quote it."""
    return '"' * ('"' in stamp[0]) + stamp.string[stamp.end() :]


def _rows(text: str, prefix: re.Pattern[str], separator: str) -> Iterator[tuple[int, Row]]:
    for number, line in enumerate(text.split("\n"), 1):
        match = prefix.match(line)
        cells = split_line(_rest(match) if match else line, separator)
        if not any(cells):
            continue
        # With its stamp, a header or a message would pass for a broken row.
        if _is_text_line(cells) or (not match and is_text(cells[0])):
            comment = cells[0].startswith("#")
            yield number, ["# " * comment + RECEIVED, *cells]
        else:
            yield number, [usual_stamp(match[1]) if match else "", *cells]


def _is_text_line(cells: Row) -> bool:
    if all(cell[:1].isdigit() for cell in cells):
        return False
    values = sum(map(is_value, cells))
    return sum(map(is_text, cells)) > values and (is_text(cells[0]) or values < 2)


def _count_as_meant(sheet: Sheet, stamped: list[re.Match[str]], numbers: list[int]) -> None:
    """Is the stamp a column, and the arrow? Take the first way in which `numbers` all fit.

    Counting what stands between the separators comes first, as in any other table.
    """
    separator = sheet.separator or ""
    rests = [split_line(_rest(match), separator) for match in stamped]
    rows = [(m, rest) for m, rest in zip(stamped, rests, strict=True) if any(map(is_value, rest))]
    if not (numbers and rows):
        return
    width = Counter(len(rest) for _, rest in rows).most_common(1)[0][0]
    match, rest = next(row for row in rows if len(row[1]) == width)
    ways = [len(split_line(match.string, separator)) - width + 1, 2, 1]
    first = next((k for k in ways if k <= min(numbers) and max(numbers) < k + width), 2)
    sheet.shift = 2 - first
    sheet.notes.append(
        f"the first value after the stamp counts as column {first}, "
        f"as {quoted(rest[0])} does in {quoted(match.string)}"
    )
