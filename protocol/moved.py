"""Internal: the import paths of earlier releases, each of which leads to its module of today."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

#: A package takes its modules along, unless they have an entry of their own.
MOVED = {
    "controller_service.cli": "ofuctl.cli",
    "controller_service.cli.__main__": "ofuctl.__main__",
    "controller_service.cli.output": "ofuctl.output",
    "controller_service.demo": "ofuctl.demo",
    "controller_service.identification": "ofuctl.identify",
    "controller_service.methods.loop": "controller_service.core.tick",
    "controller_service.pages": "ofuctl.pages",
    "controller_service.recording.compare": "ofuctl.replay.compare",
    "controller_service.recording.export": "ofuctl.export",
    "controller_service.recording.findings": "ofuctl.report.findings",
    "controller_service.recording.output_file": "ofuctl.output_file",
    "controller_service.recording.reader": "ofuctl.recordings.reader",
    "controller_service.recording.replay": "ofuctl.replay.confirm",
    "controller_service.recording.report": "ofuctl.report.page",
    "controller_service.recording.signals": "ofuctl.recordings.derived",
    "controller_service.recording.tally": "ofuctl.report.tally",
    "controller_service.service.endpoints": "protocol.endpoints",
    "controller_service.service.process": "ofuctl.service_process",
    "controller_service.service.subscriber": "protocol.subscriber",
    "controller_service.signals": "controller_service.vectors",
    "controller_service.studies": "ofuctl.studies",
    "controller_service.studies.bench": "ofuctl.bench",
    "controller_service.studies.tables": "ofuctl.results.tables",
    "controller_service.studies.terminal": "ofuctl.results.terminal",
    "controller_service.watch": "ofuctl.watch",
    "plant_sim.hardware": "ofuctl.bridge",
    "plant_sim.hardware.modbus": "ofuctl.bridge.kinds.modbus",
    "plant_sim.hardware.registers": "ofuctl.bridge.kinds.registers",
    "plant_sim.hardware.serial_lines": "ofuctl.bridge.kinds.serial_lines",
    "plant_sim.hardware.tclab_kit": "ofuctl.bridge.kinds.tclab",
    "plant_sim.models.importing": "protocol.importing",
    "plant_sim.plant": "protocol.runner.plant",
    "plant_sim.result": "protocol.runner.result",
    "plant_sim.runner": "protocol.runner.pacing",
    "plant_sim.signals": "protocol.runner.stop_signals",
}


def name_today(name: str) -> str | None:
    """None for a module that has not moved."""
    package = name
    while package and package not in MOVED:
        package = package.rpartition(".")[0]
    return MOVED[package] + name.removeprefix(package) if package else None


def install() -> None:
    # First, or a module of a moved package would be loaded a second time, under its old name.
    if _FINDER not in sys.meta_path:
        sys.meta_path.insert(0, _FINDER)


class _Finder(MetaPathFinder):
    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        if name == "ofuctl":  # which an editable install of 0.1 does not know after a `git pull`
            return PathFinder.find_spec(name, [str(Path(__file__).parents[1])])
        today = name_today(name)
        if not (today and (spec := find_spec(today))):
            return None
        is_package = spec.submodule_search_locations is not None
        return ModuleSpec(name, _Alias(spec), origin=spec.origin, is_package=is_package)


class _Alias(Loader):
    def __init__(self, today: Any) -> None:
        self._today = today

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(self._today.name)

    def get_code(self, name: str) -> CodeType:
        """For `python -m`."""
        return self._today.loader.get_code(self._today.name)


_FINDER = _Finder()
