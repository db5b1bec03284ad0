"""A run's result, with the alarms and the trip that it saw."""

from dataclasses import dataclass, field
from typing import Any

from protocol.alarms import CAUSES
from protocol.link import Link
from protocol.runner.result import RunResult
from protocol.trips import Trip


@dataclass
class SupervisedResult(RunResult):
    """`alarms` stood at some time, in this order; `trip` is the last, even if it was reset."""

    alarms: list[str] = field(default_factory=list)
    trip: Trip | None = None

    def note(self, link: Link) -> None:
        self.alarms += [name for name in link.alarms if name not in self.alarms]
        self.trip = link.trip or self.trip

    def as_dict(self) -> dict[str, Any]:
        return super().as_dict() | {"trip": self.trip and self.trip.as_dict()}

    def rows(self) -> list[tuple[str, str]]:
        *counts, safe = super().rows()
        for name in self.alarms:
            if not (self.trip and self.trip.cause == name):
                counts.append(("alarm", f"{name}: {CAUSES[name]}" if name in CAUSES else name))
        if self.trip:
            counts.append(("trip", str(self.trip)))
        return [*counts, safe]
