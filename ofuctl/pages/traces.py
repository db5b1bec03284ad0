"""Internal: a loop's ticks in the form that assets/plots.js draws."""

import heapq
from collections.abc import Mapping
from typing import Any

import numpy as np

from ofuctl.pages.columns import Columns, SignalColumns, shown_settings
from ofuctl.pages.thinning import Envelope
from protocol.arrays import Array
from protocol.settings import Settings

TIMINGS = ("compute_us", "latency_us", "round_trip_us")
_BAND_DEVIATIONS = 2
_BINS_PER_DECADE = 16
_BIN_EDGES_US = np.logspace(-1, 9, 10 * _BINS_PER_DECADE + 1)
# A large model gets fewer buckets for each entry, to keep the page small.
_MODEL_POINTS = 2**17
_MIN_MODEL_BUCKETS = 64
# Lines break where this many ticks are missing, at the longest such gaps.
GAP_TICKS = 5
_MAX_GAPS = 200


class _NamedEnvelope:
    """An Envelope whose columns come in named groups."""

    def __init__(self, widths: dict[str, int], capacity: int) -> None:
        self._columns = Columns(widths)
        self._envelope = Envelope(self._columns.count, capacity)

    def add(self, groups: Mapping[str, Any]) -> None:
        self._envelope.add(self._columns.rows(groups))

    def packed(self, name: str, dtype: str = "<f8") -> dict[str, str]:
        return self._columns.packed(self._envelope.low, self._envelope.high, name, dtype)


class Traces:
    """Thins ticks as they are added, in memory that does not depend on their number.

    `settings` may be replaced by others of the same shape; the last give the names and limits.
    """

    def __init__(self, settings: Settings, buckets: int) -> None:
        n, m = settings.n, settings.m
        self.settings = settings
        self._columns = SignalColumns(settings, applied=m, cost=1, prediction_error=1, episode=1)
        self._signals = Envelope(self._columns.count, buckets)
        entries = n * (n + m)
        capacity = min(buckets, max(_MODEL_POINTS // entries, _MIN_MODEL_BUCKETS))
        widths = {"position": 1} | dict.fromkeys(("estimate", "std"), entries)
        self._model = _NamedEnvelope(widths, capacity)
        self._truth = _NamedEnvelope({"position": 1, "value": entries}, capacity)
        self._latest: dict[str, Any] = {}
        self._position = np.nan
        self._gaps: list[tuple[float, float]] = []  # the length, and the position after
        self._histograms = {name: np.zeros(len(_BIN_EDGES_US) - 1, int) for name in TIMINGS}

    def add_ticks(self, ticks: Mapping[str, Any]) -> None:
        """k ticks: position, x, x_ref, u, mode (an index), cost, prediction_error, the timings,
        `applied` (u_applied where it was not the controller's u, else NaN), `change` (whether one
        was detected), `episode` (whether one began), `skipped` (how many ticks went unanswered
        just before) and `alarm` (whether each of ALARMS stood). Optional are `d`, the loads,
        and `action` (whether an operator acted just before)."""
        self._note_gaps(ticks["position"])
        self._signals.add(self._columns.rows(ticks))
        for name, counts in self._histograms.items():
            times = ticks[name][np.isfinite(ticks[name])]
            counts += np.histogram(times.clip(_BIN_EDGES_US[0], _BIN_EDGES_US[-1]), _BIN_EDGES_US)[
                0
            ]

    def add_models(self, positions: Array, model: Any) -> None:
        """k estimates: `model` has A and A_std (k, n, n), and B and B_std (k, n, m)."""
        estimate = _side_by_side(model["A"], model["B"])
        std = _side_by_side(model["A_std"], model["B_std"])
        self._model.add({"position": positions, "estimate": estimate, "std": std})
        self._latest |= {"estimate": _plain(estimate[-1]), "std": _plain(std[-1])}

    def add_truths(self, positions: Array, truth: Mapping[str, Array]) -> None:
        value = _side_by_side(truth["A"], truth["B"])
        self._truth.add({"position": positions, "value": value})
        self._latest["truth"] = _plain(value[-1])

    def as_dict(self) -> dict[str, Any]:
        """Strict JSON. A series is the base64 of an array (columns, buckets), low and high."""
        return self._columns.as_dict(self._signals.low, self._signals.high) | {
            "settings": shown_settings(self.settings),
            "gaps": sorted((end - length, end) for length, end in self._gaps),
            "ticks_per_point": self._signals.width,
            "model": {
                "position": self._model.packed("position"),
                "estimate": self._model.packed("estimate", "<f4"),
                "std": self._model.packed("std", "<f4"),
                "truth_position": self._truth.packed("position"),
                "truth": self._truth.packed("value", "<f4"),
            },
            "deviations": _BAND_DEVIATIONS,
            "latest": self._latest,
            "bin_edges_us": _BIN_EDGES_US.tolist(),
            "histograms": {name: counts.tolist() for name, counts in self._histograms.items()},
        }

    def _note_gaps(self, positions: Array) -> None:
        steps = np.diff(positions, prepend=self._position)
        wide = steps > GAP_TICKS
        found = zip(steps[wide].tolist(), positions[wide].tolist(), strict=True)
        self._gaps = heapq.nlargest(_MAX_GAPS, [*self._gaps, *found])
        self._position = positions[-1]


def _side_by_side(A: Array, B: Array) -> Array:
    """[A B] of each tick, row by row: (k, n(n + m))."""
    return np.concatenate([A, B], axis=2).reshape(len(A), -1)


def _plain(values: Array) -> list[float | None]:
    return [value if np.isfinite(value) else None for value in values.tolist()]
