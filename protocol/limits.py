"""Internal: combining two sets of limits so that neither is widened."""

from collections.abc import Mapping
from typing import Any

import numpy as np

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
    return Settings.parse({**values, **limits})
