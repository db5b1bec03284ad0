"""Why a loop has tripped."""

import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from datetime import datetime
from typing import Any

from protocol.alarms import ALARMS, CAUSES

_OTHER_CAUSES = {
    "unknown": "the cause was not recorded",
    "safe": "the input had gone to u_safe, and trip_on_safe is set",
}
# Internal: snapshots store a cause as its place in this list.
TRIP_CAUSES = (*_OTHER_CAUSES, "x_min", "x_max", *ALARMS)
# The last second that every platform's calendar can show.
_LATEST_TIME = 32_503_680_000


@dataclass(frozen=True)
class Trip:
    """`cause` is x_min, x_max, an alarm's name, safe or unknown.

    `state` counts from 0, `value` is its reading, and `limit` the bound that it passed. `time` is
    in seconds since 1970. Each is None where it does not apply or is not known.
    """

    cause: str = "unknown"
    state: int | None = None
    value: float | None = None
    limit: float | None = None
    time: float | None = field(default_factory=time.time)

    @property
    def signal(self) -> str | None:
        return None if self.state is None else f"x{self.state + 1}"

    @property
    def alarms(self) -> tuple[str, ...]:
        """The alarm that stands for as long as this trip does, if one caused it."""
        return (self.cause,) if self.cause in ALARMS else ()

    def __str__(self) -> str:
        reading = (
            f"{self.signal} = {self.value:g}" if self.signal and self.value is not None else ""
        )
        if reading and self.limit is not None:
            side = "below" if self.cause == "x_min" else "above"
            why = f"{reading} is {side} {self.cause} = {self.limit:g}"
        elif self.cause in CAUSES:
            why = f"{self.cause}{reading and ' with '}{reading}: {CAUSES[self.cause]}"
        else:
            why = _OTHER_CAUSES.get(self.cause, self.cause)
        if self.time is None:
            return why
        return f"{why}, at {datetime.fromtimestamp(self.time).astimezone():%Y-%m-%d %H:%M:%S %Z}"

    def as_dict(self) -> dict[str, Any]:
        return asdict(self) | {"signal": self.signal}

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
        )


def trip_warning(trip: Trip) -> str:
    """Internal: the warning of a tick in mode `tripped`."""
    return f"tripped: {trip}; u_safe holds until a reset"


def _figure(value: Any) -> float | None:
    return float(value) if type(value) in (int, float) and abs(value) < 1e300 else None
