"""Linear plants: x′ − x_op = A (x − x_op) + B (u − u_op) + load + noise, read as C x."""

from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, model_validator

from plant_sim.models.base import Model, ModelSpec, require_rising
from plant_sim.models.schedule import Dynamics, Knot, Switching, Timetable
from plant_sim.seeds import Noise, Stream, as_deviation, generator
from protocol.arrays import Array, as_array, as_matrix, as_vector
from protocol.settings import MAX_INPUTS, MAX_STATES, Count, NonNegative, Positive, Size
from protocol.state_space import zero_order_hold
from protocol.validation import Schema, unknown_name

# The least singular value of [A − λI, B] over unstable λ that a random system must have.
_STABILISABLE_MARGIN = 0.05
_MOST_DRAWS = 50


class Mode(Schema):
    """New values for some of the matrices. `input_gain` scales each column of B."""

    A: Any = None
    B: Any = None
    load: Any = None
    input_gain: Any = None


class Change(Mode):
    tick: Count
    ramp: bool = False


class RandomSystem(Schema):
    n: Annotated[Size, Field(le=MAX_STATES)]
    m: Annotated[Size, Field(le=MAX_INPUTS)]
    radius: Positive = 1.1

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Gaussian A scaled to the spectral radius, and Gaussian B that can stabilise it."""
        for _ in range(_MOST_DRAWS):
            A = rng.standard_normal((self.n, self.n))
            A *= self.radius / np.abs(np.linalg.eigvals(A)).max()
            B = rng.standard_normal((self.n, self.m))
            unstable = [pole for pole in np.linalg.eigvals(A) if abs(pole) >= 1]
            pencils = (np.hstack([A - pole * np.eye(self.n), B]) for pole in unstable)
            if all(np.linalg.norm(pencil, -2) > _STABILISABLE_MARGIN for pencil in pencils):
                return A, B
        raise ValueError("no stabilisable system was found; try more inputs or a smaller radius")


class LinearSpec(ModelSpec):
    kind: str = "linear"
    A: Any = None
    B: Any = None
    C: Any = None
    random: RandomSystem | None = None
    continuous: bool = False
    load: Any = 0
    x_op: Any = None
    u_op: Any = 0
    noise: Any = 0
    x0: Any = None
    x0_std: Any = 0
    x0_radius: Positive | None = None
    changes: tuple[Change, ...] = ()
    modes: tuple[Mode, ...] = ()
    switch_every: Size | None = None
    switch_order: Literal["cycle", "random"] = "cycle"
    model_error: NonNegative | None = None

    @model_validator(mode="after")
    def _check_the_choices(self) -> "LinearSpec":
        given = (self.A is not None, self.B is not None)
        if given != (self.random is None,) * 2:
            raise ValueError("give either A and B, or random")
        if self.random and self.continuous:
            raise ValueError("a random system is in discrete time")
        if bool(self.modes) != (self.switch_every is not None):
            raise ValueError("modes and switch_every go together")
        if self.modes and self.changes:
            raise ValueError("give either changes or modes, not both")
        require_rising("changes", (change.tick for change in self.changes))
        return self

    def build(self, dt: float | None, seed: int, folder: Path) -> "LinearModel":
        return LinearModel(self, dt, seed)

    def matrices(self, seed: int) -> tuple[Array, Array]:
        """A (n, n) and B (n, m) as given, or as drawn for `seed`."""
        if self.random:
            return self.random.draw(generator(seed, Stream.SYSTEM))
        A, B = np.atleast_2d(as_array("A", self.A)), as_array("B", self.B)
        n = len(A)
        if not (A.size and B.size):
            raise ValueError("A and B must not be empty")
        m = B.shape[1] if B.ndim > 1 else B.size if n == 1 else 1
        return as_matrix("A", A, n, n), as_matrix("B", B, n, m)


class LinearModel(Model):
    """`x` is the whole state, `tick` counts within the episode and `dynamics` is in force."""

    def __init__(self, spec: LinearSpec, dt: float | None, seed: int) -> None:
        if spec.continuous and dt is None:
            raise ValueError("a plant in continuous time needs dt")
        A, B = spec.matrices(seed)
        n, m = B.shape
        self._spec, self._dt, self._seed = spec, dt, seed
        self._x_op = as_vector("x_op", 0 if spec.x_op is None else spec.x_op, n)
        self._u_op = as_vector("u_op", spec.u_op, m)
        self._x0 = self._x_op if spec.x0 is None else as_vector("x0", spec.x0, n)
        self._x0_std = as_deviation("x0_std", spec.x0_std, n)
        self._noise_std = as_deviation("noise", spec.noise, n)
        self.C = np.eye(n) if spec.C is None else _output_matrix(spec.C, n)
        self._reads_whole_state = np.array_equal(self.C, np.eye(n))
        self.x_ref = None if spec.x_op is None else self.C @ self._x_op
        self.schedule = self._schedule({"A": A, "B": B, "load": spec.load, "input_gain": 1})
        self._regressor = np.ones(n + m + 1)
        self.x, self._u = self._regressor[:n], self._regressor[n:-1]
        self._u[:] = self._u_op

    def reset(self, seed: int) -> None:
        scatter = self._x0_std * generator(seed, Stream.START).standard_normal(len(self.x))
        if self._spec.x0_radius:
            scatter /= max(1.0, float(np.linalg.norm(scatter)) / self._spec.x0_radius)
        self.x[:] = self._x0 + scatter
        self._noise = Noise(generator(seed, Stream.PROCESS_NOISE), self._noise_std)
        self.schedule.reset(generator(seed, Stream.SWITCHES))
        self.tick = 0
        self.dynamics = self.schedule.at(0)

    def read(self) -> Array:
        return self.x.copy() if self._reads_whole_state else self.C @ self.x

    def write(self, u: Array) -> None:
        self._u[:] = u

    def advance(self) -> None:
        np.add(self.dynamics.theta.dot(self._regressor), self._noise.draw(), out=self.x)
        self.tick += 1
        self.dynamics = self.schedule.at(self.tick)

    def parameter(self, name: str) -> Any:
        load = self.dynamics.load
        assert load is not None
        known = {"load": load} | {f"load.{index}": entry for index, entry in enumerate(load)}
        if name not in known:
            raise ValueError(unknown_name("parameter", name, known))
        return known[name]

    def truth(self) -> tuple[Array, Array] | None:
        return self.dynamics.matrices if self._reads_whole_state else None

    def describe(self) -> dict[str, Any]:
        known: dict[str, Any] = {"n": len(self.C), "m": len(self._u)}
        if (error := self._spec.model_error) is not None:
            if not self._reads_whole_state:
                raise ValueError("model_error needs every state to be measured")
            rng = generator(self._seed, Stream.STARTING_MODEL)
            A, B = (M + error * rng.standard_normal(M.shape) for M in self.dynamics.matrices)
            known["model"] = {"A": A.tolist(), "B": B.tolist()}
        return known

    def _schedule(self, parts: dict[str, Any]) -> Timetable | Switching:
        spec = self._spec
        knots = [Knot(0, self._theta("", parts))]
        if spec.switch_every:
            modes = [
                self._sample(self._theta(f"modes.{index}.", parts | _given(mode)))
                for index, mode in enumerate(spec.modes)
            ]
            return Switching(modes, spec.switch_every, spec.switch_order == "random")
        for index, change in enumerate(spec.changes):
            parts = parts | _given(change)
            knots.append(Knot(change.tick, self._theta(f"changes.{index}.", parts), change.ramp))
        return Timetable(knots, self._sample)

    def _theta(self, where: str, parts: dict[str, Any]) -> Array:
        n, m = len(self._x_op), len(self._u_op)
        A = as_matrix(f"{where}A", parts["A"], n, n)
        B = as_matrix(f"{where}B", parts["B"], n, m)
        gain = as_vector(f"{where}input_gain", parts["input_gain"], m)
        return np.column_stack([A, B * gain, as_vector(f"{where}load", parts["load"], n)])

    def _sample(self, theta: Array) -> Dynamics:
        """From [A B load] around the operating point, in the scenario's time, to one tick."""
        n, load = len(theta), theta[:, -1]
        if self._spec.continuous and self._dt:
            with np.errstate(all="ignore"):
                theta = np.hstack(zero_order_hold(theta[:, :n], theta[:, n:], self._dt))
            if not np.isfinite(theta).all():
                raise ValueError("the plant overflows within one tick; use a smaller dt")
        if self._spec.x_op is not None or self._u_op.any():
            theta = theta.copy()
            theta[:, -1] += self._x_op - theta[:, :n] @ self._x_op - theta[:, n:-1] @ self._u_op
        return Dynamics(theta, load)


def _output_matrix(value: Any, n: int) -> Array:
    C = np.atleast_2d(as_array("C", value))
    return as_matrix("C", C, len(C), n)


def _given(mode: Mode) -> dict[str, Any]:
    return {name: value for name, value in mode if name in Mode.model_fields and value is not None}
