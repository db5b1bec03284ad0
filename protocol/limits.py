"""Internal: combining two sets of limits so that neither is widened."""

from collections.abc import Mapping
from typing import Any

import numpy as np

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


def narrowed(values: Mapping[str, Any], bounds: Settings) -> Settings:
    """The settings `values`, with every limit at least as tight as that of `bounds`."""
    asked = Settings.parse({name: values.get(name) for name in ("n", "m", *LIMITS)})
    limits = {
        name: tighter(getattr(asked, name), getattr(bounds, name))
        for name, tighter in TIGHTER.items()
    }
    if values.get("u_step") is not None:
        steps = Settings.parse({**values, **limits, "u_safe": None}).u_step
        limits["u_min"] = _on_levels(limits["u_min"], asked.u_min, steps)
    return Settings.parse({**values, **limits})


def _on_levels(u_min: Array, origins: Array, steps: Array) -> list[float]:
    """The steps count from u_min, so a higher one has to be one of them."""
    return [
        nearest_level(low, origin, step, (low, np.inf)) if step and origin > -np.inf else low
        for low, origin, step in zip(u_min.tolist(), origins.tolist(), steps.tolist(), strict=True)
    ]
