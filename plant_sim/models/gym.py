"""Any Gymnasium environment with continuous actions."""

from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from plant_sim.models.tunable import TunableModel, TunableSpec
from protocol.arrays import Array
from protocol.extras import import_extra
from protocol.importing import import_from

_NO_TIME_LIMIT = -1


class GymSpec(TunableSpec):
    env: str
    arguments: dict[str, Any] = Field(default_factory=dict)
    reset_options: dict[str, Any] | None = None
    episodes: bool = True

    def build(self, dt: float | None, seed: int, folder: Path) -> "GymModel":
        if ":" in self.env:
            import_from(self.env.partition(":")[0], folder)
        return GymModel(self)


class GymModel(TunableModel):
    """x is the flattened observation and u the flattened action."""

    def __init__(self, spec: GymSpec) -> None:
        super().__init__(spec)
        gymnasium = import_extra("gymnasium", "gym")
        self._spec = spec
        self._flatten = gymnasium.spaces.flatten
        limit = {} if spec.episodes else {"max_episode_steps": _NO_TIME_LIMIT}
        try:
            self.env = gymnasium.make(
                spec.env, **{"disable_env_checker": True} | limit | spec.arguments
            )
        except (gymnasium.error.Error, TypeError, ImportError) as error:
            raise ValueError(f"Gymnasium cannot make {spec.env!r}: {error}") from None
        self.subject = self.env.unwrapped
        self._actions = actions = self.env.action_space
        if not (isinstance(actions, gymnasium.spaces.Box) and actions.dtype.kind == "f"):
            self.env.close()
            raise ValueError(f"{spec.env} must have continuous actions, not {actions}")
        self.write(np.zeros(actions.low.size).clip(actions.low.ravel(), actions.high.ravel()))

    def start(self, seed: int) -> None:
        self.observation, _ = self.env.reset(seed=seed, options=self._spec.reset_options)
        self.finished = False

    def read(self) -> Array:
        return np.array(self._flatten(self.env.observation_space, self.observation), dtype=float)

    def write(self, u: Array) -> None:
        self._action = np.array(u, dtype=self._actions.dtype).reshape(self._actions.shape)

    def step(self) -> None:
        self.observation, _, terminated, truncated, _ = self.env.step(self._action)
        self.finished = self._spec.episodes and bool(terminated or truncated)

    def close(self) -> None:
        self.env.close()

    def describe(self) -> dict[str, Any]:
        dt = getattr(self.subject, "dt", None)
        return {
            "n": len(self.read()),
            "m": self._action.size,
            "u_min": self._actions.low.ravel().tolist(),
            "u_max": self._actions.high.ravel().tolist(),
            "dt": dt if isinstance(dt, float) else None,
        }
