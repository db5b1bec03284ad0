"""A study file: which methods and settings to compare, on which plants and seeds."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from math import prod
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from ofuctl.studies.policies import POLICIES, check_policy
from plant_sim import Scenario, load_scenario
from protocol.errors import InputError
from protocol.files import read_toml
from protocol.settings import METHODS, Count, Positive, Size
from protocol.validation import Schema, unknown_name, validate

BUNDLED = Path(__file__).parent / "bundled"
MAX_RUNS = 1_000_000
MAX_TICKS = 10_000_000


class _Method(Schema):
    method: str
    name: str | None = None
    plants: list[str] | None = None
    grid: dict[str, Annotated[list[Any], Field(min_length=1)]] = Field(default_factory=dict)


class _File(Schema):
    plants: Annotated[list[Any], Field(min_length=1)]
    methods: Annotated[list[Any], Field(min_length=1)]
    settings: dict[str, Any] = Field(default_factory=dict)
    seeds: Annotated[Size, Field(le=MAX_RUNS)] = 200
    first_seed: Annotated[Count, Field(lt=2**63)] = 0
    diverged_above: Positive = 100.0


@dataclass(frozen=True)
class SeedChoice:
    """What the command line says about the seeds; None leaves it to the study."""

    count: int | None = None
    first: int | None = None

    def seeds(self, count: int, first: int = 0) -> range:
        first = first if self.first is None else self.first
        return range(first, first + (self.count or count))


@dataclass(frozen=True)
class Entry:
    """One method with one choice of settings on one plant. A grid's entries share a `family`."""

    plant: str
    label: str
    family: str
    method: str
    settings: dict[str, Any]


@dataclass(frozen=True)
class Study:
    """An episode has diverged if it costs over `diverged_above` times the all-knowing mean."""

    plants: dict[str, Scenario]
    entries: list[Entry]
    seeds: range
    diverged_above: float


def load_study(path: Path, choice: SeedChoice) -> Study:
    """Read and check a study file, so that no mistake waits to be found by a worker."""
    table = read_toml(path)
    try:
        return parse_study(table, choice, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_study(table: Mapping[str, Any], choice: SeedChoice, folder: Path = Path()) -> Study:
    file = validate(_File, table)
    seeds = choice.seeds(file.seeds, file.first_seed)
    plants = _plants(file.plants, folder)
    methods = [_method(index, given) for index, given in enumerate(file.methods)]
    choices = sum(
        prod(map(len, method.grid.values())) * len(method.plants or plants) for method, _ in methods
    )
    if choices * len(seeds) > MAX_RUNS:
        raise InputError(f"{choices * len(seeds):,} runs are beyond the limit of {MAX_RUNS:,}")
    entries: dict[tuple[str, str], Entry] = {}
    for method, settings in methods:
        shared = file.settings if method.method in METHODS else {}
        for entry in _entries(method, shared | settings, plants):
            if entries.setdefault((entry.plant, entry.label), entry) is not entry:
                raise InputError(f"two methods are called {entry.label!r}; give each a name")
    for name, scenario in plants.items():
        with scenario.build(seeds[0]) as plant:
            for entry in entries.values():
                if entry.plant == name:
                    check_policy(entry.method, entry.settings, plant, f"{entry.label} on {name}")
    used = {plant for plant, _ in entries}
    plants = {name: scenario for name, scenario in plants.items() if name in used}
    return Study(plants, list(entries.values()), seeds, file.diverged_above)


def _plants(sources: list[Any], folder: Path) -> dict[str, Scenario]:
    plants: dict[str, Scenario] = {}
    for source in sources:
        scenario = load_scenario(source, folder)
        if scenario.name in plants:
            raise InputError(f"two plants are called {scenario.name!r}; give each a name")
        if scenario.length > MAX_TICKS:
            raise InputError(f"{scenario.name} is longer than the limit of {MAX_TICKS:,} ticks")
        plants[scenario.name] = scenario
    return plants


def _method(index: int, given: Any) -> tuple[_Method, dict[str, Any]]:
    """The keys of a [[methods]] table that are the study's, and the rest, which are settings."""
    if not isinstance(given, Mapping):
        given = {"method": given}
    own = {key: value for key, value in given.items() if key in _Method.model_fields}
    method = validate(_Method, own, f"methods.{index}")
    if method.method not in POLICIES:
        raise InputError(unknown_name("method", method.method, POLICIES))
    return method, {key: value for key, value in given.items() if key not in own}


def _entries(
    method: _Method, settings: dict[str, Any], plants: dict[str, Scenario]
) -> Iterator[Entry]:
    family = method.name or method.method
    for plant in method.plants or plants:
        if plant not in plants:
            raise InputError(f"{family}: {unknown_name('plant', plant, plants)}")
        for values in product(*method.grid.values()):
            point = dict(zip(method.grid, values, strict=True))
            label = " ".join([family, *(f"{key}={value}" for key, value in point.items())])
            yield Entry(plant, label, family, method.method, settings | point)
