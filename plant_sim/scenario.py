"""Scenarios: a simulated plant, what happens to it, and what its controller is told."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from plant_sim.builtin import builtin_descriptions, builtin_table
from plant_sim.models.state_space import is_state_space, with_matrices
from plant_sim.set_points import SetPoint as SetPoint
from plant_sim.simulation import Simulation
from plant_sim.spec import ScenarioSpec
from protocol.errors import InputError
from protocol.files import read_toml
from protocol.importing import import_object
from protocol.validation import unknown_name, validate


class Scenario(ScenarioSpec):
    """A checked, picklable description. Get one from `load_scenario`."""

    def build(self, seed: int = 0) -> Simulation:
        """A fresh plant. Its noise, switches and faults follow from `seed`, never from inputs."""
        try:
            return Simulation(self, seed)
        except ValueError as error:
            raise InputError(f"{self.name}: {error}") from None


def load_scenario(source: Any, /, folder: str | Path = ".", **overrides: Any) -> Scenario:
    """A scenario from a built-in name, a TOML file or a table of the same form.

    A plant alone will do too: an FMU file, `gym:ID`, `module:Class` or a state-space object.
    Paths count from `folder`. `overrides` are laid over the scenario's own keys, table by table.
    """
    table = _merged(_table(source, Path(folder), ()), overrides)
    if isinstance(table.get("plant"), Mapping) and "system" in table["plant"]:
        table = with_matrices(table, Path(table.get("folder", folder)))
    scenario = validate(Scenario, table, where=str(table.get("name", "scenario")))
    if scenario.plant.kind == "linear":
        # Building is cheap for these, and finds wrong shapes before a long study starts.
        scenario.build()
    return scenario


def _table(source: Any, folder: Path, parents: tuple[Path, ...]) -> dict[str, Any]:
    """The scenario's table, laid over that of its `base`."""
    if isinstance(source, Mapping):
        table = dict(source)
    elif isinstance(source, str) and (builtin := builtin_table(source)):
        return {"name": source, **builtin}
    elif bare := _bare_plant(source, folder):
        table = bare
    elif isinstance(source, str | Path) and ((folder / source).is_file() or _is_path(source)):
        path = (folder / source).resolve()
        if path in parents:
            raise InputError(f"{path} is its own base")
        table = {"name": path.stem, **read_toml(folder / source)}
        folder, parents = path.parent, (*parents, path)
    else:
        raise InputError(unknown_name("scenario", source, builtin_descriptions()))
    if "plant" in table:
        table["folder"] = (folder / str(table.get("folder", ""))).resolve()
    if "base" in table:
        table = _merged(_table(table.pop("base"), folder, parents), table)
    return table


def _bare_plant(source: Any, folder: Path) -> dict[str, Any] | None:
    """The table for a plant that is given without a scenario."""
    if is_state_space(source):
        return {"name": "state-space", "plant": {"system": source, "x0_std": 1}}
    text = str(source) if isinstance(source, str | Path) else ""
    prefix, _, name = text.rpartition(":")
    if text.lower().endswith(".fmu"):
        return {"name": Path(text).stem, "plant": {"kind": "fmu", "file": text}}
    if not prefix or text.lower().endswith(".toml"):
        return None
    if text.startswith("gym:"):
        return {"name": name, "plant": {"kind": "gym", "env": text.removeprefix("gym:")}}
    if is_state_space(found := import_object(text, folder)):
        return _table(found, folder, ()) | {"name": name}
    return {"name": name, "plant": {"kind": "python", "class": text}}


def _is_path(source: str | Path) -> bool:
    return isinstance(source, Path) or source.lower().endswith(".toml") or "/" in source


def _merged(base: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in over.items():
        both_tables = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        merged[key] = _merged(base[key], value) if both_tables else value
    return merged
