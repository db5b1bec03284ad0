"""A model in an engineer's terms: gain, response time, dead time and noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from protocol.arrays import Array
from protocol.settings import StartingModel

# The step response is followed block by block at first, then in leaps that double.
_SINGLE_BLOCKS = 32
_LEAPS_PER_DOUBLING = 8
_DOUBLINGS = 16
# Anything this large has run away. Capping it keeps infinity out of the pairs that have not.
_RUNAWAY = 1e15
_NEGLIGIBLE = 1e-6
# A response that ends as tᵖ has settled if p is about 0, and integrates if p is up to about 1.
_SETTLED_POWER, _RAMP_POWER = 0.01, 1.1
# A first-order lag has come this far after a third of its time constant, and after all of it.
_EARLY, _MOST = 1 - math.exp(-1 / 3), 1 - math.exp(-1)


@dataclass(frozen=True, eq=False)
class Response:
    """How state i answers a step of input j. Each is (n, m) but `noise`, which is (n,).

    Times are in `time_unit`: "s", or "ticks" without dt. What does not apply is NaN.

    gain : units of x per unit of u, at steady state; NaN if the pair integrates or is unstable.
    slope : where it integrates, units of x per unit of u and of time.
    response_time : to 63% of the gain, dead time included.
    dead_time : that of the first-order lag through the 28% and 63% points, or where a ramp's
        tangent starts, or the wait before an unstable pair moves.
    noise : the standard deviation of each sensor.
    gain_std : the standard deviation of `gain`.
    """

    gain: Array
    slope: Array
    response_time: Array
    dead_time: Array
    noise: Array
    time_unit: str = "s"
    gain_std: Array = field(default_factory=lambda: np.array(np.nan))

    def __post_init__(self) -> None:
        known = np.where(np.isfinite(self.gain), self.gain_std, np.nan)
        object.__setattr__(self, "gain_std", known)

    def as_dict(self) -> dict[str, Any]:
        """Plain lists that JSON can hold, with None for NaN."""
        arrays = {k: v for k, v in vars(self).items() if k != "time_unit"}
        lists = {
            k: np.where(np.isfinite(v), v.astype(object), np.array(None)) for k, v in arrays.items()
        }
        return {k: v.tolist() for k, v in lists.items()} | {"time_unit": self.time_unit}

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Response":
        """The reverse of `as_dict`."""
        names = ("gain", "slope", "response_time", "dead_time", "noise")
        arrays = {name: np.array(values[name], float) for name in names}
        gain_std = np.array(values.get("gain_std"), float)
        return cls(**arrays, time_unit=values["time_unit"], gain_std=gain_std)

    def text(self, i: int, j: int) -> str:
        """One line on how state `i` answers input `j`."""
        gain, slope, unit = self.gain[i, j], self.slope[i, j], self.time_unit
        dead = f"dead time {_figure(self.dead_time[i, j])} {unit}"
        if gain == 0:
            return "no lasting effect"
        if math.isfinite(gain):
            time = f"response time {_figure(self.response_time[i, j])} {unit}"
            std = self.gain_std[i, j]
            doubt = f" ± {float(f'{std:.2g}'):g}" if math.isfinite(std) else ""
            return f"gain {_figure(gain)}{doubt}, {time}, {dead}"
        if math.isfinite(slope):
            return f"integrates at {_figure(slope)} per {unit.replace('ticks', 'tick')}, {dead}"
        return f"does not settle by itself, {dead}"

    def lines(self, states: Sequence[str] = (), inputs: Sequence[str] = ()) -> list[str]:
        """A line per pair and one per sensor, under the given names or x1, u1 and so on."""
        n, m = self.gain.shape
        states = states or [f"x{i + 1}" for i in range(n)]
        inputs = inputs or [f"u{j + 1}" for j in range(m)]
        lines = []
        for i, state in enumerate(states):
            lines += [f"{state} from {name}: {self.text(i, j)}" for j, name in enumerate(inputs)]
            if math.isfinite(self.noise[i]):
                lines.append(f"{state}: sensor noise {_figure(self.noise[i])}")
        return lines


def _figure(value: float) -> str:
    """Three digits, and 1230 rather than 1.23e+03."""
    return f"{float(f'{value:.3g}'):g}"


def describe(
    model: StartingModel, noise: ArrayLike, dt: float | None, gain_std: ArrayLike = np.nan
) -> Response:
    """Read the figures off the model's step response. `noise` is (n,), or one number.

    A lag of more than about 100,000 blocks counts as an integrator.
    """
    size = np.abs([model.B, *model.B_past]).max(axis=(0, 1))
    size = np.where(size > 0, size, 1.0)
    with np.errstate(all="ignore"):
        blocks, steps, last_rise = _step_response(model, size)
        final, peak = steps[-1], np.abs(steps).max(axis=0)
        bounded = peak < _RUNAWAY / 10
        fades = bounded & (np.abs(final) + blocks[-1] * np.abs(last_rise) <= _NEGLIGIBLE * peak)
        power = blocks[-1] * last_rise / final
        settles = bounded & ~fades & (np.abs(power) < _SETTLED_POWER)
        ramps = bounded & ~fades & (power >= _SETTLED_POWER) & (power < _RAMP_POWER)

        # A block's mean belongs to its middle.
        times = ((blocks - 0.5) * model.stride + 0.5) * (dt or 1.0)
        share = steps / final
        early, most = _crossing(times, share, _EARLY), _crossing(times, share, _MOST)
        slope, ramp_start = _steepest_tangent(times, share)
        first_move = (np.argmax(steps != 0, axis=0) - 1) * model.stride * (dt or 1.0)
        dead = np.where(
            settles, most - 1.5 * (most - early), np.where(ramps, ramp_start, first_move)
        )
        return Response(
            gain=np.where(fades, 0.0, np.where(settles, final * size, np.nan)),
            slope=np.where(ramps, slope * final * size, np.nan),
            response_time=np.where(settles, most.clip(0), np.nan),
            dead_time=np.where(fades, np.nan, dead.clip(0)),
            noise=np.full(len(model.A), noise, float),
            time_unit="s" if dt else "ticks",
            gain_std=np.array(gain_std, float),
        )


def _step_response(model: StartingModel, size: Array) -> tuple[Array, Array, Array]:
    """Blocks (T,), x (T, n, m) that long after steps of 1/`size`, and its rise in one more."""
    n, m = model.B.shape
    held = n * (1 + len(model.A_past))
    # One matrix advances [x, its past, u], in a column for each input.
    advance = np.eye(held + m, k=-n)
    advance[:n, :held], advance[held:] = (
        np.hstack([model.A, *model.A_past]),
        np.eye(m, held + m, held),
    )
    state = np.eye(held + m, m, -held)
    arrived = np.cumsum([np.zeros((n, m)), model.B, *model.B_past], axis=0) / size
    blocks = list(range(_SINGLE_BLOCKS + 1))
    taps = (np.array(blocks)[:, None, None] - model.delay).clip(0, len(arrived) - 1)
    steps = [state[:n]]
    for push in np.take_along_axis(arrived, taps[1:], axis=0):
        advance[:n, held:] = push
        state = advance @ state
        steps.append(state[:n])

    leap = advance
    for doubling in range(1, _DOUBLINGS + 1):
        leap, state = (leap @ leap).clip(-_RUNAWAY, _RUNAWAY), state.clip(-_RUNAWAY, _RUNAWAY)
        for _ in range(_LEAPS_PER_DOUBLING):
            state = leap @ state
            steps.append(state[:n])
            blocks.append(blocks[-1] + 2**doubling)
        if np.abs(leap[:held, :held]).max() < _NEGLIGIBLE:
            break
    return np.array(blocks, float), np.array(steps), (advance @ state - state)[:n]


def _at(values: Array, index: np.ndarray) -> Array:
    return np.take_along_axis(values, index[None], axis=0)[0]


def _crossing(times: Array, share: Array, level: float) -> Array:
    """When each of `share` (T, n, m) first reaches `level`."""
    after = np.argmax(share >= level, axis=0)
    low, high = _at(share, after - 1), _at(share, after)
    return times[after - 1] + (times[after] - times[after - 1]) * (level - low) / (high - low)


def _steepest_tangent(times: Array, share: Array) -> tuple[Array, Array]:
    """The slope of each ramp in `share` (T, n, m), and when its tangent leaves zero."""
    slopes = np.diff(share, axis=0) / np.diff(times)[:, None, None]
    # The first blocks may hold a kick that is steeper than the ramp.
    slopes[:_SINGLE_BLOCKS] = -np.inf
    # The earliest that is as good as the steepest: rounding shifts a late tangent a long way.
    steepest = np.argmax(slopes >= (1 - 1e-4) * slopes.max(axis=0), axis=0)
    slope = _at(slopes, steepest)
    return slope, times[steepest] - _at(share, steepest) / slope
