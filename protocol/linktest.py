"""Internal: measuring whether a link and its controller can hold a rate."""

import math
import secrets
from typing import Any

import numpy as np

from protocol.client import no_answer
from protocol.clock import TickClock
from protocol.errors import InputError, RunError
from protocol.link import SHARE_OF_PERIOD, Link
from protocol.messages import COMPILING, LINKTEST_PREFIX
from protocol.platform import monotonic

_WELCOME_S = 3.0
_WARM_UP_TICKS = 20
_FEWEST_TICKS = 3
# A late reply is still waited for, because how late it is decides the rate that would hold.
_PATIENCE_S = 1.0
_PERCENTILES = {"p50": 50, "p90": 90, "p99": 99, "p999": 99.9, "max": 100}


def measure_link(
    endpoint: str, rate: float, seconds: float, max_miss_rate: float, **link_options: Any
) -> dict[str, Any]:
    """Drive a small stable plant at `rate` for `seconds`, and judge the deadlines.

    A tick is missed if its reply comes later than Link would wait for it, counted from when the
    tick was due. The highest rate is that whose deadline all but `max_miss_rate` would have met.
    """
    if not (0 < rate < math.inf and 0 < seconds < math.inf):
        raise InputError("the rate and the duration must be positive numbers")
    if not 0 <= max_miss_rate < 1:
        raise InputError("the miss rate is a share, from 0 up to 1")
    name = LINKTEST_PREFIX + secrets.token_hex(4)
    with Link(endpoint, name, dt=1 / rate, timeout=_PATIENCE_S, **link_options) as link:
        if not link.wait(_WELCOME_S):
            raise RunError(COMPILING) if link.compiling else no_answer(endpoint, _WELCOME_S)
        round_trips, needs, skipped = _drive(link, TickClock(1 / rate), rate * seconds)
    if not round_trips:
        raise no_answer(endpoint, _PATIENCE_S)

    ticks = len(needs) + skipped
    missed = skipped + sum(need > SHARE_OF_PERIOD / rate for need in needs)
    holds = missed / ticks <= max_miss_rate
    highest = SHARE_OF_PERIOD / float(np.quantile(needs, 1 - max_miss_rate, method="inverted_cdf"))
    if not holds:
        highest = min(highest, rate * (1 - skipped / ticks))
    return {
        "endpoint": endpoint,
        "rate": rate,
        "holds": holds,
        "verdict": "pass" if holds else "fail",
        "highest_rate": highest,
        "ticks": ticks,
        "missed": missed,
        "miss_rate": missed / ticks,
        "max_miss_rate": max_miss_rate,
        "round_trip_us": {
            label: float(np.percentile(round_trips, percent)) * 1e6
            for label, percent in _PERCENTILES.items()
        },
    }


def _drive(link: Link, clock: TickClock, ticks: float) -> tuple[list[float], list[float], int]:
    """Round trips, the seconds from each tick's due time to its reply, and the ticks skipped."""
    settings, random = link.settings, np.random.default_rng(0)
    B = random.normal(size=(settings.n, settings.m)) / 10
    x = np.zeros(settings.n)
    for _ in range(_WARM_UP_TICKS):
        link.step(x)
        if not link.answered:
            break
    round_trips: list[float] = []
    needs: list[float] = []
    while clock.tick + 1 < ticks or len(needs) < _FEWEST_TICKS:
        link.skip(clock.wait())
        u = link.step(x)
        needs.append(monotonic() - clock.due if link.answered else math.inf)
        if link.round_trip is not None:
            round_trips.append(link.round_trip)
        x = np.tanh(0.9 * x + B @ u + random.normal(0, 0.01, settings.n))
    return round_trips, needs, clock.skipped
