"""Internal: named series side by side in one array, and the form in which a page gets them."""

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np

from ofuctl.pages.unwrapping import Unwrapper
from protocol.alarms import ALARMS
from protocol.arrays import Array
from protocol.messages import MODES
from protocol.settings import Settings

_LABELS = ("x_names", "x_units", "u_names", "u_units")
SHOWN_SETTINGS = (
    *("n", "m", "dt", "budget", "u_min", "u_max", "u_safe", "x_scale", "x_min", "x_max"),
    *("x_soft_min", "x_soft_max", "x_free", "x_period", "d_scale", *_LABELS),
)


def shown_settings(settings: Settings) -> dict[str, Any]:
    """What the pages need of the settings, as strict JSON. `p` is the number of loads."""
    plain = settings.as_dict()
    return (
        {name: plain[name] for name in SHOWN_SETTINGS}
        | {name: list(getattr(settings, name)) for name in _LABELS}
        | {"p": len(settings.d_scale)}
    )


class Columns:
    """Each name has as many columns as `widths` says."""

    def __init__(self, widths: dict[str, int]) -> None:
        ends = np.cumsum(list(widths.values())).tolist()
        self.slices = {k: slice(e - w, e) for (k, w), e in zip(widths.items(), ends, strict=True)}
        self.count: int = ends[-1]

    def rows(self, series: Mapping[str, Any]) -> Array:
        """(k, count), for the k entries of `position`. A series that is absent is NaN."""
        rows = np.full((len(series["position"]), self.count), np.nan)
        for name, columns in self.slices.items():
            if name in series:
                rows[:, columns] = np.reshape(series[name], rows[:, columns].shape)
        return rows

    def packed(self, low: Array, high: Array, name: str, dtype: str = "<f8") -> dict[str, str]:
        """One series of the buckets `low` and `high`, each as the base64 of (columns, buckets)."""
        sides = {"low": low, "high": high}
        with np.errstate(over="ignore"):
            arrays = {k: v[:, self.slices[name]].T.astype(dtype) for k, v in sides.items()}
        packed = {k: base64.b64encode(v.tobytes()).decode() for k, v in arrays.items()}
        return packed | {"dtype": dtype}


class SignalColumns(Columns):
    """What every plot of a loop shows, and the `further` series. It takes ticks in order."""

    def __init__(self, settings: Settings, **further: int) -> None:
        n, m, p = settings.n, settings.m, len(settings.d_scale)
        super().__init__(
            {"position": 1, "x": n, "x_ref": n, "u": m, "d": p}
            | {"mode": len(MODES), "alarm": len(ALARMS), "change": 1, "skipped": 1, "action": 1}
            | further
        )
        self._angles, self._free = Unwrapper(settings.x_period), settings.x_free

    def rows(self, series: Mapping[str, Any]) -> Array:
        """`mode` comes as an index into MODES."""
        # A free state's set-point is its reading, whose wraps would shift the whole plot.
        x, x_ref = self._angles.unwrap(series["x"], np.where(self._free, 0.0, series["x_ref"]))
        mode = series["mode"][:, None] == np.arange(len(MODES))
        return super().rows({**series, "x": x, "x_ref": x_ref, "mode": mode})

    def as_dict(self, low: Array, high: Array) -> dict[str, Any]:
        """The buckets `low` and `high`, as assets/plots.js takes them."""
        shift = np.zeros(self.count)
        shift[self.slices["x"]] = shift[self.slices["x_ref"]] = self._angles.shift
        low, high = low - shift, high - shift
        raised = [(stood > 0).any() for stood in high[:, self.slices["alarm"]].T]
        return {
            "modes": MODES,
            "alarms": ALARMS,
            "raised": [name for name, stood in zip(ALARMS, raised, strict=True) if stood],
            "signals": {name: self.packed(low, high, name) for name in self.slices},
        }
