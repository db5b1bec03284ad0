"""Seeded noise against the serial line parser, judged by a second reading of the format."""

import random
from collections import Counter
from functools import reduce

import numpy as np
import pytest

from ofuctl.bridge.kinds.line_format import LONGEST_LINE, LineSplitter, parse_line

SCRAPS = [
    *(bytes([c]) for c in b"0123456789+-.,; \t\r\n*#eE_x\0\xff\x0b\x1c\x85"),
    *(b"nan", b"inf", b"ovf", b"-ovf", b"infinity", b"1e999", b"0x1f", b"\r\n", "٣".encode()),
]


def signature(text):
    return b"*%02X" % reduce(int.__xor__, text, 0)


def sound_line(chance, n, m, count, signed):
    form = chance.choice(["%d", "%.2f", "%+.6f", "%g", "%.3E"])
    cells = [form % (chance.gauss(0, 1) * 10 ** chance.randint(-3, 5)) for _ in range(n + m)]
    cells = cells[: chance.choice([n, n + m])]
    separator = chance.choice([",", ";", " ", ", ", "\t"])
    line = separator.join(cells if count is None else [str(count), *cells]).encode()
    return line + signature(line) * signed, [float(cell) for cell in cells]


def damaged(chance, line):
    for _ in range(chance.choice([1, 1, 2, 5])):
        start = chance.randint(0, len(line))
        scrap = chance.choice(
            [b"", chance.choice(SCRAPS), chance.choice(SCRAPS), chance.randbytes(1)]
        )
        repeats = chance.choice([400, 5000]) if chance.random() < 0.002 else 1
        line = line[:start] + scrap * repeats + line[start + chance.choice([0, 1, 1, 4]) :]
    return line


def number(cell):
    mantissa, e, exponent = cell.lower().partition(b"e")
    if cell.lower() == b"ovf":
        return np.nan
    if b"_" in cell or b"infinity" in mantissa or (e and len(exponent.lstrip(b"+-")) > 2):
        raise ValueError(cell)
    return float(cell)


def meaning(line, n, m, count, signed):
    """The numbers that the manual says a line holds, or None."""
    if signed:
        if line[-3:].upper() != signature(line[:-3]):
            return None
        line = line[:-3]
    if b"\v" in line or b"\f" in line:
        return None
    parts = line.strip().rstrip(b" \t,;").replace(b";", b",").split(b",")
    try:
        values = [number(cell) for part in parts for cell in part.split() or [b""]]
    except ValueError:
        return None
    if count is not None and values.pop(0) != count:
        return None
    return values if len(values) in (n, n + m) else None


def parsed(line, n, *form):
    try:
        x, u, _ = parse_line(line, n, *form)
    except ValueError:
        return None
    assert len(x) == n
    return [*x, *([] if u is None else u)]


def fuzz(seed, rounds):
    chance, seen = random.Random(seed), Counter()
    for _ in range(rounds):
        count, signed = chance.choice([None, chance.randrange(10_000)]), chance.random() < 0.3
        form = chance.randint(1, 4), chance.randint(1, 3), count, signed
        line, values = sound_line(chance, *form)
        noise = damaged(chance, line)
        stream = noise + chance.choice([b"\n", b"\r", b"\r\n"]) + line + b"\r\n"

        # However the bytes are cut up, the lines are the same, and noise spares the next one.
        splitter, cut = LineSplitter(), sorted(chance.choices(range(len(stream)), k=3))
        pieces = [stream[a:b] for a, b in zip([0, *cut], [*cut, None], strict=True)]
        *before, last = lines = [line for piece in pieces for line in splitter.feed(piece)]
        assert lines == LineSplitter().feed(stream), stream
        assert parsed(last, *form) == values, stream

        for broken in before:
            found = parsed(broken, *form)
            assert repr(found and list(map(float, found))) == repr(meaning(broken, *form)), broken
            verdict = "refused" if found is None else "same" if found == values else "changed"
            seen["signed" if signed else "plain", verdict] += 1
    return seen


def test_noise_is_refused_or_read_as_written():
    seen = fuzz(seed=0, rounds=5000)
    assert seen["plain", "changed"] > 100 and seen["plain", "refused"] > 1000
    assert seen["signed", "changed"] < seen["signed", "refused"] / 100


@pytest.mark.soak
def test_noise_at_length():
    print(sorted(fuzz(seed=1, rounds=2_000_000).items()))


def test_an_empty_first_field_does_not_make_the_input_a_state():
    assert parsed(b",40", 1, 1, None, False) is None


def test_an_endless_line_is_dropped_whole_and_takes_no_memory():
    splitter = LineSplitter()
    assert splitter.feed(b"1" * 15 * LONGEST_LINE + b"x\n") == []
    assert not any(splitter.feed(b"1" * 1000) for _ in range(100))
    assert len(splitter._partial) <= LONGEST_LINE
    assert splitter.feed(b"1\n2\n") == [b"2"]
