"""Text logs: the encoding, and what separates the cells."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import islice

from ofuctl.identify.logs.cells import (
    CLOCK,
    DATE,
    HEAD_ROWS,
    Row,
    Sheet,
    is_comment,
    is_text,
    is_value,
)
from ofuctl.identify.logs.columns import folded
from protocol.errors import InputError
from protocol.files import unicode_encoding

SEPARATORS = ("\t", ";", "|", ",")

_CODE_PAGES = (
    *("cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gbk", "cp949", "cp950", "cp850", "cp866", "mac-roman"),
)
_HEAD_BYTES = 1 << 16
_TERMINAL_CODE = re.compile(r"\x1b\[[\d;?]*[A-Za-z]")
_STAMP_WITH_SPACES = rf"(?:{DATE}) +{CLOCK}(?: [AP]M\b)?|{CLOCK} [AP]M\b"
_TOKEN = re.compile(rf'"[^"]*"|{_STAMP_WITH_SPACES}|[^ \t\n]+')
# str.split would break a cell at any of these.
_NEEDS_TOKENS = re.compile(rf'["\xa0\u202f]|{_STAMP_WITH_SPACES}')


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("cp1252", "replace"), error.end


codecs.register_error("ofuctl-cp1252", _as_cp1252)


def decoded(name: str, data: bytes, wanted: Sequence[str]) -> str:
    """The text of a log in which the user expects the names `wanted`, with plain line ends."""
    text = _decode(data, wanted).replace("\0", "").replace("\ufeff", "").rstrip("\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # A board that starts at another baud rate sends a little noise.
    head = text[:_HEAD_BYTES]
    if len(re.findall(r"[\x01-\x08\x0e-\x1a]", head)) > max(20, 0.03 * len(head)):
        raise InputError(f"{name} is neither text, a workbook nor a recording")
    return _TERMINAL_CODE.sub("", text)


def text_sheet(name: str, text: str, separator: str | None = None) -> Sheet:
    """Split a table at `separator`, or at the one that suits it best."""
    head = [line.rstrip("\n") for line in islice(io.StringIO(text), HEAD_ROWS)]
    separator = separator or find_separator(head)
    if separator == " ":
        return Sheet(name, partial(_spaced_rows, text, head), separator, head)
    return Sheet(name, partial(_separated_rows, name, text, separator), separator, head)


def split_line(line: str, separator: str) -> Row:
    if separator == " ":
        return [token.strip('"') for token in _TOKEN.findall(line)]
    return next(_reader([line[: csv.field_size_limit()]], separator), [])


def _decode(data: bytes, wanted: Sequence[str]) -> str:
    """Digits are the same in every code page, so the names asked for can choose between them."""
    encoding = unicode_encoding(data)
    if not encoding.startswith("utf-8"):
        return data.decode(encoding, "replace")
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        pass
    names = [folded(name) for name in wanted if not name.isascii()]
    for code_page in ("cp1252", *_CODE_PAGES) if names else ():
        head = folded(data[:_HEAD_BYTES].decode(code_page, "replace"))
        if all(name in head for name in names):
            return data.decode(code_page, "replace")
    return data.decode(encoding, "ofuctl-cp1252")


def find_separator(head: list[str]) -> str:
    """The separator that turns most of the file into values, in rows of one width."""
    lines = [line for line in head if line.strip()][-100:]
    scores = {separator: _score(lines, separator) for separator in SEPARATORS}
    best = max(SEPARATORS, key=lambda separator: scores[separator][0])
    values, words = scores[best]
    spaced_values, spaced_words = _score(lines, " ")
    # Spaces also occur within remarks, where splitting finds stray numbers but no fewer words.
    if spaced_values > values and (not values or not spaced_words or spaced_words < words):
        return " "
    return best


def _score(lines: list[str], separator: str) -> tuple[int, int]:
    """Characters within values, and cells of text, over the rows of the commonest width."""
    rows = [split_line(line, separator) for line in lines]
    rows = [row for row in rows if not is_comment(row) and sum(map(is_value, row)) >= 2]
    if not rows:
        return 0, 0
    width = Counter(map(len, rows)).most_common(1)[0][0]
    cells = [cell for row in rows if len(row) == width for cell in row]
    # In "1, 2, 3" a comma is no decimal mark.
    values = [cell.replace(" ", "").strip(",\t") for cell in cells if is_value(cell)]
    return sum(map(len, values)), sum(map(is_text, cells))


def _reader(lines: Iterable[str], separator: str) -> Iterator[Row]:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _separated_rows(name: str, text: str, separator: str) -> Iterator[tuple[int, Row]]:
    line = 1
    try:
        rows = _reader(io.StringIO(text), separator)
        if '"' not in text:
            yield from enumerate(rows, 1)
        for row in rows:
            breaks = "".join(row).count("\n")
            if breaks and any(_holds_rows(cell, separator) for cell in row):
                break
            yield line, row
            line += 1 + breaks
        else:
            return
    except csv.Error:
        if '"' not in text:
            raise InputError(f"{name} has a line too long to be a row of a table") from None
    raise InputError(f"{name}, line {line}: a quote opens here and swallows the rows below it")


def _holds_rows(cell: str, separator: str) -> bool:
    return any(sum(map(is_value, line.split(separator))) >= 2 for line in cell.split("\n")[1:])


def _spaced_rows(text: str, head: list[str]) -> Iterator[tuple[int, Row]]:
    lines = io.StringIO(text)
    if any(_NEEDS_TOKENS.search(line) for line in head):
        return enumerate((split_line(line, " ") for line in lines), 1)
    return enumerate(map(str.split, lines), 1)
