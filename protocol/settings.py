"""The one vocabulary of `Controller`, `Link`, the hello message and TOML files."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from protocol.alarms import ALARMS
from protocol.arrays import Array, as_array, as_matrix, as_vector, as_weight
from protocol.errors import LimitError, SettingsError
from protocol.folding import fold
from protocol.validation import Schema, unknown_name, validate

METHODS = ("auto", "r-ofu", "sw-ofu")
MAX_STATES = 64
MAX_INPUTS = 32
MAX_WINDOW = 1_000_000
MAX_CANDIDATES = 10_000
MAX_DEPTH = 1_000
MAX_TICKS = 2**53
MAX_STRIDE = 512
_SAME_PERIOD = 0.05


def optimal_epoch(ticks: float, variation: float) -> int:
    """L* = (T/B)^(2/3), for T ticks over which the plant varies by B = Σ‖Θₜ₊₁ − Θₜ‖_F."""
    if not (ticks >= 1 and variation > 0):
        raise SettingsError("ticks and variation must be positive")
    return max(1, round(min(ticks, (ticks / variation) ** (2 / 3))))


def _number(value: Any) -> Any:
    """Unwrap NumPy scalars and one-element lists; refuse text and truth values."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple) and len(value) == 1:
        value = value[0]
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"must be a number, not {str(value)[:40]!r}")
    return value


def _length(value: Any) -> Any:
    """An epoch or window: a number, or {ticks, variation} for L*."""
    if not isinstance(value, Mapping):
        return _number(value)
    if set(value) != {"ticks", "variation"}:
        raise ValueError("must be a number, or a table of ticks and variation")
    return optimal_epoch(*as_array("the table", [value["ticks"], value["variation"]]).flat)


def _within(limit: int, value: int) -> int:
    if value > limit:
        raise LimitError(f"{value} is beyond the limit of {limit}")
    return value


def _at_most(limit: int) -> AfterValidator:
    return AfterValidator(partial(_within, limit))


def _method(value: Any) -> Any:
    if not isinstance(value, str) or value not in METHODS:
        raise ValueError(unknown_name("method", value, METHODS))
    return value


def _alarm_names(value: Any) -> Any:
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, list | tuple | set | frozenset):
        raise ValueError("must be a list of alarm names")
    for name in names:
        if name not in ALARMS:
            raise ValueError(unknown_name("alarm", name, ALARMS))
    return tuple(name for name in ALARMS if name in names)


Count = Annotated[int, Field(ge=0), BeforeValidator(_number)]
Size = Annotated[int, Field(ge=1), BeforeValidator(_number)]
Length = Annotated[int, Field(ge=1), BeforeValidator(_length)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(_number)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False), BeforeValidator(_number)]


@dataclass(frozen=True, eq=False)
class StartingModel:
    """A difference equation between blocks of `stride` ticks, with d = `delay` in whole blocks:

        x̄ᵢ(t) = [A x̄(t−1) + Σₖ A_past[k] x̄(t−2−k)]ᵢ + cᵢ
                + Σⱼ (B[i,j] ūⱼ(t−d[i,j]) + Σₖ B_past[k][i,j] ūⱼ(t−d[i,j]−1−k))

    x̄ is the mean of a block's readings, and ū that of the inputs which led up to them, one tick
    earlier. With stride 1 and no delay, that is

        x′ = A x + B u + c + Σₖ A_past[k] x₋ₖ₋₁ + Σₖ B_past[k] u₋ₖ₋₁

    A is (n, n), B and delay (n, m), c (n,), A_past (p, n, n) and B_past (q, n, m).
    """

    A: Array
    B: Array
    c: Array
    A_past: Array
    B_past: Array
    stride: int = 1
    delay: NDArray[np.int64] = field(default_factory=lambda: np.zeros((), np.int64))

    def __post_init__(self) -> None:
        delay = np.broadcast_to(self.delay, np.shape(self.B)).astype(np.int64)
        vars(self).update(stride=int(self.stride), delay=delay)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle from release 0.1 has neither stride nor delay.
        vars(self).update(vars(StartingModel(**state)))

    @property
    def in_blocks(self) -> bool:
        """Whether it has a stride or a delay, which release 0.1 does not know."""
        return self.stride > 1 or bool(self.delay.any())

    def as_dict(self) -> dict[str, Any]:
        """Plain lists and numbers, without the optional parts that are at their defaults."""
        arrays = {k: v for k, v in vars(self).items() if k != "stride"}
        parts = {k: v.tolist() for k, v in arrays.items() if k in ("A", "B") or v.any()}
        return parts | ({"stride": self.stride} if self.stride != 1 else {})

    def folded(self) -> tuple[Array, Array, Array]:
        """A, B and c of x′ = A x + B u + c per tick: the same steady state, and about the speed."""
        if not (self.in_blocks or self.A_past.any() or self.B_past.any()):
            return self.A.copy(), self.B.copy(), self.c.copy()
        A, B = np.array([self.A, *self.A_past]), np.array([self.B, *self.B_past])
        return fold(A, B, self.c, self.delay, self.stride)


