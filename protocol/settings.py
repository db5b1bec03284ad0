"""The one vocabulary of `Controller`, `Link`, the hello message and TOML files."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from protocol.alarms import ALARMS
from protocol.arrays import Array, as_array, as_vector, as_weight
from protocol.errors import LimitError, SettingsError
from protocol.levels import GRID_TOLERANCE, nearest_level
from protocol.starting_model import MAX_STRIDE as MAX_STRIDE
from protocol.starting_model import StartingModel, parse_model, per_pair
from protocol.starting_model import most_delay as most_delay
from protocol.starting_model import past_sample_limits as past_sample_limits
from protocol.validation import Schema, unknown_name, validate

METHODS = ("auto", "r-ofu", "sw-ofu")
MAX_STATES = 64
MAX_INPUTS = 32
MAX_WINDOW = 1_000_000
MAX_CANDIDATES = 10_000
MAX_DEPTH = 1_000
MAX_TICKS = 2**53
MAX_LOADS = 8
# Rows of x_ref_ahead on one tick.
MAX_AHEAD = 4096
# Soft limits, loads and look-ahead are planned for up to so many states and inputs.
MAX_PLANNED_STATES, MAX_PLANNED_INPUTS = 16, 8
# The usual choice lies between 1.4, which is calm, and 2, which is brisk.
MAX_SENSITIVITY = 1.7
_MAX_LABEL = 64
_SAME_PERIOD = 0.05

#: The settings that may change while a loop runs.
LIVE = (
    *("Q", "R", "x_scale", "u_min", "u_max", "du_max", "u_safe", "x_min", "x_max"),
    *("x_soft_min", "x_soft_max", "u_dwell", "hold_ticks", "alarm_time", "trip_on", "trip_ticks"),
    *("trip_on_safe", "x_names", "x_units", "u_names", "u_units", "max_sensitivity"),
)
# These are filled in like the rest, but `as_dict` has None for them while they say nothing.
_LABELS = ("x_names", "x_units", "u_names", "u_units")
_ZERO_FOR_NONE = ("x_free", "u_step", "u_dwell", "d_scale")
_ONLY_AUTO = ("x_soft_min", "x_soft_max", "x_free", "d_scale")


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


def same_period(one: float | None, other: float | None) -> bool:
    """Whether a model made at one `dt` holds at the other. An unknown one is taken to agree."""
    return not (one and other) or math.isclose(one, other, rel_tol=_SAME_PERIOD)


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

    # For people.
    x_names: Any = None
    x_units: Any = None
    u_names: Any = None
    u_units: Any = None

    # Planning, measured loads, angles and stepped actuators.
    x_soft_min: Any = None
    x_soft_max: Any = None
    x_free: Any = None
    d_scale: Any = None
    x_period: Any = None
    u_step: Any = None
    u_dwell: Any = None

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
    u_start: Any = None
    u_probe: Any = None
    max_sensitivity: Annotated[Positive, Field(ge=1.1, le=10)] = MAX_SENSITIVITY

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
        unsaid = [name for name in _ZERO_FOR_NONE if not getattr(self, name).any()]
        unsaid += [name for name in _LABELS if getattr(self, name) == self._usual_labels(name)]
        return {name: _plain(value) for name, value in self} | dict.fromkeys(unsaid)

    def __setstate__(self, state: dict[Any, Any]) -> None:
        # A pickle from an earlier release lacks the settings added since.
        fields, stored = type(self).model_fields, state["__dict__"]
        values = {name: stored.get(name, setting.default) for name, setting in fields.items()}
        super().__setstate__(state | {"__dict__": values})
        if stored.keys() != fields.keys():
            vars(self).update(vars(self.parse({k: _plain(v) for k, v in stored.items()})))

    @property
    def has_soft_limits(self) -> bool:
        return bool(np.isfinite([self.x_soft_min, self.x_soft_max]).any())

    @property
    def first_input(self) -> Array:
        """What the actuator is taken to hold when control begins."""
        return self.u_safe if self.u_start is None else self.u_start

    @property
    def u_scale(self) -> Array:
        """Per input, half of its range, else 1/√Rᵢᵢ."""
        half_range = self.u_max / 2 - self.u_min / 2
        return np.where(np.isfinite(half_range), half_range, 1 / np.sqrt(np.diag(self.R)))

    @model_validator(mode="after")
    def _fill_in(self) -> "Settings":
        filled = self._limits() | self._signals()
        filled |= self._weights(filled["u_max"] / 2 - filled["u_min"] / 2, filled["x_free"])
        filled |= self._steps(filled) | self._first_inputs(filled["u_min"], filled["u_max"])
        _check_angles(filled)
        if self.direction is not None:
            filled["direction"] = _direction(self.direction, self.n, self.m)
        for array in filled.values():
            array.flags.writeable = False
        vars(self).update(filled | {name: self._labels(name) for name in _LABELS})
        self._check_planning()
        if self.model is not None:
            sizes = self.n, self.m, len(self.d_scale)
            vars(self)["model"] = parse_model(self.model, *sizes, self.dt)
        if self.budget is None and self.dt is not None:
            vars(self)["budget"] = self.dt / 2
        return self

    def _limits(self) -> dict[str, Array]:
        limits = {}
        for name, size in (("u", self.m), ("x", self.n), ("x_soft", self.n)):
            low, high = f"{name}_min", f"{name}_max"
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

    def _first_inputs(self, low: Array, high: Array) -> dict[str, Array]:
        given = {}
        if self.u_start is not None:
            start = given["u_start"] = as_vector("u_start", self.u_start, self.m)
            if not ((low <= start) & (start <= high)).all():
                raise ValueError("u_start must lie between u_min and u_max")
        if self.u_probe is not None:
            step = given["u_probe"] = as_vector("u_probe", self.u_probe, self.m)
            if not ((step > 0) & (step <= high - low)).all():
                raise ValueError("u_probe is the size of a step: above 0, and within the range")
        return given

    def _signals(self) -> dict[str, Any]:
        free = np.ravel(np.array(False if self.x_free is None else self.x_free, object)).tolist()
        if len(free) not in (1, self.n) or any(entry not in (True, False) for entry in free):
            raise ValueError(f"x_free must hold true or false for each of {self.n} state(s)")
        if all(free):
            raise ValueError("x_free must leave some state with a set-point")
        d_scale = as_array("d_scale", [] if self.d_scale is None else self.d_scale).ravel()
        if len(d_scale) > MAX_LOADS:
            raise LimitError(f"d_scale: {len(d_scale)} loads are beyond the limit of {MAX_LOADS}")
        _inverse_square("d_scale", d_scale)
        period = _bound("x_period", self.x_period, self.n, np.inf)
        if not (period > 0).all():
            raise ValueError("x_period must be positive, or nil for a state that does not wrap")
        return {"x_free": np.full(self.n, free, bool), "d_scale": d_scale, "x_period": period}

    def _steps(self, limits: dict[str, Array]) -> dict[str, Array]:
        step = _bound("u_step", self.u_step, self.m, 0.0)
        dwell = _bound("u_dwell", self.u_dwell, self.m, 0.0)
        if not ((step >= 0) & (dwell >= 0) & np.isfinite(step + dwell)).all():
            raise ValueError("u_step and u_dwell must be finite, and not negative")
        u_safe = limits["u_safe"].copy()
        for j in np.flatnonzero(step):
            low, high = limits["u_min"][j], limits["u_max"][j]
            if not (np.isfinite(low) and step[j] <= (high - low) * (1 + GRID_TOLERANCE)):
                raise ValueError("u_step counts from u_min, and must fit between it and u_max")
            if step[j] > limits["du_max"][j]:
                raise ValueError("du_max is below u_step, so the input could never move")
            level = nearest_level(u_safe[j], low, step[j], (low, high))
            if abs(level - u_safe[j]) > GRID_TOLERANCE * step[j]:
                if self.u_safe is not None:
                    raise ValueError("u_safe must be u_min plus a whole number of u_step")
                u_safe[j] = level
        return {"u_step": step, "u_dwell": dwell, "u_safe": u_safe}

    def _usual_labels(self, name: str) -> tuple[str, ...]:
        count = self.n if name[0] == "x" else self.m
        return tuple(f"{name[0]}{i + 1}" * name.endswith("names") for i in range(count))

    def _labels(self, name: str) -> tuple[str, ...]:
        given, usual = getattr(self, name), self._usual_labels(name)
        if isinstance(given, str):
            given = [given] * (len(usual) if name.endswith("units") else 1)
        given = usual if given is None else given
        if not isinstance(given, list | tuple) or len(given) != len(usual):
            raise ValueError(f"{name} must be a list of {len(usual)} text(s)")
        if not all(isinstance(text, str | None) for text in given):
            raise ValueError(f"{name} must hold text")
        if any(len(text or "") > _MAX_LABEL for text in given):
            raise LimitError(f"{name}: a text is beyond the limit of {_MAX_LABEL} characters")
        texts = [text or default for text, default in zip(given, usual, strict=True)]
        # A lone surrogate could be neither sent nor stored.
        return tuple(text.encode(errors="replace").decode() for text in texts)

    def _check_planning(self) -> None:
        if self.method != "auto":
            stated = self.as_dict()
            if names := [name for name in _ONLY_AUTO if stated[name] is not None]:
                raise ValueError(f"{self.method} cannot use {', '.join(names)}; use method auto")
        if not ((self.x_soft_min < self.x_max) & (self.x_soft_max > self.x_min)).all():
            raise ValueError("x_soft_min and x_soft_max must leave room inside x_min and x_max")
        if self.has_soft_limits or self.d_scale.size:
            self.require_planning("soft limits and loads")

    @property
    def can_plan(self) -> bool:
        small = self.n <= MAX_PLANNED_STATES and self.m <= MAX_PLANNED_INPUTS
        return small and self.method == "auto"

    def require_planning(self, what: str) -> None:
        """Internal: raises SettingsError or LimitError unless this loop can plan ahead."""
        if self.method != "auto":
            raise SettingsError(f"{self.method} cannot use {what}; use method auto")
        if not self.can_plan:
            raise LimitError(
                f"{what}: the limit is {MAX_PLANNED_STATES} states and {MAX_PLANNED_INPUTS} inputs"
            )

    def _weights(self, half_range: Array, free: Array) -> dict[str, Array]:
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
        return {"Q": Q * np.outer(1 - free, 1 - free), "R": R, "x_scale": x_scale}


def _check_angles(filled: dict[str, Array]) -> None:
    for i in np.flatnonzero(np.isfinite(filled["x_period"])):
        for name in ("x", "x_soft"):
            low, high = filled[f"{name}_min"][i], filled[f"{name}_max"][i]
            if np.isfinite([low, high]).any() and not high - low < filled["x_period"][i]:
                raise ValueError(
                    f"a state that wraps needs both {name}_min and {name}_max, "
                    "less than x_period apart, or neither"
                )


def _inverse_square(name: str, scale: Array) -> Array:
    if not ((scale > 1e-100) & (scale < 1e100)).all():
        raise ValueError(f"{name} must be positive, between 1e-100 and 1e100")
    return np.diag(1 / scale**2)


def _bound(name: str, value: Any, size: int, absent: float) -> Array:
    """A limit per entry. JSON has no infinity, so nil stands for no limit."""
    if isinstance(value, list | tuple):
        value = [absent if entry is None else entry for entry in value]
    return as_vector(name, absent if value is None else value, size, infinite_ok=True)


def _direction(value: Any, n: int, m: int) -> Array:
    direction = per_pair("direction", value, n, m)
    if not np.isin(direction, (1, -1, 0)).all():
        raise ValueError(
            "direction must hold 1 where a state rises with an input, -1 where it falls, "
            "and 0 where that is unknown"
        )
    return direction


def _plain(value: Any) -> Any:
    if isinstance(value, StartingModel):
        return value.as_dict()
    if not isinstance(value, np.ndarray):
        return list(value) if isinstance(value, tuple) else value
    if np.isfinite(value).all():
        return value.tolist()
    entries = [entry if np.isfinite(entry) else None for entry in value.tolist()]
    return entries if np.isfinite(value).any() else None
