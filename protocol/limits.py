"""Internal: combining two sets of limits so that neither is widened."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from protocol.arrays import Array
from protocol.levels import nearest_level
from protocol.settings import Settings

TIGHTER = {
    "u_min": np.maximum,
    "u_max": np.minimum,
    "du_max": np.minimum,
    "x_min": np.maximum,
    "x_max": np.minimum,
}
LIMITS = tuple(TIGHTER)
#: These must fit the input's range, but must never keep it from being narrowed.
AT_START = ("u_start", "u_probe")


def narrowed(values: Mapping[str, Any], bounds: Settings) -> Settings:
    """The settings `values`, with every limit at least as tight as that of `bounds`."""
    asked = Settings.parse({name: values.get(name) for name in ("n", "m", *LIMITS, *AT_START)})
    limits = {
        name: tighter(getattr(asked, name), getattr(bounds, name))
        for name, tighter in TIGHTER.items()
    }
    if values.get("u_step") is not None:
        steps = Settings.parse({**values, **limits, **dict.fromkeys(("u_safe", *AT_START))}).u_step
        limits["u_min"] = _on_levels(limits["u_min"], asked.u_min, steps)
    return Settings.parse(
        {**values, **limits} | start_within(asked, limits["u_min"], limits["u_max"])
    )


def start_within(settings: Settings, u_min: ArrayLike, u_max: ArrayLike) -> dict[str, Array | None]:
    """The `u_start` and `u_probe` of `settings`, moved into a narrower range."""
    start, step = settings.u_start, settings.u_probe
    return {
        "u_start": None if start is None else np.clip(start, u_min, u_max),
        "u_probe": None if step is None else np.minimum(step, np.subtract(u_max, u_min)),
    }


def _on_levels(u_min: Array, origins: Array, steps: Array) -> list[float]:
    """The steps count from u_min, so a higher one has to be one of them."""
    return [
        nearest_level(low, origin, step, (low, np.inf)) if step and origin > -np.inf else low
        for low, origin, step in zip(u_min.tolist(), origins.tolist(), steps.tolist(), strict=True)
    ]
