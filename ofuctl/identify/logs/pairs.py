"""Lines of name:value or name=value, as sketches, printers and services write them, as a table."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

from ofuctl.identify.logs.cells import Row, Sheet, plain, quoted
from ofuctl.identify.logs.columns import Header, is_time_name
from ofuctl.identify.logs.monitor import LINE_STAMP, RECEIVED, usual_stamp
from ofuctl.identify.logs.units import KNOWN_UNIT, with_unit
from ofuctl.identify.samples import counted
from protocol.errors import InputError

#: The name of a number that opens each line without one.
LEADING = "leading number"

# Greedy, so that "1.2.3" or "1 2 3" is refused later instead of being read as its first part.
_NUMBER = r"[-+]?\.?\d(?:[.,']*\d)*+\.?(?:[eE][-+]?\d+)?(?: +[-+]?\d[\d.]*+(?![\w ]?[:=]|\w))*"
_WORD = r"(?i:[-+]?(?:nan|inf)|ovf|n/a|null|none|true|false|on|off)(?![\w:=])"
# A printer writes a reading's target after a slash.
_VALUE = re.compile(rf"([:=]|(?<=\d) ?/)\s*\"?({LINE_STAMP}|\d{{4}}-\d\d-\d\d|{_NUMBER}|{_WORD})")
# A sign that is not within a time of day: a quick way to rule out most tables.
_ANY_PAIR = re.compile(r"=|:(?<!\d:)|:(?!\d\d[:., \t;\n])")
_OPENINGS = {
    RECEIVED: re.compile(rf"[^:=]*?(?<![\d:])({LINE_STAMP})"),
    # Klipper's statistics, and ESP-IDF's log.
    "time (s)": re.compile(r"Stats (\d+\.\d+):"),
    "time (ms)": re.compile(r"\W*[EWIDV] \((\d+)\)"),
    LEADING: re.compile(r"[\s\[(]*(\d+(?:[.,]\d+)?)(?:[\])\s,;|]|:\s)"),
}
_AFTER_VALUE = re.compile(r"(?P<glued>[^\s,;|\"'{}()\[\]]*)(?: ?(?P<spaced>[^\s,;|\"]+))?")
_NAME_END = re.compile(r"(?:[\w@°%][\w@°%./-]*+ ?)++(?:\([^()]*\)|\[[^\[\]]*\])?$")
_SECTION = re.compile(r"([^\W\d][\w.-]*(?: \w+)?)\]?:\s*$")
_FILLER = re.compile(r"^(?:(?:ok|Recv|echo|DEBUG|INFO|WARN(?:ING)?|ERROR)\b\s*)+(?=\S|$)")
_LONGEST_NAME = 80
# A name that is rarer than this, beside the commonest, is part of the chatter.
_REGULAR_SHARE, _FEWEST_LINES = 0.1, 3
_WHOLE_SHARE = 0.6


class _Field(NamedTuple):
    name: str
    #: How often the name stands earlier in its line.
    repeat: int


class _Line(NamedTuple):
    number: int
    #: Lines of one shape share this: per field, the place of its value, and its unit.
    shape: dict[_Field, tuple[int, str]]
    values: list[str]
    text: str


def pairs_sheet(name: str, text: str, wanted: Sequence[str]) -> Sheet | None:
    """A column for each name that keeps coming back, and a row for each sample. None without."""
    if not list(islice(_ANY_PAIR.finditer(text), _FEWEST_LINES - 1, _FEWEST_LINES)):
        return None
    lines = [_parse(k, line) for k, line in enumerate(text.split("\n"), 1) if line.strip()]
    counts, units = _regular_fields(lines, wanted)
    if len(fields := list(counts)) < 2:
        return None
    names = [with_unit(field.name, units[field]) for field in fields]
    header = Header(names, len(names), by_last_words=True)
    chosen = [fields[index] for index in header.find_all(name, wanted)] or fields
    clocks = [field for field in fields if field.name in _OPENINGS or is_time_name(field.name)]
    # A time may have a line to itself.
    own_line = [
        field
        for field in clocks
        if field.name not in _OPENINGS and 0.9 < counts[field] / counts[chosen[0]] < 1.1
    ]
    order = [field for field in fields if field in chosen + own_line]
    rows: list[tuple[int, Row]] = []
    sheet = Sheet(name, rows.__iter__, " ", names=names, from_pairs=True, on_arrival=True)
    if sum(line.shape.keys() >= set(order) for line in lines) > _WHOLE_SHARE * max(
        counts[field] for field in order
    ):
        lines = _without_lone_names(sheet, lines, fields)
    samples = list(_samples(lines, order, timed=bool(clocks)))
    _check_grouping(sheet, samples, {field: counts[field] for field in chosen})
    rows += (_row(sheet, units, chosen, sample) for sample in samples)
    return sheet


def _regular_fields(
    lines: list[_Line], wanted: Sequence[str]
) -> tuple[dict[_Field, int], dict[_Field, str]]:
    """Of the fields that are no chatter, in their order: how often each occurs, and its unit."""
    shapes = {id(line.shape): line.shape for line in lines}
    seen: dict[_Field, Counter[str]] = {}
    for key, count in Counter(id(line.shape) for line in lines).items():
        for field, (_, unit) in shapes[key].items():
            seen.setdefault(field, Counter())[unit] += count
    counts = {field: units.total() for field, units in seen.items()}
    most = max((count for field, count in counts.items() if field.name not in _OPENINGS), default=0)
    if most < _FEWEST_LINES:
        return {}, {}
    least = max(_FEWEST_LINES, _REGULAR_SHARE * most)
    kept = [f for f in counts if counts[f] >= least or (f.name in wanted and not f.repeat)]
    return {f: counts[f] for f in kept}, {f: seen[f].most_common(1)[0][0] for f in kept}


def _parse(number: int, text: str) -> _Line:
    rest, openings, values = plain(text), [], []
    for name, pattern in _OPENINGS.items():
        if match := pattern.match(rest):
            openings.append(name)
            values.append(usual_stamp(match[1]))
            rest = rest[match.end() :]
    parts = _VALUE.split(rest)
    if len(parts) == 1:
        return _Line(number, _shape((), (), ("",)), [], rest)
    shape = _shape(tuple(openings), tuple(parts[1::3]), tuple(parts[::3]))
    return _Line(number, shape, values + parts[2::3], rest[:40])


@lru_cache(1024)
def _shape(
    openings: tuple[str, ...], signs: tuple[str, ...], between: tuple[str, ...]
) -> dict[_Field, tuple[int, str]]:
    """From the text around a line's values, each of which follows one of `signs`."""
    names, units, section, before = list(openings), [""] * len(openings), "", between[0]
    for k, (sign, after) in enumerate(zip(signs, between[1:], strict=True)):
        if "/" in sign:
            names.append(f"{names[-1]} target" if names else "")
        else:
            name, section = _name(before, section)
            names.append(f"{section}.{name}" if section and name else name)
        unit, before = _unit(after, ends_line=k == len(signs) - 1)
        units.append(unit)
    return {
        _Field(name, names[:k].count(name)): (k, unit)
        for k, (name, unit) in enumerate(zip(names, units, strict=True))
        if name
    }


