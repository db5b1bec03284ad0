"""Results as tables, and the folder that holds them as Markdown, CSV and JSON."""

import csv
import json
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ofuctl.output import plain
from protocol.errors import InputError

Row = dict[str, Any]

_MARKER = ".ofuctl-results"
_UNITS = {"us": "µs", "s": "(s)", "mb": "(MB)", "hz": "(Hz)", "percent": "%", "celsius": "(°C)"}


@dataclass(frozen=True)
class Table:
    """Rows that share their keys. `name` and the keys are for programs, the rest for people."""

    name: str
    title: str
    rows: list[Row]
    note: str = ""

    @property
    def header(self) -> list[str]:
        words = ([_UNITS.get(word, word) for word in key.split("_")] for key in self.rows[0])
        return [" ".join(heading).replace("p999", "p99.9") for heading in words]

    @property
    def cells(self) -> list[list[str]]:
        return [[shown(value) for value in row.values()] for row in self.rows]

    def markdown(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.cells]
        body = "\n".join(f"| {' | '.join(map(_escaped, line))} |" for line in lines)
        parts = (f"### {_escaped(self.title)}", body, _escaped(self.note))
        return "\n\n".join(filter(None, parts)) + "\n"


def shown(value: object) -> str:
    """A cell as people read it: numbers to about three digits, and a dash for none."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if not isinstance(value, float):
        return str(value)
    if 999.5 <= abs(value) < 1e6:
        return f"{value:,.0f}"
    return re.sub(r"e\+?(-?)0*", r"e\1", f"{value:.3g}")


def target(what: str, measured: float, relation: str, limit: float) -> Row:
    """A figure beside its target. `relation` is ≤, < or ≥; a NaN meets none of them."""
    met = {"≤": measured <= limit, "<": measured < limit, "≥": measured >= limit}[relation]
    return {
        "what": what,
        "measured": measured,
        "target": f"{relation} {limit:g}",
        "verdict": "met" if met else "missed",
    }


def skipped(what: str, reason: str) -> Row:
    """The row of a target that could not be measured."""
    return {"what": what, "measured": None, "target": None, "verdict": f"skipped: {reason}"}


def as_json(tables: list[Table]) -> dict[str, list[Row]]:
    """Each table's rows by its name. JSON has no infinity or NaN, so they become None."""
    return {table.name: plain(table.rows) for table in tables}


def claim_folder(folder: Path, owner: str) -> None:
    """Make `folder` the results folder of `owner`, unless it holds anyone else's files."""
    marker = folder / _MARKER
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; give --out a folder")
    folder.mkdir(parents=True, exist_ok=True)
    if marker.exists():
        earlier = marker.read_text(encoding="utf-8")
        if earlier != owner:
            raise InputError(f"{folder} holds the results of {earlier!r}; choose another --out")
    elif any(folder.iterdir()):
        raise InputError(f"{folder} holds other files; give --out a new or empty folder")
    else:
        marker.write_text(owner, encoding="utf-8")


def write_tables(folder: Path, tables: list[Table]) -> None:
    """Write results.md, results.json and one CSV file for each table."""
    markdown = "\n".join(table.markdown() for table in tables)
    (folder / "results.md").write_text(markdown, encoding="utf-8")
    text = json.dumps({"version": 1, **as_json(tables)}, indent=1, allow_nan=False)
    (folder / "results.json").write_text(text + "\n", encoding="utf-8")
    for table in tables:
        write_csv(folder / f"{table.name}.csv", table.rows)


def write_csv(path: Path, rows: list[Row]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(rows[0])
        writer.writerows([_never_a_formula(value) for value in row.values()] for row in rows)


def _never_a_formula(value: object) -> object:
    starts_formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if starts_formula else value


def _escaped(text: str) -> str:
    return re.sub(r"([\\|`*\[\]]|<(?! )|(?<!\w)_|_(?!\w))", r"\\\1", " ".join(text.split()))
