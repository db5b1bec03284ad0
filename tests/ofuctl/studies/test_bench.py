"""The benchmark's own arithmetic. No test here judges a speed."""

import json
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from ofuctl.bench import references, timing, wire
from ofuctl.bench.suite import choose_sections, run_sections
from protocol.clock import TickClock
from protocol.errors import InputError
from protocol.settings import Settings


class FakeTime:
    now = 0.0

    def __call__(self):
        return self.now

    def spend(self, seconds):
        self.now += seconds
        return seconds


def test_contenders_take_turns_and_get_equal_time(monkeypatch):
    time, order = FakeTime(), []
    monkeypatch.setattr(timing, "perf_counter", time)

    def tick(seconds):
        order.append(seconds)
        return time.spend(seconds)

    samples = timing.interleave({s: partial(tick, s) for s in (0.001, 0.05)}, 1.0)
    assert [sum(times) for times in samples.values()] == pytest.approx([1, 1], abs=0.06)
    assert np.count_nonzero(np.diff(order)) >= 40


def test_a_late_reply_and_the_ticks_that_it_swallows_are_missed(monkeypatch):
    time = FakeTime()
    monkeypatch.setattr(wire, "monotonic", time)
    monkeypatch.setattr(wire, "TickClock", partial(TickClock, clock=time, sleep=time.spend))
    delays = iter([0.002, 0.002, 0.035, *[0.002] * 10])

    class Rig:
        def receive(self):
            time.spend(next(delays))

        def send(self):
            pass

        advance = send

    result = wire.pace({"rig": [Rig()]}, rate=100, seconds=0.1)["rig"]
    assert (result.ticks, result.missed) == (10, 3)
    assert max(result.round_trips) == pytest.approx(0.035)


def test_the_numpy_reference_solves_the_riccati_equation():
    plant = timing.BenchPlant(4, 2)
    _, P = references.batched_riccati(plant.A[None], plant.B[None], np.eye(4), np.eye(2), 200)
    np.testing.assert_allclose(P[0], solve_discrete_are(plant.A, plant.B, np.eye(4), np.eye(2)))


@pytest.mark.parametrize("kind", [references.RefitAndDlqr, references.BatchedSearch])
def test_the_references_really_control(kind):
    plant = timing.BenchPlant(2, 1)
    plant.A, plant.B = np.array([[1.05, 0.3], [0, 0.9]]), np.array([[0.0], [1.0]])
    controller = kind(Settings.parse(plant.settings))
    for _ in range(200):
        plant.advance(controller.step(plant.x))
    assert np.abs(plant.x).max() < 3


def test_an_absent_extra_is_named_and_the_rest_is_measured(monkeypatch):
    monkeypatch.setitem(sys.modules, "padasip", None)
    _, estimator, targets = run_sections(["estimator"], 0.001, lambda text: None)
    assert len(estimator.rows) == 8
    assert "'bench' extra" in targets.rows[0]["verdict"]


def test_a_misspelt_section_is_named():
    with pytest.raises(InputError, match="did you mean 'round-trip'"):
        choose_sections(["ticks", "roundtrip"])


ROWS = {"ticks": 24, "budget": 12, "round_trip": 20, "endurance": 2}
ALL_ROWS = ROWS | {"windows": 8, "estimator": 12, "rates": 10, "loops": 10, "neighbours": 4}


@pytest.mark.timeout(400)
@pytest.mark.parametrize(
    ("sections", "counts"),
    [
        (["ticks", "budget", "round-trip", "endurance"], ROWS),
        pytest.param([], ALL_ROWS, marks=pytest.mark.soak),
    ],
)
def test_sections_run_against_real_processes(tmp_path, sections, counts):
    command = [sys.executable, "-P", "-m", "ofuctl", "bench", *sections, "--json"]
    options = ["--length", "0.002", "--out", tmp_path]
    result = json.loads(subprocess.check_output([*command, *options]))
    for name, count in counts.items():
        assert len(result[name]) == count
        for row in result[name]:
            assert 0 < row["median_us"] <= row["p99_us"] <= row["p999_us"] <= row["max_us"]
    ticks = {row["what"]: row["median_us"] for row in result["ticks"] if row["n"] == 2}
    assert result["targets"][0]["measured"] == pytest.approx(
        ticks["one SciPy DARE"] / ticks["auto"]
    )
    assert all(row["measured"] is not None for row in result["targets"])
    assert "### Targets" in (tmp_path / "results.md").read_text()
