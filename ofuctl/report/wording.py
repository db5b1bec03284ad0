"""Internal: how a report writes its numbers, times and names."""

from datetime import UTC, datetime
from typing import Any

from protocol.settings import Settings


def place(settings: Settings, position: float) -> str:
    """A position as the plots' axis shows it."""
    return f"tick {position:,.0f}" if settings.dt is None else f"{position * settings.dt:.7g} s"


def span(settings: Settings, ticks: float) -> str:
    if settings.dt is None:
        return counted(round(ticks), "tick")
    return duration(ticks * settings.dt) if ticks else "0 s"


def clock(unix_time: float) -> str:
    return datetime.fromtimestamp(unix_time, UTC).astimezone().strftime("%Y-%m-%d %H:%M:%S %Z")


def state_name(settings: Settings, i: int) -> str:
    return f"state {i + 1}" if settings.x_names[i] == f"x{i + 1}" else settings.x_names[i]


def input_name(settings: Settings, j: int) -> str:
    """To begin a sentence with."""
    return f"Input {j + 1}" if settings.u_names[j] == f"u{j + 1}" else settings.u_names[j]


def amount(settings: Settings, i: int, value: float) -> str:
    """In the unit of state i."""
    return f"{figure(value)} {settings.x_units[i]}".rstrip()


def percent(share: float) -> str:
    """Never rounded to 0% or 100% unless it is."""
    if 0 < share < 0.001:
        return "under 0.1%"
    if 0.995 <= share < 1:
        return "over 99%"
    return f"{share:.1%}" if 0 < share < 0.0995 else f"{share:.0%}"


def duration(seconds: Any) -> str:
    units = ((7200, 3600, "h"), (120, 60, "min"), (0.9995, 1, "s"), (0.9995e-3, 1e-3, "ms"))
    size, name = next(((s, n) for start, s, n in units if seconds >= start), (1e-6, "µs"))
    return f"{seconds / size:.3g} {name}"


def figure(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.3g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
