"""States and inputs in messages: by the user's names and units, else by number."""

from collections.abc import Iterable, Sequence

from protocol.arrays import Array
from protocol.settings import Settings


def state_label(settings: Settings, index: int) -> str:
    return _label(settings.x_names, index, "x", "state")


def input_label(settings: Settings, index: int) -> str:
    return _label(settings.u_names, index, "u", "input")


def amounts(values: Iterable[float], units: Iterable[str]) -> str:
    return ", ".join(map(_amount, values, units))


def named_states(settings: Settings, x: Array) -> str:
    return _named(x, settings.x_names, settings.x_units, "x")


def named_inputs(settings: Settings, u: Array) -> str:
    return _named(u, settings.u_names, settings.u_units, "u")


def _label(names: Sequence[str], index: int, letter: str, kind: str) -> str:
    return f"{kind} {index + 1}" if names[index] == f"{letter}{index + 1}" else names[index]


def _named(values: Array, names: Sequence[str], units: Sequence[str], letter: str) -> str:
    if all(name == f"{letter}{number}" for number, name in enumerate(names, 1)):
        return f"{letter} {amounts(values, units)}"
    return ", ".join(map("{} {}".format, names, map(_amount, values, units)))


def _amount(value: float, unit: str) -> str:
    return f"{value:.5g} {unit}".rstrip()
