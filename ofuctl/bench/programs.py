"""The sections that time whole commands: start-up, and the demo's plant at 1 kHz."""

import json
import subprocess
import sys
from time import perf_counter

import numpy as np

from ofuctl.bench.section import Section
from ofuctl.results.tables import Row, Table, target
from protocol.errors import RunError

_STARTS = 5
_PLANT_TICKS = 5_000
_PLANT_MISSED_PERCENT = 1


def _ofuctl(*arguments: object) -> str:
    command = [sys.executable, "-P", "-m", "ofuctl", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RunError(f"`ofuctl {arguments[0]}` failed: {done.stderr.strip()}")
    return done.stdout


def start_up(section: Section) -> None:
    seconds: dict[str, list[float]] = {"ofuctl --help": [], "ofuctl serve, until ready": []}
    helps, serves = seconds.values()
    for _ in range(max(1, round(_STARTS * section.length))):
        section.stack.close()
        started = perf_counter()
        _ofuctl("--help")
        helped = perf_counter()
        section.service()
        helps.append(helped - started)
        serves.append(perf_counter() - helped)
    rows: list[Row] = [
        {
            "what": what,
            "median_s": float(np.median(times)),
            "max_s": max(times),
            "starts": len(times),
        }
        for what, times in seconds.items()
    ]
    section.tables.append(Table("startup", "Start-up, with the compiled code cached", rows))
    for row, limit in zip(rows, (0.3, 2), strict=True):
        section.targets.append(target(f"{row['what']} (s)", row["median_s"], "<", limit))


def demo_plant(section: Section) -> None:
    ticks = max(100, round(_PLANT_TICKS * section.length))
    options = ("--connect", section.service().endpoint, "--rate", 1000, "--ticks", ticks, "--json")
    result = json.loads(_ofuctl("plant", "switching", *options))
    row = {"ticks": result["ticks"], "rate_hz": result["ticks"] / result["seconds"]}
    row["missed_percent"] = 100 * result["miss_rate"]
    trips = result["round_trip_us"] or {}
    names = {"median": "p50", "p99": "p99", "p999": "p999", "max": "max"}
    row |= {f"{name}_us": trips.get(key) for name, key in names.items()}
    note = "The command ofuctl plant switching --rate 1000, with its round trips through Link."
    section.tables.append(Table("demo_plant", "The demo's plant at 1 kHz", [row], note))
    what = "the demo's plant at 1 kHz: % missed"
    section.targets.append(target(what, row["missed_percent"], "≤", _PLANT_MISSED_PERCENT))
