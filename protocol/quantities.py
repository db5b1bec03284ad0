"""Internal: numbers with their names and units, as people read them."""

import math
from collections.abc import Sequence


def quantity(value: float | None, unit: str | None = None, digits: int = 6) -> str:
    if value is None or math.isnan(value):
        return "missing"
    # Rounded first, so that 12345 to four digits is 12340 and has no exponent.
    figure = f"{float(f'{value:.{digits}g}') + 0.0:.10g}"
    return f"{figure} {unit}" if unit else figure


def labelled(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def quantities(values: Sequence[float], names: Sequence[str], units: Sequence[str]) -> str:
    """`40 °C` for one, and `top 40 °C, bottom 30 °C` for several."""
    texts = [quantity(value, unit) for value, unit in zip(values, units, strict=True)]
    if len(texts) == 1:
        return texts[0]
    return ", ".join(f"{name} {text}" for name, text in zip(names, texts, strict=True))