def _name(before: str, section: str) -> tuple[str, str]:
    """The name that ends `before`, and the section, such as "extruder:", that it stands in."""
    before = " ".join(before[-_LONGEST_NAME:].split()).rstrip("\"' ")
    if not (match := _NAME_END.search(before)):
        return "", section
    name, ahead = match[0].strip(), before[: match.start()]
    first, _, others = name.partition(" ")
    if ahead.rstrip().endswith((":", "=")) and re.match(r"[^\W\d]|@", others):
        # In "mode: auto Temp" the first word is the mode.
        name = others
    elif opened := _SECTION.search(ahead):
        section = _FILLER.sub("", opened[1])
    return _FILLER.sub("", name) or first, section


def _unit(after: str, ends_line: bool) -> tuple[str, str]:
    """What touches a value is its unit, and so is a known one after a space. Then the rest."""
    match = _AFTER_VALUE.match(after)
    assert match
    for part in ("glued", "spaced"):
        unit, rest = match[part], after[match.end(part) :]
        if unit and (ends_line or rest.strip()):
            if KNOWN_UNIT.fullmatch(unit.strip("()[].")):
                return unit.strip("()[]."), rest
            return (unit, rest) if part == "glued" else ("", after)
    return "", after


def _without_lone_names(sheet: Sheet, lines: list[_Line], fields: list[_Field]) -> list[_Line]:
    """Where a sample is one line, a name that stands alone is in a message or a damaged line."""
    names = {field for field in fields if field.name not in _OPENINGS}
    if lone := [line for line in lines if len(names & line.shape.keys()) == 1]:
        sheet.notes.append(
            f"left out {counted(len(lone), 'line')} with only one value, "
            f"first line {lone[0].number}: {quoted(lone[0].text)}"
        )
    return [k if len(names & k.shape.keys()) > 1 else k._replace(shape={}) for k in lines]


def _samples(lines: list[_Line], order: list[_Field], timed: bool) -> Iterator[list[_Line]]:
    """The lines of each sample, which ends where the names of `order` start over.

    Where no clock can show a restart, other lines between samples are passed on, each by itself.
    """
    sample: list[_Line] = []
    others: list[list[_Line]] = []
    reached = len(order)
    for line in lines:
        places = [place for place, field in enumerate(order) if field in line.shape]
        if not places:
            others += [] if timed else [[line._replace(shape={})]]
            continue
        if min(places) <= reached:
            yield from [sample, *others] if sample else []
            sample, others = [], []
        sample.append(line)
        reached = max(places)
    yield sample


def _check_grouping(sheet: Sheet, samples: list[list[_Line]], chosen: dict[_Field, int]) -> None:
    samples = [sample for sample in samples if sample[0].shape]
    whole = [s for s in samples if all(any(f in line.shape for line in s) for f in chosen)]
    if len(whole) < _WHOLE_SHARE * len(samples):
        often = ", ".join(f"{f.name!r} on {counted(count, 'line')}" for f, count in chosen.items())
        raise InputError(f"{sheet.name}: every sample needs each name once, but there is {often}")
    if len(middle := whole[len(whole) // 2]) > 1:
        sheet.notes.append(
            f"each sample is taken to span lines as {middle[0].number} to {middle[-1].number} do; "
            "if the log begins within a sample, delete that part"
        )


def _row(
    sheet: Sheet, usual: dict[_Field, str], chosen: list[_Field], sample: list[_Line]
) -> tuple[int, Row]:
    if not sample[0].shape:
        return sample[0].number, [f"({sample[0].text})"]
    cells = dict.fromkeys(usual, "")
    for line in reversed(sample):
        for field, (place, unit) in line.shape.items():
            if field in cells:
                cells[field] = line.values[place]
                if unit not in ("", usual[field]) and (field in chosen or is_time_name(field.name)):
                    cause = f"is not in {usual[field]}" if usual[field] else "is not a number"
                    cause = f"{quoted(cells[field] + unit)} in {field.name!r} {cause}"
                    sheet.faults.append((line.number, cause))
                    cells[field] = ""
            elif field.repeat and (first := field._replace(repeat=0)) in chosen:
                sheet.faults.append((line.number, f"{field.name!r} stands twice in this line"))
                cells[first] = ""
    return sample[0].number, list(cells.values())
