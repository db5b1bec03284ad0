"""What every kind of simulated plant has in common."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

from protocol.arrays import Array
from protocol.runner.plant import Plant
from protocol.validation import Schema


class Model(Plant):
    """A plant that a scenario can start again."""

    #: Set when the model ends its episode by itself.
    finished = False
    #: Whether the model sets `d` by itself.
    measures_loads = False

    @abstractmethod
    def reset(self, seed: int) -> None:
        """Begin an episode, whose every random draw follows from `seed`."""

    @abstractmethod
    def parameter(self, name: str) -> Any:
        """The number or array of this name, as it is now. Raises ValueError if there is none."""

    def state(self, reading: Array | None) -> Array | None:
        """What `reading` would be through perfect sensors. The cost is taken on this."""
        return reading


class ModelSpec(Schema):
    """The `[plant]` table of a scenario."""

    kind: str

    @abstractmethod
    def build(self, dt: float | None, seed: int, folder: Path) -> Model:
        """The model, before its first `reset`. Files are looked for in `folder`."""


def labels(x: Mapping[str, str], u: Mapping[str, str]) -> dict[str, Any]:
    """The settings that name the signals, from each one's name and unit."""
    return {"x_names": [*x], "x_units": [*x.values()], "u_names": [*u], "u_units": [*u.values()]}


def require_rising(name: str, ticks: Iterable[int]) -> None:
    if any(later <= earlier for earlier, later in pairwise(ticks)):
        raise ValueError(f"the ticks of {name} must rise from each entry to the next")
