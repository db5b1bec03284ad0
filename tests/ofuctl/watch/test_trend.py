"""The trends, against the ticks that went in."""

import pickle

import numpy as np
import pytest

from ofuctl.watch.trend import BUCKETS, SPANS, Trend
from protocol.settings import Settings
from tests.ofuctl.watch.telemetry import series

START, DAY = 1.8e9, 86400


def add(trend, times, x, dt=1.0, interrupted=False):
    x, zeros = np.array(x, float)[:, None], np.zeros(len(times))
    ticks = {
        "time": START + np.array(times),
        "x": x,
        "x_ref": zeros[:, None],
        "u": zeros,
        "mode": zeros,
    }
    trend.add(ticks, dt, interrupted)


@pytest.fixture
def trend():
    return Trend(Settings.parse({"n": 1, "m": 1}))


def test_every_span_keeps_each_peak_at_its_time_and_memory_stops_growing(trend):
    random, sizes = np.random.default_rng(0), []
    times = np.arange(0, 3 * DAY, 2.0)
    x = random.standard_cauchy(len(times))
    for day in np.split(np.arange(len(times)), 3):
        for block in np.split(day, np.unique(random.integers(1, len(day), 200))):
            add(trend, times[block], x[block], dt=2)
        sizes.append(len(pickle.dumps(trend)))
    assert sizes[2] == sizes[1] < 2e6
    for span in SPANS:
        window = trend.window(span, START + times[-1])
        first, last = (series(window, "position", side)[0] - START for side in ("low", "high"))
        assert first[0] <= times[-1] - span and last[-1] == times[-1] and window["gaps"] == []
        assert (last - first < span / BUCKETS).all() and len(first) <= BUCKETS + 2
        buckets = np.split(x, np.searchsorted(times, first))[1:]
        assert series(window, "x", "high")[0].tolist() == [part.max() for part in buckets]
        assert series(window, "x", "low")[0].tolist() == [part.min() for part in buckets]


def test_silence_is_a_gap_but_a_slow_lockstep_rig_is_not(trend):
    add(trend, [0, 1, 20, 21], [1, 2, 3, 4])
    add(trend, [40, 50], [5, np.inf], dt=None)
    add(trend, [53], [7], dt=None, interrupted=True)
    window = trend.window(60, START + 55)
    assert (np.array(window["gaps"]) - START).tolist() == [[1, 20], [50, 53]]
    np.testing.assert_array_equal(series(window, "x", "high")[0], [1, 2, 3, 4, 5, np.nan, 7])


def test_nothing_is_lost_when_the_clock_is_set_back(trend):
    add(trend, [3600, 3601], [9, 2])
    add(trend, [2, 3], [3, 4])
    window = trend.window(60, START + 3)
    assert series(window, "position", "low")[0].tolist() == [START + 1, START + 2, START + 3]
    assert series(window, "x", "high")[0].tolist() == [9, 3, 4]
