import numpy as np
import pytest

from ofuctl.bridge.bridge import run_bridge
from ofuctl.bridge.schedule import Schedule

POINTS = [(0, 1), (0, 2), (0.3, 3), (0.31, 4), (0.32, 5), (1, 6), (1000, 7)]


def test_the_rows_ahead_are_the_set_points_that_then_come():
    schedule = Schedule([(seconds, np.full(2, value)) for seconds, value in POINTS], 0.1)
    assert [schedule.at(tick)[0] for tick in range(11)] == [2, 2, 2, 3, *[5] * 6, 6]
    for tick in range(10):
        coming = [schedule.at(later).tolist() for later in range(tick + 1, 11)]
        assert schedule.after(tick).tolist() == coming
    assert schedule.after(10) is schedule.after(10_000) is None
    assert schedule.after(9990)[:, 0].tolist() == [6] * 9 + [7]


@pytest.mark.parametrize("method", ["auto", "r-ofu"])
def test_they_are_sent_only_to_a_method_that_plans(bench, service, plant_name, tap, method):
    top = {"name": plant_name, "x_ref": 21, "set_points": [{"seconds": 20, "x_ref": 30}]}
    config = bench.wire("scpi").config({"method": method, "d_scale": []}, top, loads=[])
    tap.enough = lambda: len(tap.states) > 2
    assert run_bridge(config, service.endpoint, wait=60, wrap=tap).run.error is None
    state = tap.states[-1]
    expected = [[21]] * (399 - state["tick"]) + [[30]]
    assert state.get("x_ref_ahead") == (expected if method == "auto" else None)