def same_period(one: float | None, other: float | None) -> bool:
    """Whether a model made at one `dt` holds at the other. An unknown one is taken to agree."""
    return not (one and other) or math.isclose(one, other, rel_tol=_SAME_PERIOD)


def most_delay(m: int) -> int:
    """The longest delay, in blocks, that a model with `m` inputs may have."""
    return min(max(96 // m, 3), 24)


def past_sample_limits(n: int) -> tuple[int, int]:
    """How many past states and past inputs a model of `n` states may look back on."""
    return (3 if n <= 2 else 2 if n <= 4 else 1), 3


class Settings(Schema):
    """Checked settings with every default filled in. Build them with `Settings.parse`.

    Vectors and matrices are read-only arrays of full shape; an absent limit is ±infinity.
    """

    n: Annotated[Size, _at_most(MAX_STATES)]
    m: Annotated[Size, _at_most(MAX_INPUTS)]
    dt: Positive | None = None
    method: Annotated[Literal["auto", "r-ofu", "sw-ofu"], BeforeValidator(_method)] = "auto"
    Q: Any = None
    R: Any = None
    x_scale: Any = None
    u_min: Any = None
    u_max: Any = None
    du_max: Any = None
    u_safe: Any = None
    x_min: Any = None
    x_max: Any = None
    model: Any = None
    horizon: Annotated[Size, _at_most(MAX_TICKS)] | None = None
    budget: Positive | None = None
    seed: Annotated[Count, _at_most(2**64 - 1)] = 0
    hold_ticks: Annotated[Count, _at_most(MAX_TICKS)] = 10

    # Alarms and trips.
    alarm_time: Positive | None = None
    trip_on: Annotated[tuple[str, ...], BeforeValidator(_alarm_names)] = ()
    trip_ticks: Annotated[Size, _at_most(MAX_TICKS)] = 1
    trip_on_safe: bool = False

    # The paper's methods.
    epoch: Annotated[Length, _at_most(MAX_TICKS)] = 20
    window: Annotated[Length, _at_most(MAX_WINDOW)] = 20
    ridge: Positive = 0.01
    candidates: Annotated[Count, _at_most(MAX_CANDIDATES)] = 50
    perturbation: NonNegative = 0.5
    depth: Annotated[Size, _at_most(MAX_DEPTH)] = 20
    delta: Annotated[Positive, Field(lt=1)] = 0.05
    noise_bound: NonNegative = 0.1
    variation_budget: NonNegative = 0.0
    offset: bool | None = None

    # Hints for `auto`.
    response_time: Positive | None = None
    direction: Any = None

    # The parts of `auto`, each of which can be turned off.
    optimism: Annotated[NonNegative, Field(le=10)] = 1.0
    probing: Annotated[NonNegative, Field(le=10)] = 1.0
    detect_changes: bool = True
    past_samples: bool = True

    @classmethod
    def parse(cls, values: Mapping[str, Any], where: str = "") -> "Settings":
        """Check `values`, where None means the default. Raises SettingsError or LimitError."""
        given = {k: v for k, v in values.items() if v is not None or k not in cls.model_fields}
        return validate(cls, given, where, SettingsError)

    def as_dict(self) -> dict[str, Any]:
        """The settings in force as plain values that JSON can hold and `parse` takes back."""
        return {name: _plain(value) for name, value in self}

    def __setstate__(self, state: dict[Any, Any]) -> None:
        # A pickle from an earlier release lacks the settings added since.
        fields, stored = type(self).model_fields, state["__dict__"]
        values = {name: stored.get(name, setting.default) for name, setting in fields.items()}
        super().__setstate__(state | {"__dict__": values})

    @property
    def u_scale(self) -> Array:
        """Per input, half of its range, else 1/√Rᵢᵢ."""
        half_range = self.u_max / 2 - self.u_min / 2
        return np.where(np.isfinite(half_range), half_range, 1 / np.sqrt(np.diag(self.R)))

    @model_validator(mode="after")
    def _fill_in(self) -> "Settings":
        filled = self._limits()
        filled |= self._weights(filled["u_max"] / 2 - filled["u_min"] / 2)
        if self.direction is not None:
            filled["direction"] = _direction(self.direction, self.n, self.m)
        for array in filled.values():
            array.flags.writeable = False
        vars(self).update(filled)
        if self.model is not None:
            vars(self)["model"] = _starting_model(self.model, self.n, self.m, self.dt)
        if self.budget is None and self.dt is not None:
            vars(self)["budget"] = self.dt / 2
        return self

    def _limits(self) -> dict[str, Array]:
        limits = {}
        for low, high, size in (("u_min", "u_max", self.m), ("x_min", "x_max", self.n)):
            limits[low] = _bound(low, getattr(self, low), size, -np.inf)
            limits[high] = _bound(high, getattr(self, high), size, np.inf)
            if not (limits[low] < limits[high]).all():
                raise ValueError(f"{low} must lie below {high} in every entry")
        limits["du_max"] = _bound("du_max", self.du_max, self.m, np.inf)
        if not (limits["du_max"] > 0).all():
            raise ValueError("du_max must be positive")
        wanted = as_vector("u_safe", 0 if self.u_safe is None else self.u_safe, self.m)
        limits["u_safe"] = np.clip(wanted, limits["u_min"], limits["u_max"])
        if self.u_safe is not None and (limits["u_safe"] != wanted).any():
            raise ValueError("u_safe must lie between u_min and u_max")
        return limits

    def _weights(self, half_range: Array) -> dict[str, Array]:
        Q = None if self.Q is None else as_weight("Q", self.Q, self.n, definite=False)
        if self.x_scale is not None:
            x_scale = as_vector("x_scale", self.x_scale, self.n)
        else:
            diagonal = np.ones(self.n) if Q is None else np.diag(Q)
            x_scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        if Q is None:
            Q = _inverse_square("x_scale", x_scale)
        elif not (x_scale > 0).all():
            raise ValueError("x_scale must be positive")
        if self.R is None:
            u_scale = np.where(np.isfinite(half_range), half_range, 1.0)
            R = _inverse_square("the range from u_min to u_max", u_scale)
        else:
            R = as_weight("R", self.R, self.m, definite=True)
        return {"Q": Q, "R": R, "x_scale": x_scale}


def _inverse_square(name: str, scale: Array) -> Array:
    if not ((scale > 1e-100) & (scale < 1e100)).all():
        raise ValueError(f"{name} must be positive, between 1e-100 and 1e100")
    return np.diag(1 / scale**2)


def _bound(name: str, value: Any, size: int, absent: float) -> Array:
    """A limit per entry. JSON has no infinity, so nil stands for no limit."""
    if isinstance(value, list | tuple):
        value = [absent if entry is None else entry for entry in value]
    return as_vector(name, absent if value is None else value, size, infinite_ok=True)


def _per_pair(name: str, value: Any, n: int, m: int) -> Array:
    """Shape (n, m), a row per state. One number stands for every entry."""
    array = as_array(name, value)
    return np.full((n, m), array.item()) if array.size == 1 else as_matrix(name, array, n, m)


def _direction(value: Any, n: int, m: int) -> Array:
    direction = _per_pair("direction", value, n, m)
    if not np.isin(direction, (1, -1, 0)).all():
        raise ValueError(
            "direction must hold 1 where a state rises with an input, -1 where it falls, "
            "and 0 where that is unknown"
        )
    return direction


def _stride(value: Any) -> int:
    stride = as_array("model.stride", value)
    if stride.size != 1 or stride.item() not in [2**k for k in range(MAX_STRIDE.bit_length())]:
        raise ValueError(f"model.stride must be a power of two from 1 to {MAX_STRIDE}")
    return int(stride.item())


def _delay(value: Any, n: int, m: int) -> NDArray[np.int64]:
    delay = _per_pair("model.delay", value, n, m)
    if not np.isin(delay, range(most_delay(m) + 1)).all():
        raise ValueError(
            f"model.delay must hold whole numbers of blocks from 0 to {most_delay(m)}; "
            "a longer dead time needs a longer model.stride"
        )
    return delay.astype(np.int64)


def _starting_model(model: Any, n: int, m: int, dt: float | None) -> StartingModel:
    if isinstance(model, StartingModel):
        model = model.as_dict()
    elif not isinstance(model, Mapping):
        # Imported here because few users need it.
        from protocol.state_space import discrete_matrices

        model = dict(zip("AB", discrete_matrices("model", model, dt), strict=True))
    for key in model:
        if key not in StartingModel.__annotations__:
            raise ValueError(unknown_name("part of model", key, StartingModel.__annotations__))
    if "A" not in model or "B" not in model:
        raise ValueError("model needs both A and B")

    def past(key: str, columns: int, limit: int) -> Array:
        matrices = model.get(key, [])
        if not isinstance(matrices, list | tuple | np.ndarray) or len(matrices) > limit:
            raise ValueError(f"model.{key} must be a list of at most {limit} matrices")
        stack = [as_matrix(f"model.{key}", matrix, n, columns) for matrix in matrices]
        return np.array(stack).reshape(len(stack), n, columns)

    past_states, past_inputs = past_sample_limits(n)
    return StartingModel(
        A=as_matrix("model.A", model["A"], n, n),
        B=as_matrix("model.B", model["B"], n, m),
        c=as_vector("model.c", model.get("c", 0), n),
        A_past=past("A_past", n, past_states),
        B_past=past("B_past", m, past_inputs),
        stride=_stride(model.get("stride", 1)),
        delay=_delay(model.get("delay", 0), n, m),
    )


def _plain(value: Any) -> Any:
    if isinstance(value, StartingModel):
        return value.as_dict()
    if not isinstance(value, np.ndarray):
        return list(value) if isinstance(value, tuple) else value
    if np.isfinite(value).all():
        return value.tolist()
    entries = [entry if np.isfinite(entry) else None for entry in value.tolist()]
    return entries if np.isfinite(value).any() else None
