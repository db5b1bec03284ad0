"""The service's TOML file: its own options, and the settings that it holds for plants."""

import operator
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from protocol.errors import InputError, SettingsError
from protocol.files import read_toml
from protocol.limits import LIMITS, narrowed
from protocol.messages import DEFAULT_ENDPOINT, LINKTEST_PREFIX
from protocol.settings import Settings, same_period
from protocol.validation import Schema, near_miss, validate

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Joins = Mapping[str, Callable[[Any, Any], Any]]
_STRICTER: Joins = {
    "trip_on": operator.add,
    "trip_ticks": min,
    "trip_on_safe": max,
    "alarm_time": min,
    "x_soft_min": np.maximum,
    "x_soft_max": np.minimum,
    "u_dwell": np.maximum,
}
_PATHS = ("record", "state", "key", "allow", "operators")
_PER_STATE = (
    *("Q", "x_scale", "x_min", "x_max", "x_soft_min", "x_soft_max", "x_free", "x_period"),
    *("x_names", "x_units"),
)
_PER_INPUT = (
    *("R", "u_min", "u_max", "du_max", "u_safe", "u_start", "u_probe", "u_step", "u_dwell"),
    *("u_names", "u_units"),
)


class Options(Schema):
    """The [service] table."""

    bind: str = DEFAULT_ENDPOINT
    telemetry: str | None = None
    metrics: str | int | None = None
    record: Path | None = None
    record_max_mb: Positive = 1024
    record_total_mb: Positive | None = None
    state: Path | None = None
    checkpoint_s: Positive = 2.0
    expire_s: Positive = 300.0
    listed_only: bool = False
    max_loops: Annotated[int, Field(ge=1)] = 256
    max_memory_mb: Positive = 2048
    key: Path | None = None
    allow: Path | None = None
    operators: Path | None = None
    insecure: bool = False
    priority: Annotated[int, Field(ge=1, le=99)] | None = None
    cpus: list[Annotated[int, Field(ge=0, lt=65536)]] = Field(default_factory=list)
    lock_memory: bool = False


class _File(Schema):
    service: Options = Options()
    defaults: dict[str, Any] = Field(default_factory=dict)
    plants: dict[str, dict[str, Any]] = Field(default_factory=dict)


@dataclass(frozen=True)
class Config:
    options: Options = field(default_factory=Options)
    defaults: Mapping[str, Any] = field(default_factory=dict)
    plants: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    @classmethod
    def load(cls, path: Path | None, overrides: Mapping[str, Any]) -> "Config":
        """The file at `path`, if any, with the options of the command line laid over it."""
        file = validate(_File, read_toml(path), str(path)) if path else _File()
        options = file.service.model_dump()
        for name in _PATHS:
            if path and options[name] is not None:
                options[name] = path.parent / options[name].expanduser()
        options |= {name: value for name, value in overrides.items() if value is not None}
        _check(file.defaults, f"{path}, [defaults]")
        for plant, section in file.plants.items():
            _check(file.defaults | section, f"{path}, [plants.{plant!r}]")
        config = cls(validate(Options, options), file.defaults, file.plants)
        if (config.options.key is None) != (config.options.allow is None):
            raise InputError("encryption needs both --key and --allow; see `ofuctl keygen --help`")
        if config.options.operators is not None and config.options.key is None:
            raise InputError("operators are told by their keys, so give --key and --allow too")
        return config

    def doubt_name(self, plant: str) -> str | None:
        """What to say if `plant` looks like a slip for a listed one. Raises if it may not join."""
        if plant in self.plants or plant.startswith(LINKTEST_PREFIX):
            return None
        near = near_miss(plant, self.plants)
        doubt = f"the service's file has no section for {plant!r}"
        doubt += f", but one for {near!r}, whose limits do not apply to it" if near else ""
        if self.options.listed_only:
            raise SettingsError(f"{doubt}; only listed plants are admitted")
        return doubt if near else None

    def own(self, plant: str) -> dict[str, Any]:
        """The file's settings for `plant`."""
        own = {**self.defaults, **self.plants.get(plant, {})}
        # A test of the link drives no hardware, and a real rig's shape and limits would not fit it.
        return {"method": own.get("method")} if plant.startswith(LINKTEST_PREFIX) else own

    def settings_for(
        self, plant: str, hello: Mapping[str, Any], warn: Callable[[str], object] = warnings.warn
    ) -> Settings:
        """The hello's settings over the file's, but limits only narrow and its u_safe stands."""
        own = self.own(plant)
        # MATLAB has no nil, and sends an empty list for it.
        given = {k: v for k, v in hello.items() if k not in Settings.model_fields or _given(v)}
        values = own | given
        if "u_safe" in own:
            values["u_safe"] = own["u_safe"]
        if not own:
            return Settings.parse(values)
        shape = {name: values.get(name) for name in ("n", "m")}
        asked = Settings.parse(shape)
        for name in shape:
            if self.plants.get(plant, {}).get(name, getattr(asked, name)) != getattr(asked, name):
                raise SettingsError(f"{name} is {own[name]} for this plant in the service's file")
        values |= stricter(own, given, shape)
        if "model" in own and "model" not in given and _other_period(own, given):
            warn(f"the file's model holds for dt = {own['dt']} only, so it is not used")
            del values["model"]
        limits = {name: own.get(name) for name in LIMITS}
        return narrowed(values, Settings.parse(shape | limits, "the service's file"))


def stricter(
    one: Mapping[str, Any],
    other: Mapping[str, Any],
    shape: Mapping[str, Any],
    more: Joins | None = None,
) -> dict[str, Any]:
    """The stricter value of each protection that both sides state. `more` adds to those."""
    held = {}
    for name, join in {**_STRICTER, **(more or {})}.items():
        if name in one and name in other:
            both = (getattr(Settings.parse({**shape, name: k[name]}), name) for k in (one, other))
            value = join(*both)
            held[name] = value.tolist() if isinstance(value, np.ndarray) else value
    return held


def _other_period(own: Mapping[str, Any], given: Mapping[str, Any]) -> bool:
    one, other = (
        Settings.parse({"n": 1, "m": 1, "dt": each.get("dt")}).dt for each in (own, given)
    )
    return not same_period(one, other)


def _given(value: Any) -> bool:
    return value is not None and value != []


def _check(section: Mapping[str, Any], where: str) -> None:
    """Find a section's mistakes at the start, and not when its plant says hello."""
    model = section.get("model")
    A, B = (model.get("A"), model.get("B")) if isinstance(model, dict) else (None, None)
    per_state = [A, *(section.get(name) for name in _PER_STATE)]
    per_input = [section.get(name) for name in _PER_INPUT]
    direction = section.get("direction")
    if isinstance(direction, list) and direction and isinstance(direction[0], list):
        per_state.append(direction)
        per_input.append(direction[0])
    else:
        # A flat list is one row or one column.
        is_row = section.get("n") == 1 or section.get("m", max(map(_length, per_input))) != 1
        (per_input if is_row else per_state).append(direction)
    n = max(map(_length, per_state))
    if isinstance(B, list) and B:
        per_input.append(B if n == 1 and not isinstance(B[0], list) else B[0])
    Settings.parse({"n": n, "m": max(map(_length, per_input)), **section}, where)


def _length(value: Any) -> int:
    return max(1, len(value)) if isinstance(value, list) else 1
