"""A user's own Python class, with the methods of `Plant`; it need not inherit from it."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from plant_sim.models.tunable import TunableModel, TunableSpec
from protocol.arrays import Array
from protocol.errors import InputError
from protocol.importing import import_object


class UserSpec(TunableSpec):
    factory: str = Field(alias="class")
    arguments: dict[str, Any] = Field(default_factory=dict)

    def build(self, dt: float | None, seed: int, folder: Path) -> "UserModel":
        factory = import_object(self.factory, folder)
        try:
            plant = factory(**self.arguments)
        except Exception as error:
            raise ValueError(f"{self.factory} raised {type(error).__name__}: {error}") from error
        if not all(callable(getattr(plant, method, None)) for method in ("read", "write")):
            raise ValueError(f"{self.factory} must have the methods read() and write(u)")
        return UserModel(self, plant)


class UserModel(TunableModel):
    def __init__(self, spec: UserSpec, plant: Any) -> None:
        super().__init__(spec)
        self.subject = plant
        self._name = spec.factory

    @property
    def x_ref(self) -> Array | None:  # type: ignore[override]
        return self._vector("x_ref", getattr(self.subject, "x_ref", None))

    @property
    def x_ref_ahead(self) -> Array | None:  # type: ignore[override]
        return self._numbers("x_ref_ahead", getattr(self.subject, "x_ref_ahead", None))

    @property
    def d(self) -> Array | None:  # type: ignore[override]
        return self._vector("d", getattr(self.subject, "d", None))

    @property
    def measures_loads(self) -> bool:  # type: ignore[override]
        return hasattr(self.subject, "d")

    @property
    def finished(self) -> bool:  # type: ignore[override]
        return getattr(self.subject, "episode", 0) != self._own_episode

    def start(self, seed: int) -> None:
        self._optional("reset", seed)
        self._own_episode = getattr(self.subject, "episode", 0)

    def read(self) -> Array | None:
        return self._vector("read()", self.subject.read())

    def write(self, u: Array) -> Array | None:
        return self._vector("write()", self.subject.write(u.copy()))

    def step(self) -> None:
        self._optional("advance")

    def stop(self, u_safe: Array) -> None:
        getattr(self.subject, "stop", self.subject.write)(u_safe.copy())

    def close(self) -> None:
        self._optional("close")

    def describe(self) -> dict[str, Any]:
        known = dict(self._optional("describe") or {})
        if "n" not in known:
            with suppress(OSError):
                if (x := self.read()) is not None:
                    known["n"] = len(x)
        return known

    def truth(self) -> tuple[Array, Array] | None:
        return self._optional("truth")

    def _optional(self, method: str, *arguments: Any) -> Any:
        return getattr(self.subject, method)(*arguments) if hasattr(self.subject, method) else None

    def _vector(self, source: str, value: Any) -> Array | None:
        numbers = self._numbers(source, value)
        return None if numbers is None else numbers.ravel()

    def _numbers(self, source: str, value: Any) -> Array | None:
        try:
            return None if value is None else np.array(value, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{self._name}: {source} must give numbers or None") from None
