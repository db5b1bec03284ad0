"""Why a loop has tripped."""

import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime
from typing import TYPE_CHECKING, Any

from protocol.alarms import ALARMS, CAUSES
from protocol.quantities import quantity

if TYPE_CHECKING:
    from protocol.settings import Settings

_OTHER_CAUSES = {
    "unknown": "the cause was not recorded",
    "safe": "the input had gone to u_safe, and trip_on_safe is set",
    "stop": "an operator stopped it",
}
# Internal: snapshots store a cause as its place in this list.
TRIP_CAUSES = ("unknown", "safe", "x_min", "x_max", *ALARMS, "stop")
# The last second that every platform's calendar can show.
_LATEST_TIME = 32_503_680_000
_LONGEST_LABEL = 64


@dataclass(frozen=True)
class Trip:
    """`cause` is x_min, x_max, an alarm's name, safe, stop or unknown.

    `state` counts from 0, `value` is its reading, and `limit` the bound that it passed. `time` is
    in seconds since 1970, and `name` and `unit` are the state's own. Each is None where it does not
    apply or is not known.
    """

    cause: str = "unknown"
    state: int | None = None
    value: float | None = None
    limit: float | None = None
    time: float | None = field(default_factory=time.time)
    name: str | None = field(default=None, compare=False)
    unit: str | None = field(default=None, compare=False)

    @property
    def signal(self) -> str | None:
        return None if self.state is None else self.name or f"x{self.state + 1}"

    @property
    def alarms(self) -> tuple[str, ...]:
        """The alarm that stands for as long as this trip does, if one caused it."""
        return (self.cause,) if self.cause in ALARMS else ()

    def named(self, settings: "Settings") -> "Trip":
        """With its state's name and unit, if it has neither yet and `settings` give either."""
        if self.state is None or self.state >= settings.n or self.name or self.unit:
            return self
        name, unit = settings.x_names[self.state], settings.x_units[self.state]
        return replace(self, name=name, unit=unit or None) if unit or name != self.signal else self

    def __str__(self) -> str:
        reading = ""
        if self.signal and self.value is not None:
            reading = f"{self.signal} = {quantity(self.value, self.unit)}"
        if reading and self.limit is not None:
            side = "below" if self.cause == "x_min" else "above"
            why = f"{reading} is {side} {self.cause} = {quantity(self.limit, self.unit)}"
        elif self.cause in CAUSES:
            why = f"{self.cause}{reading and ' with '}{reading}: {CAUSES[self.cause]}"
        else:
            why = _OTHER_CAUSES.get(self.cause, self.cause)
        if self.time is None:
            return why
        return f"{why}, at {datetime.fromtimestamp(self.time).astimezone():%Y-%m-%d %H:%M:%S %Z}"

    def as_dict(self) -> dict[str, Any]:
        told = asdict(self) | {"signal": self.signal}
        return {key: told[key] for key in told if told[key] or key not in ("name", "unit")}

    @classmethod
    def read(cls, stored: Any) -> "Trip":
        """From `as_dict`. A trip must hold however it was told, so what is wrong is left out."""
        told = stored if isinstance(stored, Mapping) else {}
        state, value, limit, when = map(_figure, map(told.get, ("state", "value", "limit", "time")))
        return cls(
            told["cause"] if told.get("cause") in TRIP_CAUSES else "unknown",
            int(state) if state is not None and state >= 0 else None,
            value,
            limit,
            when if when is not None and 0 <= when <= _LATEST_TIME else None,
            _label(told.get("name")),
            _label(told.get("unit")),
        )


def trip_warning(trip: Trip) -> str:
    """Internal: the warning of a tick in mode `tripped`."""
    return f"tripped: {trip}; u_safe holds until a reset"


def _label(value: Any) -> str | None:
    return value[:_LONGEST_LABEL] if isinstance(value, str) else None


def _figure(value: Any) -> float | None:
    return float(value) if type(value) in (int, float) and abs(value) < 1e300 else None
