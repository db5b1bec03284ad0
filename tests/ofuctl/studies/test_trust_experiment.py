from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal

from ofuctl.studies.experiments import find_experiment
from ofuctl.studies.jobs import open_runner
from ofuctl.studies.rigs.pid import Pid, PidTuning, amigo
from ofuctl.studies.study import SeedChoice
from ofuctl.studies.trust import experiment, first_contact, shadow
from ofuctl.studies.trust.first_contact import contact_rig, measure, plants_for
from ofuctl.studies.trust.sensitivity import peak_sensitivity
from plant_sim.rigs import PROCESSES, Trace, run_rig

BY_NAME = {process.name: process for process in PROCESSES}


def test_a_tiny_run_reports_every_figure(tmp_path, monkeypatch):
    monkeypatch.setattr(experiment, "_SENSITIVITY_RATES", (20,))
    with open_runner(tmp_path, 1) as runner:
        tables = find_experiment("trust", SeedChoice(2)).run(runner, tmp_path)
    assert [len(table.rows) for table in tables] == [24, 5, 3]
    rows = {row["what"]: row for table in tables for row in table.rows}
    assert rows["told: runs"]["measured"] == rows["runs"]["measured"] == 2
    assert rows["auto at 20 ticks: median"]["target"] == "≤ 1.75"
    assert 1 < rows["the PID at 20 ticks: median"]["measured"] < 2


@pytest.mark.parametrize(("K", "Ti"), [(1, 4), (2, 3), (3.5, 4)])
def test_the_measured_peak_sensitivity_of_a_pi_loop_is_the_exact_one(K, Ti):
    process = BY_NAME["lag 4"]
    rig = process.rig(20, noise=0, level=1)
    pi = Pid(PidTuning(K, Ti, Td=0, b=1), rig, level=1)
    numerator, denominator, _ = signal.cont2discrete(([1], [4, 1]), rig.dt)
    angles, lag = signal.freqz(numerator[0], denominator, np.linspace(1e-3, np.pi, 10_000))
    z = np.exp(1j * angles)
    loop = K * (1 + rig.dt / Ti / (z - 1)) * lag * np.exp(-1j * angles / rig.dt)
    exact = np.abs(1 / (1 + loop)).max()
    assert peak_sensitivity(process, 20, pi.step) == pytest.approx(exact, rel=0.005)


def test_a_loop_that_is_unstable_or_switched_off_has_an_infinite_peak():
    process = BY_NAME["lag 1"]
    pi = Pid(PidTuning(K=4, Ti=1, Td=0, b=1), process.rig(20, noise=0, level=1), level=1)
    assert peak_sensitivity(process, 20, pi.step) == np.inf
    assert peak_sensitivity(process, 20, lambda x, x_ref: 0) == np.inf


@pytest.mark.parametrize("name", ["lag 10", "inverse 0.5", "integrator 0.3", "integrator 1"])
def test_a_plant_and_its_pid_start_at_rest_on_a_level(name):
    rig = BY_NAME[name].rig(10, noise=0, level=1)
    trace = run_rig(rig, Pid(amigo(BY_NAME[name], rig.dt), rig, level=1).step)
    assert trace.x[0] == pytest.approx(1)


def test_first_contacts_cover_the_shares_rates_and_directions():
    rigs = [contact_rig(PROCESSES[0], "cold", seed) for seed in range(300)]
    needed = [1 / rig.phases[0].drive_gain for rig in rigs]
    rates = [rig.response_ticks for rig in rigs]
    assert 1 <= min(needed) < 1.2 and 70 < max(needed) <= 80
    assert min(rates) == 3 and 500 < max(rates) <= 600
    assert 120 < sum(rig.C.sum() < 0 for rig in rigs) < 180
    assert [len(plants_for(start)) for start in first_contact.STARTS] == [124, 124, 133, 133]


@pytest.mark.parametrize(
    ("start", "levels", "stray"),
    [
        ("cold", [0, 1.3, 0.5], 0.3),
        ("hot", [1.5, 1.4, 0.2, 1.25], 0.25),
        ("hot", [1.5, 2.1, 0.5], 0.6),
        ("running", [1, 1.4, 0.1], 0.4),
        ("told", [0.8, 0.3], 0.5),
        ("cold", [0, np.nan], np.inf),
    ],
)
def test_only_what_the_controller_could_avoid_counts_as_straying(start, levels, stray):
    rig = contact_rig(PROCESSES[0], start, 0)
    x_ref = np.full((1, rig.phase_ticks, 1), rig.phases[0].set_point)
    x = x_ref.copy()
    x[0, : len(levels), 0] = np.multiply(levels, x_ref[0, 0] - 20) + 20
    result = measure(rig, Trace(x, x_ref, 0 * x), start)
    assert result["stray"] == pytest.approx(stray)
    assert result["settling_responses"] == len(levels) / rig.response_ticks


class Holding:
    """Stands in for the controller: it keeps the last input that it was told."""

    def __init__(self, ready=False, gain=1.0, **_):
        self.ready, self.response, self.u = ready, SimpleNamespace(gain=np.array([[gain]])), [0]

    def step(self, x, x_ref, u_applied):
        self.u = self.u if u_applied is None else u_applied
        return self.u


@pytest.mark.parametrize("name", ["lag 10", "integrator 0.3"])
def test_the_input_that_is_told_holds_the_plant(monkeypatch, name):
    monkeypatch.setattr(first_contact, "Controller", Holding)
    assert first_contact.first_contact(BY_NAME[name], "told", 1)["stray"] < 1e-6


@pytest.mark.parametrize(
    ("ready", "gain", "wrong"),
    [(True, 1.4, False), (True, 0.4, True), (True, np.nan, True), (False, -3, False)],
)
def test_a_gain_is_claimed_only_when_ready(monkeypatch, ready, gain, wrong):
    monkeypatch.setattr(shadow, "Controller", Holding)
    result = shadow.shadow(BY_NAME["lag 10"], 0, ready=ready, gain=gain)
    assert result["wrong_gain"] is wrong
    assert 0.1 < result["stray_scales"] < 2


def test_a_missing_report_or_an_unstable_loop_is_not_a_true_report():
    pairs = ((1.5, 1.7), (1.5, 1.9), (1.5, np.nan), (np.inf, 1.5))
    results = [{"auto": auto, "reported": reported, "pid": 1.4} for auto, reported in pairs]
    rows = experiment._margin_rows(20, results)
    assert [row["measured"] for row in rows] == [1.5, 25, 25, 1.4, 0]
