"""Internal: a table of times and set-points, as typed or as saved by a spreadsheet."""

import csv
import re
import unicodedata
from collections.abc import Iterable

from protocol.errors import InputError
from protocol.messages import Message

TIME_UNITS = {
    **dict.fromkeys(("ms", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds", "sekunden", "tick", "ticks"), 1.0),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes", "minuten", "minutos"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours", "stunden", "heures", "horas"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
}
_TIME_WORDS = {"time", "t", "elapsed", "zeit", "temps", "tiempo", "tempo"}
_COUNTING = {"", "step", "segment", "point", "row", "index", "id", "n", "no", "nr"}
_DELIMITERS = "\t;|, "
_FIGURE = r"[+-]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][+-]?\d+)?"
_CLOCK = r"(\d+):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?"
_NUMERIC = re.compile(rf"{_CLOCK}|{_FIGURE} ?(?:°\w?|(?i:{'|'.join(TIME_UNITS)}))?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
# What a spreadsheet shows for a broken formula, or a column that is too narrow, is no comment.
_COMMENT = re.compile(r"```|#(?![A-Z/0]+[!?]$|N/?[AV]$|#+$)")
_STATED_UNIT = re.compile(r"\btimes? (?:(?:is |are )?in |[(\[])(\w+)", re.IGNORECASE)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a\x00")) | {0x2212: "-", 0xBA: "°"}

# A line's number, and its cells.
Row = tuple[int, list[str]]


class Cells:
    """Reads figures. Whether 1,200 is above a thousand is for the file's other figures to show."""

    def __init__(self, cells: Iterable[str], delimiter: str) -> None:
        figures = [found[0] for cell in cells if (found := re.match(_FIGURE, cell))]
        marks = {_decimal_mark(figure) for figure in figures} - {None}
        usual = None if marks or delimiter == ";" else "."
        self._mark = marks.pop() if len(marks) == 1 else usual
        self._is_shown = usual is None

    def number(self, cell: str) -> float:
        found = re.fullmatch(rf"({_FIGURE}) ?(?:°\w?)?", cell)
        if found is None:
            raise InputError(f"{cell[:40]!r} is not a number" if cell else "a value is missing")
        figure = found[1]
        mark = _decimal_mark(figure) or self._mark
        is_open = not _decimal_mark(figure) and re.search("[.,]", figure)
        if is_open and not (self._mark and (self._is_shown or "." in figure)):
            raise InputError(
                f"{figure!r} may or may not be in thousands; write it without a thousands "
                "separator, or with another number of decimals"
            )
        whole, point, rest = figure.partition(mark or ".")
        other = "." if mark == "," else ","
        try:
            if _GROUPED[other].fullmatch(whole):
                whole = whole.replace(other, "")
            return float(whole + "." * len(point) + rest)
        except ValueError:
            raise InputError(f"{cell[:40]!r} is not a number") from None

    def seconds(self, cell: str, unit: str | None) -> float:
        """`unit` is that of a bare figure, and of the first part of one such as 1:30."""
        if clock := re.fullmatch(_CLOCK, cell):
            first, second, third, decimals = clock.groups()
            fraction = float((decimals or "0").replace(",", "."))
            if third is not None:
                return 3600 * int(first) + 60 * int(second) + int(third) + fraction
            if TIME_UNITS.get(unit or "") not in (60, 3600):
                raise InputError(f"{cell!r} may be hours or minutes; write it as h:mm:ss")
            return (60 * int(first) + int(second) + fraction) * (TIME_UNITS[unit or ""] / 60)
        found = re.fullmatch(rf"({_FIGURE}) ?([A-Za-z]*)", cell)
        own = found[2].lower() if found else ""
        if found is None or (own and (own not in TIME_UNITS or own.startswith("tick"))):
            raise InputError(f"{cell[:40]!r} is not a time from the start, such as 90 or 0:01:30")
        return round(self.number(found[1]) * TIME_UNITS[own or unit or "s"], 9)


def read_table(text: str) -> Message:
    """A column of times and one for each set-point, under an optional title and header."""
    text = unicodedata.normalize("NFKC", text.translate(_INVISIBLE))
    tried = {delimiter: _rows(text, delimiter) for delimiter in _DELIMITERS}
    delimiter = max(tried, key=lambda each: sum(_is_data(cells) for _, cells in tried[each]))
    head, body = _split(tried[delimiter])
    width = max(len(cells) for _, cells in body)
    headings = [" ".join(_cell(cells, k) for cells in head).strip() for k in range(width)]
    time, *columns = _columns(headings, body)
    if head and not all(headings[k] for k in columns):
        raise InputError("a row has more figures than the header has names; is a comma a decimal?")
    preamble = " ".join(text.splitlines()[: body[0][0] - 1])
    stated = (word for word in map(str.lower, _STATED_UNIT.findall(preamble)) if word in TIME_UNITS)
    unit = _time_unit(headings[time]) or next(stated, None)
    read = Cells((_cell(cells, k) for _, cells in body for k in (time, *columns)), delimiter)
    table: Message = {"time": [], "x_ref": []}
    for line, cells in body:
        try:
            table["time"].append(read.seconds(_cell(cells, time), unit))
            table["x_ref"].append([read.number(_cell(cells, k)) for k in columns])
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None
    if head:
        table["names"] = [re.sub(r"\s*[(\[].*", "", _cell(head[0], k)) for k in columns]
    return table | ({"ticks": True} if unit in ("tick", "ticks") else {})


def _rows(text: str, delimiter: str) -> list[Row]:
    if delimiter == " ":
        # A unit in brackets belongs to the name before it, and so does a comment's mark.
        text = re.sub(r" +(?=[(\[])|(?<=#) +", "", text)
    reader = csv.reader(text.splitlines(), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for cells in reader:
            cells = [_tidy(cell) for cell in cells]
            if any(cells):
                rows.append((reader.line_num, cells))
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}") from None
    return rows


def _tidy(cell: str) -> str:
    cell = re.sub(r'^="(.*)"$|^\'(?=[+-]?\d)|(?<=\d)\s+#.*', r"\1", cell.strip())
    return re.sub(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))", "", cell)


def _is_data(cells: list[str]) -> bool:
    return not _COMMENT.match(cells[0]) and sum(map(_is_figure, cells)) >= 2


def _is_figure(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell))


def _cell(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def _split(rows: list[Row]) -> tuple[list[list[str]], list[Row]]:
    """The header, with its row of units if it has one, and the rows below."""
    start = next((k for k, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if start is None:
        raise InputError("no row holds a time and a set-point, such as: 60, 40.5")
    body = [row for row in rows[start:] if not _COMMENT.match(row[1][0])]
    above = [cells for _, cells in rows[:start] if sum(map(bool, cells)) >= 2]
    # NumPy writes the header as a comment, and a column of row numbers may be headed by a #.
    head = [cells for cells in above if cells[0] == "#" or not _COMMENT.match(cells[0])][-2:]
    head = head or [cells for cells in above if _is_time(cells[0])][-1:]
    for line, cells in rows[:start][-1:]:
        # A slip in the first row must not turn it into a header.
        if any(map(_is_figure, cells)) and not _COMMENT.match(cells[0]):
            raise InputError(
                f"line {line}: {', '.join(cells)[:60]!r} is not a time and a set-point"
            )
    has_units = len(head) == 2 and any(k.strip("()[] ").lower() in TIME_UNITS for k in head[1])
    return head if has_units and _has_time(head[0]) else head[-1:], body


def _words(heading: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower())


def _has_time(cells: list[str]) -> bool:
    return any(map(_is_time, cells))


def _is_time(heading: str) -> bool:
    words = _words(heading)
    return bool(words) and (words[0] in _TIME_WORDS or words[0] in TIME_UNITS)


def _columns(headings: list[str], body: list[Row]) -> list[int]:
    """That of the times, then those of the set-points. Notes and row numbers are left out."""
    used = [k for k in range(len(headings)) if any(_is_figure(_cell(c, k)) for _, c in body)]
    # T and h may as well be a temperature and a level, so only a whole word overrules the order.
    named = [k for k in used if _is_time(headings[k]) and len(_words(headings[k])[0]) > 1]
    counts = any(headings) and "".join(_words(headings[used[0]])) in _COUNTING and len(used) > 2
    time = named[0] if named else used[counts]
    others = [k for k in used if k > time or "".join(_words(headings[k])) not in _COUNTING]
    others = [k for k in others if k != time]
    if not others:
        raise InputError("there is no column of set-points")
    return [time, *others]


def _time_unit(heading: str) -> str | None:
    words = _words(heading)
    if {"duration", "dauer", "hold", "soak", "ramp", "rate"} & set(words):
        raise InputError(f"the times must count from the start, and {heading!r} does not")
    if clock := re.search(r"\b(h|m)\1?\]?:(mm|ss)\b", heading.lower()):
        return clock[1]
    unit = next((word for word in reversed(words) if word in TIME_UNITS), None)
    if unit is None and re.search(r"[(\[/]", heading):
        raise InputError(f"the unit of time in {heading!r} is unknown; use s, min or h")
    return unit


def _decimal_mark(figure: str) -> str | None:
    """The decimal mark that `figure` shows beyond doubt."""
    marks = re.findall("[.,]", figure)
    if len(marks) > 1 and len(set(marks)) == 1:
        return "." if marks[0] == "," else ","
    return marks[-1] if marks and not _GROUPED[marks[-1]].fullmatch(figure) else None
