"""A co-simulation FMU of FMI 2 or 3, through FMPy."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from pydantic import Field

from plant_sim.models.tunable import TunableModel, TunableSpec
from protocol.arrays import Array
from protocol.errors import RunError
from protocol.extras import import_extra
from protocol.validation import unknown_name

_REAL_TYPES = ("Real", "Float64")
_FMI2_DISCARD, _FMI2_TERMINATED = 2, 3
# Modelica tools write "no limit" as 1e60, or as the largest double.
_UNLIMITED = 1e30


class FmuSpec(TunableSpec):
    file: str
    states: tuple[str, ...] | None = None
    inputs: tuple[str, ...] | None = None
    start_values: dict[str, Any] = Field(default_factory=dict)

    def build(self, dt: float | None, seed: int, folder: Path) -> "FmuModel":
        return FmuModel(self, dt, folder / self.file)


class FmuModel(TunableModel):
    """x and u are the named variables, by default every real output and every real input."""

    def __init__(self, spec: FmuSpec, dt: float | None, path: Path) -> None:
        super().__init__(spec)
        self._fmpy = import_extra("fmpy", "fmu")
        self._spec, self._name = spec, path.name
        self._description = description = _read_description(self._fmpy, path)
        self._is_fmi2 = description.fmiVersion == "2.0"
        self._reals = {
            variable.name: variable
            for variable in description.modelVariables
            if variable.type in _REAL_TYPES and not variable.dimensions
        }
        self._inputs = self._variables(spec.inputs, "input")
        self._input_references = [variable.valueReference for variable in self._inputs]
        self._state_references = [v.valueReference for v in self._variables(spec.states, "output")]
        self._check_what_is_set()
        dt = dt or getattr(description.defaultExperiment, "stepSize", None)
        if not dt:
            raise ValueError(f"{path.name} suggests no step size, so dt must be given")
        self._dt = float(dt)
        self._start_time = float(getattr(description.defaultExperiment, "startTime", None) or 0)
        self._unpacked = TemporaryDirectory(prefix="ofuctl-fmu-", ignore_cleanup_errors=True)
        self._fmpy.extract(str(path), self._unpacked.name)
        self._fmu: Any = None

    def reset(self, seed: int) -> None:
        # Each episode has an instance of its own, with no change to take back.
        self._originals = {}
        super().reset(seed)

    def start(self, seed: int) -> None:
        self._free()
        self.finished = False
        with self._failing("could not start"):
            self._fmu = fmu = self._fmpy.instantiate_fmu(
                self._unpacked.name, self._description, "CoSimulation"
            )
            if self._is_fmi2:
                fmu.setupExperiment(startTime=self._start_time)
            self._fmpy.simulation.apply_start_values(
                fmu, self._description, dict(self._spec.start_values)
            )
            fmu.enterInitializationMode(
                **({} if self._is_fmi2 else {"startTime": self._start_time})
            )
            fmu.exitInitializationMode()
        self._get = fmu.getReal if self._is_fmi2 else fmu.getFloat64
        self._set = fmu.setReal if self._is_fmi2 else fmu.setFloat64

    def read(self) -> Array:
        with self._failing("could not be read"):
            return np.array(self._get(self._state_references))

    def write(self, u: Array) -> None:
        with self._failing("refused the input"):
            self._set(self._input_references, u.tolist())

    def step(self) -> None:
        """An FMU that asks to terminate ends its episode, and the next has a new instance."""
        now = self._start_time + self.tick * self._dt
        with self._failing(f"failed at {now:g} s"):
            if not self._is_fmi2:
                _, self.finished, _, _ = self._fmu.doStep(now, self._dt)
                return
            try:
                self._fmu.doStep(now, self._dt)
            except self._fmpy.fmi1.FMICallException as error:
                discarded = error.status == _FMI2_DISCARD
                self.finished = discarded and self._fmu.getBooleanStatus(_FMI2_TERMINATED)
                if not self.finished:
                    raise

    def parameter(self, name: str) -> float:
        return self._get([self._real(name).valueReference])[0]

    def set_parameter(self, name: str, value: Any) -> None:
        # A change that falls due as the FMU terminates has nothing left to act on.
        if self.finished:
            return
        with self._failing(f"refused a new {name}"):
            self._set([self._real(name).valueReference], [float(value)])

    def close(self) -> None:
        self._free()
        self._unpacked.cleanup()

    def describe(self) -> dict[str, Any]:
        return {
            "n": len(self._state_references),
            "m": len(self._inputs),
            "u_min": [_limit(v, "min", -math.inf) for v in self._inputs],
            "u_max": [_limit(v, "max", math.inf) for v in self._inputs],
            "dt": self._dt,
        }

    def _real(self, name: str) -> Any:
        if name not in self._reals:
            raise ValueError(unknown_name("real variable", name, self._reals))
        return self._reals[name]

    def _variables(self, names: Sequence[str] | None, causality: str) -> list[Any]:
        if names is None:
            names = [name for name, v in self._reals.items() if v.causality == causality]
        if not names:
            raise ValueError(f"{self._name} has no real {causality}; name its states and inputs")
        return [self._real(name) for name in names]

    def _check_what_is_set(self) -> None:
        known = [variable.name for variable in self._description.modelVariables]
        for name in self._spec.start_values:
            if name not in known:
                raise ValueError(unknown_name("variable in start_values", name, known))
        changed = [name for change in self._spec.changes for name in (*change.set, *change.scale)]
        for variable in [*self._inputs, *map(self._real, changed)]:
            if variable.causality != "input" and variable.variability != "tunable":
                raise ValueError(f"{variable.name} is neither an input nor a tunable parameter")

    def _free(self) -> None:
        fmu, self._fmu = self._fmu, None
        if fmu is not None:
            # An instance that has failed refuses to terminate, and must still be freed.
            with contextlib.suppress(Exception):
                fmu.terminate()
            fmu.freeInstance()

    @contextlib.contextmanager
    def _failing(self, what: str) -> Iterator[None]:
        """FMPy raises plain exceptions."""
        try:
            yield
        except Exception as error:
            raise RunError(f"{self._name} {what}: {error}") from error


def _limit(variable: Any, name: str, unlimited: float) -> float:
    """The variable's own min or max, or else that of its declared type."""
    for owner in (variable, variable.declaredType):
        if (limit := getattr(owner, name, None)) is not None:
            return float(limit) if abs(float(limit)) < _UNLIMITED else unlimited
    return unlimited


def _read_description(fmpy: Any, path: Path) -> Any:
    if not path.is_file():
        raise ValueError(f"there is no file {path}")
    try:
        description = fmpy.read_model_description(str(path), validate=False)
    except Exception as error:
        raise ValueError(f"{path} is not an FMU: {error}") from error
    if description.coSimulation is None or description.fmiVersion == "1.0":
        raise ValueError(f"{path.name} must be exported for co-simulation, as FMI 2 or 3")
    return description
