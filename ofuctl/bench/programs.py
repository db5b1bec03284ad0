"""The sections that time whole commands: start-up, memory, and the demo's plant at 1 kHz."""

import json
import subprocess
import sys
from time import perf_counter

import numpy as np

from ofuctl.bench.section import Section
from ofuctl.bench.wire import round_trip
from ofuctl.results.tables import Row, Table, skipped, target
from protocol.errors import InputError, RunError
from protocol.extras import import_extra

_STARTS = 5
_PLANT_TICKS = 5_000
_PLANT_MISSED_PERCENT = 1
_LOOPS, _TICKS_PER_LOOP = 100, 50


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
        service = section.service()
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
    _memory(section, service.pid, service.endpoint)


def _memory(section: Section, pid: int, endpoint: str) -> None:
    what = "the ready service's memory (MB)"
    try:
        process = import_extra("psutil", "bench").Process(pid)
    except InputError as absent:
        section.targets.append(skipped(what, str(absent)))
        return
    rows = []
    for loops in range(_LOOPS + 1):
        if loops:
            rig = section.rig(endpoint)
            for _ in range(round(_TICKS_PER_LOOP * min(1, section.length))):
                round_trip(rig)
        if loops in (0, 1, _LOOPS):
            rows.append({"loops": loops, "resident_mb": process.memory_info().rss / 1e6})
    section.tables.append(Table("memory", "The service's memory, with auto at (2, 1)", rows))
    section.targets.append(target(what, rows[0]["resident_mb"], "<", 250))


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
