"""A sample time that stands above the table, as in an oscilloscope's export."""

import re
from collections.abc import Iterator
from itertools import pairwise

from ofuctl.identify.logs.cells import Row, plain

_KEY = re.compile(
    r"(?:(?P<period>(?:sampl(?:e|ing)|time|horizontal|x)[ _]?(?:interval|period|step|increment)"
    r"|sampl(?:e|ing)[ _]?time|increment|interval|[xt][ _]?inc|delta[ _]?[xt]|(?-i:dt))"
    r"|sampl(?:e|ing)[ _]?(?:rate|frequency)|fs)"
    # A whole number straight after it is part of a name, as in "FS1".
    r"(?! ?\d+$)\s*(?:[(\[](?P<unit>[^)\]]*)[)\]])?\s*[:=]?\s*(?P<value>.*)",
    re.IGNORECASE,
)
_QUANTITY = re.compile(r"(?:CH\d:)?\+?(\d+(?:[.,]\d*)?(?:[eE][-+]?\d+)?)\s*(\S*)")
_PERIOD_UNIT = re.compile(r"([mμunp]?)(?:s|sec|seconds?)|()", re.IGNORECASE)
_RATE_UNIT = re.compile(r"([kKMG]?)(?i:Hz|Sa?/s|sps)|()")
_PREFIXES = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "μ": 1e-6, "m": 1e-3, "": 1.0}
_RATE_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}


def stated_period(rows: list[Row]) -> tuple[float, str] | None:
    """The seconds between samples, and the words that say so. A period goes before a rate."""
    found = sorted(_statements(rows), key=lambda statement: statement[0])
    return found[0][1:] if found else None


def _statements(rows: list[Row]) -> Iterator[tuple[bool, float, str]]:
    """A key's value is in its own cell, in the next one, or in the one below."""
    for row, below in pairwise([*rows, []]):
        cells = [plain(cell).lstrip("#%/ ") for cell in row]
        for i, cell in enumerate(cells):
            if not (key := _KEY.fullmatch(cell)):
                continue
            values = [key["value"]] if key["value"] else [*cells[i + 1 : i + 2], *below[i : i + 1]]
            for value in map(plain, values):
                if seconds := _seconds(key, value):
                    words = cell if key["value"] else f"{cell} {value}"
                    yield not key["period"], seconds, words
                    break


def _seconds(key: re.Match[str], value: str) -> float | None:
    quantity = _QUANTITY.fullmatch(value)
    # 1,000 may be one or a thousand.
    if not quantity or re.fullmatch(r"[1-9]\d{0,2},\d{3}", quantity[1]):
        return None
    size = float(quantity[1].replace(",", "."))
    unit = (_PERIOD_UNIT if key["period"] else _RATE_UNIT).fullmatch(
        quantity[2] or key["unit"] or ""
    )
    if not unit or not 1e-15 < size < 1e15:
        return None
    prefix = unit[1] or ""
    return size * _PREFIXES[prefix.lower()] if key["period"] else 1 / size / _RATE_PREFIXES[prefix]
