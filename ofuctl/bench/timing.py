"""Timing calls in turns, so that whatever else the machine does falls on all of them alike."""

import gc
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain, count
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

from ofuctl.results.tables import Row
from plant_sim.models.linear import RandomSystem
from protocol.arrays import Array

Key = TypeVar("Key")

_TURN_S, _LEAST_TURNS = 0.02, 4
_WARM_UP_SHARE = 0.2
_INPUT_LIMIT = 10.0


class BenchPlant:
    """A stable random plant under noise, so that a controller is timed on closed-loop data."""

    def __init__(self, n: int, m: int) -> None:
        rng = np.random.default_rng(0)
        self.A, self.B = RandomSystem(n=n, m=m, radius=0.9).draw(rng)
        self.settings: dict[str, Any] = {"n": n, "m": m, "Q": 1, "R": 1}
        self.settings |= {"u_min": -_INPUT_LIMIT, "u_max": _INPUT_LIMIT}
        self.x = np.zeros(n)
        # Never repeated, or a model that looks back would learn the noise by heart.
        self._noise = chain.from_iterable(0.1 * rng.standard_normal((64, n)) for _ in count())

    def advance(self, u: Any) -> None:
        self.x = self.A @ self.x + self.B @ u + next(self._noise)


def closed_loop(plant: BenchPlant, step: Callable[[Array], Any]) -> Callable[[], float]:
    """A function that runs one tick and returns the seconds that `step` alone took."""

    def tick() -> float:
        x = plant.x
        start = perf_counter()
        u = step(x)
        seconds = perf_counter() - start
        plant.advance(u)
        return seconds

    return tick


def interleave(ticks: Mapping[Key, Callable[[], float]], seconds: float) -> dict[Key, list[float]]:
    """Run each of `ticks` for about `seconds` in short turns, and keep the times they return."""
    for tick in ticks.values():
        # The first call may compile.
        tick()
    _take_turns(ticks, _WARM_UP_SHARE * seconds)
    return _take_turns(ticks, seconds)


def _take_turns(ticks: Mapping[Key, Callable[[], float]], seconds: float) -> dict[Key, list[float]]:
    samples: dict[Key, list[float]] = {key: [] for key in ticks}
    spent = dict.fromkeys(ticks, 0.0)
    turns = max(_LEAST_TURNS, round(seconds / _TURN_S))
    with collector_paused():
        for turn in range(1, turns + 1):
            for key, tick in ticks.items():
                start = perf_counter() - spent[key]
                # A call longer than a turn sits out the following ones.
                while spent[key] < seconds * turn / turns or not samples[key]:
                    samples[key].append(tick())
                    spent[key] = perf_counter() - start
    return samples


@contextmanager
def collector_paused() -> Iterator[None]:
    """The benchmark's own garbage must not be charged to what it measures."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def spread(seconds: Sequence[float]) -> Row:
    """The median, p99, p99.9 and maximum in µs, and how many samples they rest on."""
    values = np.percentile(1e6 * np.array(seconds), [50, 99, 99.9, 100]).tolist()
    names = ("median_us", "p99_us", "p999_us", "max_us")
    return {**dict(zip(names, values, strict=True)), "samples": len(seconds)}
