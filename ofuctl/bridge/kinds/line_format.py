"""From the bytes of a serial device to readings. It touches no port."""

import re
from functools import reduce
from operator import xor

import numpy as np

from ofuctl.bridge.connection import Reading

LONGEST_LINE = 4096
# No digit can be matched in two ways, so a long run of them takes no longer than reading it.
_NUMBER = re.compile(rb"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d{1,2})?|nan|inf)|ovf", re.I)


class LineSplitter:
    """Whole lines, less the empty ones, the comments and those that are too long."""

    def __init__(self) -> None:
        self._partial = b""
        self._skip = False

    def feed(self, data: bytes) -> list[bytes]:
        *lines, self._partial = re.split(rb"[\r\n]", self._partial + data)
        if lines and self._skip:
            lines, self._skip = lines[1:], False
        if len(self._partial) > LONGEST_LINE:
            self.join_mid_line()
        return [
            line
            for line in lines
            if line.strip() and not line.startswith(b"#") and len(line) <= LONGEST_LINE
        ]

    def join_mid_line(self) -> None:
        """Pass over all up to the next line's start: the end of a number is a number too."""
        self._partial, self._skip = b"", True

    def drop_begun_line(self) -> None:
        if self._partial:
            self.join_mid_line()


def parse_line(line: bytes, n: int, m: int, count: int | None, signed: bool) -> Reading:
    """`count` if given, n states, perhaps m inputs, and a checksum if `signed`; or ValueError."""
    if signed:
        line, given = line[:-3], line[-3:]
        if given.upper() != checksum(line):
            raise ValueError("wrong checksum")
    # A separator at the start stays: past an empty first field, the second would pass for it.
    cells = re.split(rb"[ \t]*[,;][ \t]*|[ \t]+", line.lstrip(b" \t").rstrip(b" \t,;"))
    if not all(map(_NUMBER.fullmatch, cells)):
        raise ValueError("garbled line")
    values = np.array([float(cell.lower().replace(b"ovf", b"nan")) for cell in cells])
    if count is not None:
        if values[0] != count:
            raise ValueError("an answer to another request")
        values = values[1:]
    if len(values) == n + m:
        return Reading(values[:n], values[n:])
    if len(values) != n:
        raise ValueError(f"expected {n} numbers, or {n + m} with the inputs")
    return Reading(values)


def checksum(line: bytes) -> bytes:
    """A star, and the exclusive or of all bytes in hexadecimal."""
    return b"*%02X" % reduce(xor, line, 0)
