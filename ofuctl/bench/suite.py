"""The sections of `ofuctl bench`, and the machine that they ran on."""

import os
import platform
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path

from ofuctl.bench import capacity, compute, network, programs
from ofuctl.bench.section import Section, open_section
from ofuctl.results.tables import Row, Table
from protocol.errors import InputError
from protocol.validation import unknown_name

SECTIONS: dict[str, Callable[[Section], None]] = {
    "ticks": compute.whole_ticks,
    "windows": compute.window_lengths,
    "estimator": compute.estimators,
    "budget": compute.budgets,
    "round-trip": network.round_trips,
    "rates": network.rising_rates,
    "processor": capacity.processor_time,
    "loops": network.many_loops,
    "endurance": network.endurance,
    "neighbours": capacity.neighbours,
    "memory": capacity.memory,
    "demo": programs.demo_plant,
    "startup": programs.start_up,
}

_LIBRARIES = ("numpy", "scipy", "numba", "pyzmq")


def choose_sections(names: list[str]) -> list[str]:
    """`names` checked and without repeats; all sections if there are none."""
    for name in names:
        if name not in SECTIONS:
            raise InputError(unknown_name("section", name, SECTIONS))
    return list(dict.fromkeys(names or SECTIONS))


def run_sections(names: list[str], length: float, announce: Callable[[str], object]) -> list[Table]:
    """The machine, each section's tables, and last every target beside its figure."""
    tables = [Table("machine", "The machine", [_machine() | {"length": length}])]
    targets: list[Row] = []
    for number, name in enumerate(names, start=1):
        announce(f"{name} ({number}/{len(names)})")
        with open_section(length) as section:
            SECTIONS[name](section)
        tables += section.tables
        targets += section.targets
    note = "Shortened runs have few samples, so their tails mean little." if length < 1 else ""
    return [*tables, Table("targets", "Targets", targets, note)] if targets else tables


def _machine() -> Row:
    row: Row = {"processor": next(_processor_names()), "cores": os.cpu_count()}
    row |= {"system": f"{platform.system()} {platform.machine()}"}
    if hasattr(os, "getloadavg"):
        row["load_before"] = os.getloadavg()[0]
    return (
        row | {"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}
    )


def _processor_names() -> Iterator[str]:
    info = Path("/proc/cpuinfo")
    for line in info.read_text("utf-8").splitlines() if info.exists() else ():
        if line.startswith("model name"):
            yield line.partition(":")[2].strip()
    yield platform.processor() or "unknown"
