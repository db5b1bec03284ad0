"""What the runner counts, in memory that does not grow with the run."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from protocol.alarms import CAUSES
from protocol.link import Link
from protocol.trips import Trip

_PERCENTILES = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "p999": 0.999}
# Each bin is 0.5% wider than the last.
_BINS_PER_E_FOLD = 200


class RoundTrips:
    """A histogram of times. A percentile is at most 0.5% too high; the maximum is exact."""

    def __init__(self) -> None:
        self._bins: Counter[int] = Counter()
        self._longest = 0.0

    def add(self, microseconds: float) -> None:
        self._bins[math.ceil(math.log(max(microseconds, 1.0)) * _BINS_PER_E_FOLD)] += 1
        self._longest = max(self._longest, microseconds)

    def percentiles(self) -> dict[str, float | None]:
        """p50, p90, p99, p999 and max; None while there are no times."""
        if not self._bins:
            return dict.fromkeys([*_PERCENTILES, "max"])
        times = {name: self._quantile(share) for name, share in _PERCENTILES.items()}
        return {name: round(time, 1) for name, time in (times | {"max": self._longest}).items()}

    def _quantile(self, share: float) -> float:
        remaining = share * self._bins.total()
        for index in sorted(self._bins):
            remaining -= self._bins[index]
            if remaining <= 0:
                break
        return min(math.exp(index / _BINS_PER_E_FOLD), self._longest)


@dataclass
class RunResult:
    """`missed` ticks got no u from the controller in time.

    They include the `skipped` ones, which passed while this process itself was behind. `late`
    counts the replies thrown away. `left_safe` says that `u_safe` was written at the end.
    `alarms` stood at some time, in this order; `trip` is the last, even if it was reset.
    """

    ticks: int = 0
    missed: int = 0
    skipped: int = 0
    late: int = 0
    modes: Counter[str] = field(default_factory=Counter)
    missed_samples: int = 0
    failed_writes: int = 0
    reconnects: int = 0
    seconds: float = 0.0
    interrupted: bool = False
    error: str | None = None
    u_safe: list[float] = field(default_factory=list)
    left_safe: bool = False
    round_trips: RoundTrips = field(default_factory=RoundTrips)
    alarms: list[str] = field(default_factory=list)
    trip: Trip | None = None

    def note(self, link: Link) -> None:
        self.alarms += [name for name in link.alarms if name not in self.alarms]
        self.trip = link.trip or self.trip

    @property
    def miss_rate(self) -> float:
        return self.missed / max(self.ticks, 1)

    @property
    def round_trip_us(self) -> dict[str, float | None]:
        """Percentiles over the ticks that were answered in time."""
        return self.round_trips.percentiles()

    def as_dict(self) -> dict[str, Any]:
        counts = {name: value for name, value in vars(self).items() if name != "round_trips"}
        counts["trip"] = self.trip and self.trip.as_dict()
        return counts | {"miss_rate": self.miss_rate, "round_trip_us": self.round_trip_us}

    def rows(self) -> list[tuple[str, str]]:
        """Labels and text for a table. Rare counts appear only when they are not zero."""
        rare = {
            "  of them, skipped by this process": self.skipped,
            "stale replies thrown away": self.late,
            "missed samples": self.missed_samples,
            "failed writes": self.failed_writes,
            "reconnections": self.reconnects,
        }
        u_safe = ", ".join(f"{entry:g}" for entry in self.u_safe)
        alarms = [name for name in self.alarms if not (self.trip and self.trip.cause == name)]
        return [
            *timing_rows(self.as_dict()),
            *((label, str(count)) for label, count in rare.items() if count),
            ("modes", ", ".join(f"{mode} {ticks}" for mode, ticks in self.modes.most_common())),
            *(("alarm", f"{name}: {CAUSES[name]}" if name in CAUSES else name) for name in alarms),
            *([("trip", str(self.trip))] if self.trip else []),
            ("left at u_safe", f"{'yes' if self.left_safe else 'NO'} ({u_safe})"),
        ]


def timing_rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    """The first of `RunResult.rows`, from its `as_dict`, which another process may have sent."""
    times = [
        f"{name.replace('p999', 'p99.9')} {time:.0f}"
        for name, time in result["round_trip_us"].items()
        if time is not None
    ]
    ending = ", interrupted" if result["interrupted"] else ""
    return [
        ("ticks", f"{result['ticks']} in {result['seconds']:.2f} s{ending}"),
        ("round trip, µs", ", ".join(times) or "no reply in time"),
        ("missed deadlines", f"{result['missed']} ({result['miss_rate']:.2%})"),
    ]
