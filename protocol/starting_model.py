"""A model of the plant as users state it, and as `identify` and checkpoints hand it on."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocol.arrays import Array, as_array, as_matrix, as_vector
from protocol.folding import fold
from protocol.validation import unknown_name

MAX_STRIDE = 512


@dataclass(frozen=True, eq=False)
class StartingModel:
    """A difference equation between blocks of `stride` ticks, with d = `delay` in whole blocks:

        x̄ᵢ(t) = [A x̄(t−1) + Σₖ A_past[k] x̄(t−2−k)]ᵢ + cᵢ
                + Σⱼ (B[i,j] ūⱼ(t−d[i,j]) + Σₖ B_past[k][i,j] ūⱼ(t−d[i,j]−1−k))

    x̄ is the mean of a block's readings, and ū that of the inputs which led up to them, one tick
    earlier. With stride 1 and no delay, that is

        x′ = A x + B u + c + Σₖ A_past[k] x₋ₖ₋₁ + Σₖ B_past[k] u₋ₖ₋₁

    A is (n, n), B and delay (n, m), c (n,), A_past (p, n, n) and B_past (q, n, m).
    Measured loads enter as inputs do, through D, D_past and d_delay, with a column for each.
    """

    A: Array
    B: Array
    c: Array
    A_past: Array
    B_past: Array
    stride: int = 1
    delay: NDArray[np.int64] = field(default_factory=lambda: np.zeros((), np.int64))
    D: Array = field(default_factory=lambda: np.zeros(0))
    D_past: Array = field(default_factory=lambda: np.zeros(0))
    d_delay: NDArray[np.int64] = field(default_factory=lambda: np.zeros((), np.int64))

    def __post_init__(self) -> None:
        delay = np.broadcast_to(self.delay, np.shape(self.B)).astype(np.int64)
        D = self.D if self.D.size else np.zeros((len(self.B), 0))
        D_past = self.D_past if self.D_past.size else np.zeros((0, *D.shape))
        d_delay = np.broadcast_to(self.d_delay if D.size else 0, D.shape).astype(np.int64)
        vars(self).update(stride=int(self.stride), delay=delay, D=D, D_past=D_past, d_delay=d_delay)

    def with_loads_as_inputs(self, loads: int) -> "StartingModel":
        """The same model, with [u, d] for its inputs. Loads that it lacks have no effect."""
        (n, m), known = self.B.shape, self.B.shape[1] + self.D.shape[1]
        B = np.zeros((1 + max(len(self.B_past), len(self.D_past)), n, m + loads))
        B[: 1 + len(self.B_past), :, :m] = self.B, *self.B_past
        B[: 1 + len(self.D_past), :, m:known] = self.D, *self.D_past
        delay = np.hstack([self.delay, self.d_delay, np.zeros((n, m + loads - known), np.int64)])
        return StartingModel(self.A, B[0], self.c, self.A_past, B[1:], self.stride, delay)

    def with_inputs(self, m: int) -> "StartingModel":
        """The reverse: all inputs after the first `m` become loads."""
        B, B_past, delay = self.B, self.B_past, self.delay
        loads = replace(self, D=B[:, m:], D_past=B_past[..., m:], d_delay=delay[:, m:])
        return replace(loads, B=B[:, :m], B_past=B_past[..., :m], delay=delay[:, :m])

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
        stated = ("A", "B", "D") if self.D.size else ("A", "B")
        parts = {k: v.tolist() for k, v in arrays.items() if k in stated or v.any()}
        return parts | ({"stride": self.stride} if self.stride != 1 else {})

    def folded(self) -> tuple[Array, Array, Array]:
        """A, B and c of x′ = A x + B u + c per tick: the same steady state, and about the speed."""
        if not (self.in_blocks or self.A_past.any() or self.B_past.any()):
            return self.A.copy(), self.B.copy(), self.c.copy()
        A, B = np.array([self.A, *self.A_past]), np.array([self.B, *self.B_past])
        return fold(A, B, self.c, self.delay, self.stride)


def most_delay(m: int) -> int:
    """The longest delay, in blocks, that a model with `m` inputs may have."""
    return min(max(96 // m, 3), 24)


def past_sample_limits(n: int) -> tuple[int, int]:
    """How many past states and past inputs a model of `n` states may look back on."""
    return (3 if n <= 2 else 2 if n <= 4 else 1), 3


def per_pair(name: str, value: Any, n: int, m: int) -> Array:
    """Shape (n, m), a row per state. One number stands for every entry."""
    array = as_array(name, value)
    return np.full((n, m), array.item()) if array.size == 1 else as_matrix(name, array, n, m)


def _stride(value: Any) -> int:
    stride = as_array("model.stride", value)
    if stride.size != 1 or stride.item() not in [2**k for k in range(MAX_STRIDE.bit_length())]:
        raise ValueError(f"model.stride must be a power of two from 1 to {MAX_STRIDE}")
    return int(stride.item())


def _delay(name: str, value: Any, n: int, columns: int, m: int) -> NDArray[np.int64]:
    delay = per_pair(name, value, n, columns)
    if not np.isin(delay, range(most_delay(m) + 1)).all():
        raise ValueError(
            f"{name} must hold whole numbers of blocks from 0 to {most_delay(m)}; "
            "a longer dead time needs a longer model.stride"
        )
    return delay.astype(np.int64)


def parse_model(model: Any, n: int, m: int, loads: int, dt: float | None) -> StartingModel:
    """The `model` setting, checked. Raises ValueError."""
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
    of_loads: dict[str, Any] = {}
    if model.keys() & {"D", "D_past", "d_delay"}:
        if not loads or "D" not in model:
            raise ValueError("a model with loads needs model.D, and d_scale for their number")
        of_loads = {
            "D": as_matrix("model.D", model["D"], n, loads),
            "D_past": past("D_past", loads, past_inputs),
            "d_delay": _delay("model.d_delay", model.get("d_delay", 0), n, loads, m),
        }
    return StartingModel(
        A=as_matrix("model.A", model["A"], n, n),
        B=as_matrix("model.B", model["B"], n, m),
        c=as_vector("model.c", model.get("c", 0), n),
        A_past=past("A_past", n, past_states),
        B_past=past("B_past", m, past_inputs),
        stride=_stride(model.get("stride", 1)),
        delay=_delay("model.delay", model.get("delay", 0), n, m, m),
        **of_loads,
    )
